"""Read a mesh and its tags from a Gmsh or XDMF file, for `demo_own_mesh.py`."""

from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
from dolfinx import io, mesh
from dolfinx.io.gmsh import model_to_mesh

_XDMF_DIMENSIONS = {"polyvertex": 0, "polyline": 1, "edge": 1, "triangle": 2, "quadrilateral": 2}


@dataclass(frozen=True)
class Tags:
    """The tags of a mesh's cells or facets.

    Attributes:
        kind: "cell" or "facet".
        meshtags: The tags, or `None` if the file has none.
        names: The numbers of the tags that the file names.
    """

    kind: str
    meshtags: mesh.MeshTags | None
    names: dict[str, int] = field(default_factory=dict)

    def numbers(self) -> list[int]:
        """Return the tags in use on any rank."""
        if self.meshtags is None:
            return []
        parts = MPI.COMM_WORLD.allgather(np.unique(self.meshtags.values))
        return np.unique(np.concatenate(parts)).tolist()

    def number(self, tag: str) -> int:
        """Return the number of a tag that is given by its number or its name."""
        known = {str(number): number for number in self.numbers()} | self.names
        if tag not in known:
            raise ValueError(f"there is no {self.kind} tag {tag!r}; {self}")
        return known[tag]

    def find(self, number: int) -> np.ndarray:
        """Return this rank's entities with a tag."""
        return np.empty(0, np.int32) if self.meshtags is None else self.meshtags.find(number)

    def __str__(self) -> str:
        names = {number: f" ({name})" for name, number in self.names.items()}
        listed = ", ".join(f"{number}{names.get(number, '')}" for number in self.numbers())
        return f"the {self.kind} tags are {listed}" if listed else f"there are no {self.kind} tags"


def read_mesh(path: Path, facet_path: Path | None = None) -> tuple[mesh.Mesh, Tags, Tags]:
    """Return a distributed mesh, its cell tags and its facet tags, or raise `ValueError`."""
    for file in filter(None, (path, facet_path)):
        if not file.is_file():
            raise ValueError(f"there is no file {file}")
    if path.suffix.lower() not in (".msh", ".xdmf"):
        raise ValueError(f"the mesh must be a .msh or .xdmf file, not {path.name}")
    if path.suffix.lower() == ".msh" and facet_path:
        raise ValueError("--facets is for XDMF meshes: a .msh file holds its own facet tags")
    try:
        return _read_msh(path) if path.suffix.lower() == ".msh" else _read_xdmf(path, facet_path)
    except (OSError, RuntimeError) as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def _read_msh(path: Path) -> tuple[mesh.Mesh, Tags, Tags]:
    import gmsh

    # Gmsh would run any other text as a script.
    with path.open("rb") as file:
        if not file.read(11).startswith((b"$MeshFormat", b"$Comments", b"$NOD")):
            raise ValueError(f"{path} is not a Gmsh mesh: it does not start with $MeshFormat")
    comm, fault, gdim = MPI.COMM_WORLD, None, 0
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        if comm.rank == 0:
            try:
                gmsh.merge(str(path))
                tdim = max(gmsh.model.getDimension(), 1)
                if len(gmsh.model.mesh.getElementTypes(tdim)) != 1:
                    fault = "it must have cells, all of one type"
                elif not gmsh.model.getPhysicalGroups(tdim):
                    fault = "its cells are in no physical group; add one in Gmsh"
                x = gmsh.model.mesh.getNodes()[1].reshape(-1, 3)
                gdim = max([tdim, *(np.flatnonzero(x.any(axis=0)) + 1).tolist()])
            except Exception as error:  # Gmsh raises nothing narrower
                fault = str(error)
        fault, gdim = comm.bcast((fault, gdim))
        if fault is not None:
            raise RuntimeError(fault)
        data = model_to_mesh(gmsh.model, comm, rank=0, gdim=gdim)
    finally:
        gmsh.finalize()

    def names(codimension: int) -> dict[str, int]:
        dim = data.mesh.topology.dim - codimension
        return {name: g.tag for name, g in data.physical_groups.items() if name and g.dim == dim}

    cells = Tags("cell", data.cell_tags, names(0))
    return data.mesh, cells, Tags("facet", data.facet_tags, names(1))


def _grids(path: Path) -> list[tuple[str, int, bool]]:
    """Return the name and dimension of each grid in an XDMF file, and whether it has tags."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is not an XDMF file: {error}") from error
    grids = []
    for grid in root.findall("Domain/Grid"):
        if (topology := grid.find("Topology")) is not None:
            shape = topology.get("TopologyType", "").lower().split("_")[0]
            has_tags = grid.find("Attribute[@Center='Cell']") is not None
            grids.append((grid.get("Name", ""), _XDMF_DIMENSIONS.get(shape, 3), has_tags))
    if not grids:
        raise ValueError(f"{path} holds no mesh")
    for item in root.iterfind(".//DataItem[@Format='HDF']"):
        data = path.parent / (item.text or "").strip().rpartition(":")[0]
        if not data.is_file():
            raise ValueError(f"{path} keeps its data in {data}, which is missing")
    return grids


def _read_xdmf(path: Path, facet_path: Path | None) -> tuple[mesh.Mesh, Tags, Tags]:
    with_grids = {file: _grids(file) for file in (path, facet_path or path)}
    with io.XDMFFile(MPI.COMM_WORLD, path, "r") as file:
        domain = file.read_mesh(name=with_grids[path][0][0])
    tdim = domain.topology.dim
    domain.topology.create_connectivity(tdim - 1, tdim)

    def tags(source: Path, dim: int) -> mesh.MeshTags | None:
        for name, grid_dim, has_tags in with_grids[source]:
            if has_tags and grid_dim == dim:
                with io.XDMFFile(MPI.COMM_WORLD, source, "r") as file:
                    return file.read_meshtags(domain, name)
        return None

    facets = tags(facet_path or path, tdim - 1)
    if facet_path and facets is None:
        raise ValueError(f"{facet_path} has no tags of dimension {tdim - 1}")
    return domain, Tags("cell", tags(path, tdim)), Tags("facet", facets)
