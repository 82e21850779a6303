"""Read a Gmsh file as Gmsh writes it, which DOLFINx's own reader often refuses.

That reader wants each cell in exactly one physical group, and complete elements. So each of Gmsh's
elementary entities is first made a group of its own, and the file's groups become lists of them.
"""

from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx.io.gmsh import MeshData, model_to_mesh
from scipy.spatial import KDTree

_FAMILIES = ("Line", "Triangle", "Quadrilateral", "Tetrahedron", "Hexahedron")
_HIGHEST_ORDER = 3
_KINDS = ("Point", "Curve", "Surface", "Volume")


@dataclass(frozen=True)
class Groups:
    """The tags of one dimension.

    Attributes:
        entities: The elementary entities of each tag.
        names: The numbers of the tags that the file names.
        note: What a user who misses a tag should know.
    """

    entities: dict[int, list[int]]
    names: dict[str, int]
    note: str


def read_msh(path: Path) -> tuple[MeshData, Groups, Groups]:
    """Return the mesh, tagged by elementary entity, and the groups of its cells and facets."""
    # Gmsh would run any other text as a script.
    with path.open("rb") as file:
        if not file.read(11).startswith((b"$MeshFormat", b"$Comments", b"$NOD")):
            raise ValueError(f"{path} is not a Gmsh mesh: it does not start with $MeshFormat")
    comm = MPI.COMM_WORLD
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        prepared = None
        if comm.rank == 0:
            try:
                gmsh.merge(str(path))
                prepared = _prepare()
            except Exception as error:  # Gmsh raises nothing narrower
                prepared = str(error)
        prepared = comm.bcast(prepared)
        if isinstance(prepared, str):
            raise RuntimeError(prepared)
        gdim, cells, facets = prepared
        return model_to_mesh(gmsh.model, comm, rank=0, gdim=gdim), cells, facets
    finally:
        gmsh.finalize()


def _prepare() -> tuple[int, Groups, Groups]:
    """Make the model one that DOLFINx reads. Return its geometric dimension, and its groups."""
    tdim = gmsh.model.getDimension()
    if tdim < 1 or not _meshed(tdim):
        if tdim > 1 and _meshed(tdim - 1):
            raise ValueError(
                "it holds facets but no cells, because Gmsh saves only what is in a physical "
                f"group. Add a Physical {_KINDS[tdim]}, or set Mesh.SaveAll = 1, and run "
                f"gmsh -{tdim}"
            )
        raise ValueError("it holds no cells: mesh the geometry before you save it")
    types = [gmsh.model.mesh.getElementProperties(t) for t in gmsh.model.mesh.getElementTypes(tdim)]
    names = [name for name, *_ in types]
    if len(types) > 1 or not names[0].startswith(_FAMILIES) or types[0][2] > _HIGHEST_ORDER:
        raise ValueError(
            f"its cells are {' and '.join(names)}, but they must all be of one type "
            f"({', '.join(_FAMILIES)}), and of order {_HIGHEST_ORDER} at most"
        )
    gmsh.model.mesh.removeDuplicateElements()  # Format 2 repeats one for each of its groups.
    _complete_elements()
    _set_aside_unused_nodes(tdim)
    cells, facets = _groups(tdim), _groups(tdim - 1)
    gmsh.model.removePhysicalGroups()
    for dim in (tdim, tdim - 1):
        for entity in _meshed(dim):
            gmsh.model.addPhysicalGroup(dim, [entity], _label(entity))
    x = gmsh.model.mesh.getNodesByElementType(gmsh.model.mesh.getElementTypes(tdim)[0])[1]
    x = x.reshape(-1, 3)
    return max([tdim, *(np.flatnonzero(x.any(axis=0)) + 1).tolist()]), cells, facets


def _label(entity: int) -> int:
    """Return the mesh tag of an entity. Converters number entities from 0, which is no tag."""
    return entity + 1


def _meshed(dim: int) -> list[int]:
    entities = gmsh.model.getEntities(dim)
    return [tag for _, tag in entities if len(gmsh.model.mesh.getElementTypes(dim, tag))]


def _groups(dim: int) -> Groups:
    meshed = set(_meshed(dim))
    entities, names = {}, {}
    for _, tag in gmsh.model.getPhysicalGroups(dim):
        if members := meshed.intersection(gmsh.model.getEntitiesForPhysicalGroup(dim, tag)):
            entities[tag] = sorted(_label(int(entity)) for entity in members)
            if name := gmsh.model.getPhysicalName(dim, tag):
                names[name] = tag
    if entities or not meshed:
        return Groups(entities, names, "")
    note = (
        f" (Gmsh's {_KINDS[dim]} numbers, as the file has no Physical {_KINDS[dim]}; "
        "format 2 loses those with Mesh.SaveAll)"
    )
    return Groups({entity: [_label(entity)] for entity in sorted(meshed)}, {}, note)


def _set_aside_unused_nodes(tdim: int) -> None:
    """Number last the nodes of no cell, such as an arc's centre: DOLFINx aborts on a gap."""
    elements = gmsh.model.mesh
    used = np.unique(elements.getElements(tdim)[2][0])
    for entity in _meshed(tdim - 1):
        for numbers, nodes in zip(*elements.getElements(tdim - 1, entity)[1:]):
            is_stray = ~np.isin(nodes, used).reshape(len(numbers), -1).all(axis=1)
            if is_stray.any():
                elements.removeElements(tdim - 1, entity, numbers[is_stray])
    old = np.concatenate([used, np.setdiff1d(elements.getNodes()[0], used)])
    elements.renumberNodes(old, np.arange(1, len(old) + 1))


def _complete_elements() -> None:
    """Add the inner nodes that elements such as 8-node quadrilaterals lack. Shapes are kept."""
    elements = gmsh.model.mesh
    tags, coordinates, _ = elements.getNodes()
    x = np.empty((int(tags.max()) + 1, 3))
    x[tags] = coordinates.reshape(-1, 3)
    blocks = []
    for dim, entity in gmsh.model.getEntities():
        for kind, numbers, nodes in zip(*elements.getElements(dim, entity)):
            name, _, order, count, _, _ = elements.getElementProperties(kind)
            if order < 2:
                continue
            family = name.split()[0].replace("Quadrilateral", "Quadrangle")
            complete = elements.getElementType(family, order)
            if complete != kind:
                inner = elements.getElementProperties(complete)[4].reshape(-1, dim)[count:]
                inner = np.pad(inner, ((0, 0), (0, 3 - dim))).ravel()
                shapes = elements.getBasisFunctions(kind, inner, "Lagrange")[1].reshape(-1, count)
                nodes = nodes.reshape(-1, count).astype(np.int64)
                blocks.append((dim, entity, complete, numbers, nodes, shapes @ x[nodes]))
    if not blocks:
        return
    # Neighbours share the nodes of a face. They find the same place for them, but for rounding.
    points = np.concatenate([block[-1].reshape(-1, 3) for block in blocks])
    pairs = KDTree(points).query_pairs(1e-12 * np.abs(points).max(), output_type="ndarray")
    first = np.arange(len(points))
    np.minimum.at(first, pairs[:, 1], pairs[:, 0])
    kept = np.unique(first)
    elements.addNodes(*blocks[-1][:2], len(x) + kept, points[kept].ravel())
    start = 0
    for dim, entity, complete, numbers, nodes, added in blocks:
        new = len(x) + first[start : start + added.size // 3].reshape(added.shape[:2])
        start += new.size
        elements.removeElements(dim, entity, numbers)
        elements.addElementsByType(entity, complete, numbers, np.hstack([nodes, new]).ravel())
