"""The forms of the complete electrode model, with the electrodes' potentials eliminated."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from mpi4py import MPI  # noqa: F401  Some builds of DOLFINx need MPI to be loaded first.

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx.discrete.fields import real_array
from rfem_dolfinx.parallel.comm import Ranks


@dataclass(frozen=True)
class ElectrodeForms:
    """The body's equations, with z the contact impedance.

    Attributes:
        a: ``sigma grad(u) . grad(v)`` over the body, plus ``u v / z`` over every electrode.
        loads: For each electrode, ``v / z`` over it.
        conductances: Each electrode's area over its z.
    """

    a: ufl.Form
    loads: list[ufl.Form]
    conductances: np.ndarray


def electrode_forms(
    V: fem.FunctionSpace,
    conductivity: fem.Function,
    facet_tags: Any,
    electrodes: Any,
    contact_impedance: Any,
) -> ElectrodeForms:
    """Check the arguments of `ElectrodeModel`, and write its forms. Collective."""
    # Either argument's mesh will do to tell the other ranks of a fault.
    mesh: Any = V.mesh if isinstance(V, fem.FunctionSpace) else None
    if mesh is None and isinstance(conductivity, fem.Function):
        mesh = conductivity.function_space.mesh
    ranks = Ranks(None if mesh is None else mesh.comm)
    with ranks.together():
        if not isinstance(V, fem.FunctionSpace):
            raise TypeError(f"V must be a FunctionSpace, not {type(V).__name__}")
        if tuple(V.value_shape) != ():
            raise ValueError(f"V must be a scalar space, but its values have shape {V.value_shape}")
        u = ufl.TrialFunction(V)
        v = ufl.TestFunction(V)
        a = ufl.inner(_current_density(conductivity, u, mesh), ufl.grad(v)) * ufl.dx(mesh)
        tags = _read_tags(electrodes)
        impedances = _read_impedances(contact_impedance, tags)
        _check_facet_tags(facet_tags, mesh)
    ranks.require_same("electrodes and contact impedances", (tags, impedances.tolist()))
    facets = [facet_tags.find(tag) for tag in tags]
    _check_facets(mesh, facets, tags)

    # Each load has its own tags and Constant, so that all share one compiled form.
    admittances = [fem.Constant(mesh, 1 / impedance) for impedance in impedances]
    measures = [_measure(mesh, [each], [0])(0) for each in facets]
    loads = [admittance * v * ds for admittance, ds in zip(admittances, measures)]
    conductances = [
        fem.assemble_scalar(fem.form(admittance * ds))
        for admittance, ds in zip(admittances, measures)
    ]
    # Electrodes of equal impedance share an integral.
    _, firsts, groups = np.unique(impedances, return_index=True, return_inverse=True)
    ds = _measure(mesh, facets, groups)
    for group, first in enumerate(firsts):
        a += admittances[first] * u * v * ds(group)
    return ElectrodeForms(a, loads, ranks.sum(np.array(conductances)))


def _current_density(conductivity: Any, u: Any, mesh: dolfinx.mesh.Mesh) -> Any:
    if not isinstance(conductivity, fem.Function):
        raise TypeError(f"conductivity must be a Function, not {type(conductivity).__name__}")
    if conductivity.function_space.mesh is not mesh:
        raise ValueError("conductivity must be on the mesh of V")
    shape = conductivity.ufl_shape
    dimension = mesh.geometry.dim
    if shape not in ((), (dimension,), (dimension, dimension)):
        raise ValueError(
            f"conductivity must be a scalar, a {dimension} by {dimension} tensor or that tensor's "
            f"diagonal, but its values have shape {shape}"
        )
    return (ufl.diag(conductivity) if len(shape) == 1 else conductivity) * ufl.grad(u)


def _read_tags(electrodes: Any) -> list[int]:
    is_ordered = np.iterable(electrodes) and not isinstance(electrodes, set | frozenset)
    tags = list(electrodes) if is_ordered else []
    if len(tags) < 2 or not all(isinstance(tag, Integral) for tag in tags):
        raise ValueError(
            f"electrodes must be a list of two or more integer facet tags, not {electrodes!r:.60}"
        )
    for tag in tags:
        if tags.count(tag) > 1:
            raise ValueError(f"electrode tag {tag} is listed more than once")
    return [int(tag) for tag in tags]


def _read_impedances(contact_impedance: Any, tags: list[int]) -> np.ndarray:
    values = real_array(contact_impedance, "contact_impedance").astype(np.float64).squeeze()
    if values.shape not in ((), (len(tags),)):
        raise ValueError(
            f"contact_impedance must be one number or {len(tags)}, one for each electrode, but has "
            f"shape {np.shape(contact_impedance)}"
        )
    values = np.broadcast_to(values, len(tags))
    for tag, value in zip(tags, values):
        if not np.finfo(float).tiny < value < np.inf:
            raise ValueError(
                f"contact_impedance must be positive and finite, but is {value} for electrode "
                f"tag {tag}"
            )
    return values


def _check_facet_tags(facet_tags: Any, mesh: dolfinx.mesh.Mesh) -> None:
    if not isinstance(facet_tags, dolfinx.mesh.MeshTags):
        raise TypeError(f"facet_tags must be MeshTags, not {type(facet_tags).__name__}")
    if facet_tags.topology is not mesh.topology._cpp_object:
        raise ValueError("facet_tags must be on the mesh of V")
    if facet_tags.dim != mesh.topology.dim - 1:
        raise ValueError(
            f"facet_tags marks entities of dimension {facet_tags.dim}, but this mesh's facets have "
            f"dimension {mesh.topology.dim - 1}"
        )


def _check_facets(mesh: dolfinx.mesh.Mesh, facets: list[np.ndarray], tags: list[int]) -> None:
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    owned = topology.index_map(topology.dim - 1).size_local
    exterior = dolfinx.mesh.exterior_facet_indices(topology)
    counts = [[(each < owned).sum(), np.isin(each, exterior).sum()] for each in facets]
    for tag, (count, outside) in zip(tags, Ranks(mesh.comm).sum(np.array(counts))):
        if not count:
            raise ValueError(f"electrode tag {tag} has no facets in facet_tags")
        if outside < count:
            raise ValueError(
                f"electrode tag {tag} has {count - outside} facets inside the mesh, but an "
                "electrode must lie on its boundary"
            )


def _measure(mesh: dolfinx.mesh.Mesh, facets: list[np.ndarray], labels: Any) -> ufl.Measure:
    """Return a ``ds`` in which each set of facets has its label."""
    indices = np.concatenate(facets)
    values = np.repeat(labels, [len(each) for each in facets]).astype(np.int32)
    order = np.argsort(indices)
    tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, indices[order], values[order])
    return ufl.Measure("ds", mesh, subdomain_data=tags)
