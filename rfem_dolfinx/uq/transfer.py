"""Takes functions from one mesh of a domain to another."""

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem

from rfem_dolfinx.forms.naming import element_name
from rfem_dolfinx.parallel.comm import Ranks

# A point counts as in a cell within this share of the largest cell's size. A curved boundary stands
# off its chord by an eighth of that, if its radius is one cell.
_PADDING = 0.25


def require_same_domain(old: dolfinx.mesh.Mesh, new: dolfinx.mesh.Mesh) -> None:
    """Refuse a new mesh that reaches beyond the old one's box by over a cell. Collective."""
    if old.geometry.dim != new.geometry.dim:
        raise ValueError(
            f"space is in {new.geometry.dim} dimensions, but the field is in {old.geometry.dim}"
        )
    beyond, cell = float((_box(new) - _box(old)).max()), _largest_cell(old)
    if beyond > cell:
        raise ValueError(
            f"space is on another domain: its mesh reaches {beyond:.3g} beyond that of the field"
        )


def interpolated(rows: np.ndarray, old: fem.FunctionSpace, new: fem.FunctionSpace) -> np.ndarray:
    """Interpolate each row of one space's values into another. Collective."""
    mesh, ranks = new.mesh, Ranks(new.mesh.comm)
    if MPI.Comm.Compare(old.mesh.comm, mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("modes and a mean of your own move only between meshes on the same ranks")
    elements = old.ufl_element(), new.ufl_element()
    if elements[0].is_quadrature or any(each.is_mixed or each.is_real for each in elements):
        raise ValueError(
            f"modes and a mean of your own cannot be interpolated from {element_name(elements[0])} "
            f"to {element_name(elements[1])}: pass their values on the new space to from_modes"
        )
    if old.value_shape != new.value_shape:
        raise ValueError(f"space has values of shape {new.value_shape}, not {old.value_shape}")
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    places = fem.create_interpolation_data(new, old, cells, _PADDING * _largest_cell(old.mesh))
    if ranks.any((places.src_owner < 0).any()):
        raise ValueError(
            "space is on another domain: some of its points are in no cell of the field"
        )
    source, target = fem.Function(old), fem.Function(new)
    result = np.empty((len(rows), target.x.array.size))
    for source.x.array[:], row in zip(rows, result):
        target.interpolate_nonmatching(source, cells, places)
        row[:] = target.x.array
    return result


def _box(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """Return how far a mesh reaches along each axis, forwards and backwards."""
    x = mesh.geometry.x
    return np.asarray(Ranks(mesh.comm).max(np.hstack([x, -x]).max(axis=0, initial=-np.inf)))


def _largest_cell(mesh: dolfinx.mesh.Mesh) -> float:
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    return float(Ranks(mesh.comm).max(mesh.h(mesh.topology.dim, cells).max(initial=0.0)))
