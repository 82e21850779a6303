"""Read a mesh and its tags from a Gmsh or XDMF file, for `demo_own_mesh.py`."""

from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
from dolfinx import io, mesh

_XDMF_DIMENSIONS = {"polyvertex": 0, "polyline": 1, "edge": 1, "triangle": 2, "quadrilateral": 2}


@dataclass(frozen=True)
class Tags:
    """The tags of a mesh's cells or facets.

    Attributes:
        kind: "cell" or "facet".
        members: This rank's cells or facets with each tag that any rank has. Tags may overlap.
        names: The numbers of the tags that the file names.
        note: What a user who misses a tag should know.
    """

    kind: str
    members: dict[int | str, np.ndarray]
    names: dict[str, int] = field(default_factory=dict)
    note: str = ""

    def number(self, tag: str) -> int | str:
        """Return the number of a tag that is given by its number or its name."""
        known = {str(number): number for number in self.members} | self.names
        if tag not in known:
            raise ValueError(f"there is no {self.kind} tag {tag!r}; {self}")
        return known[tag]

    def __str__(self) -> str:
        names = {number: f" ({name})" for name, number in self.names.items()}
        listed = ", ".join(f"{number}{names.get(number, '')}" for number in self.members)
        if not listed:
            return f"there are no {self.kind} tags"
        return f"the {self.kind} tags are {listed}{self.note}"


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
    from gmsh_files import read_msh  # Gmsh needs libraries that an XDMF user may lack.

    data, *groups = read_msh(path)
    found = []
    for kind, meshtags, each in zip(("cell", "facet"), (data.cell_tags, data.facet_tags), groups):
        members = {
            tag: meshtags.indices[np.isin(meshtags.values, labels)]
            for tag, labels in each.entities.items()
        }
        found.append(Tags(kind, members, each.names, each.note))
    return data.mesh, *found


def _members(meshtags: mesh.MeshTags | None) -> dict[int | str, np.ndarray]:
    if meshtags is None:
        return {}
    numbers = np.unique(np.concatenate(MPI.COMM_WORLD.allgather(np.unique(meshtags.values))))
    return {number: meshtags.find(number) for number in numbers.tolist()}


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
    return domain, Tags("cell", _members(tags(path, tdim))), Tags("facet", _members(facets))
