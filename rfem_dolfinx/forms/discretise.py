"""The user's problem, read once into arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rfem_dolfinx.discrete.admissibility import Admissible
from rfem_dolfinx.discrete.expressions import Weights
from rfem_dolfinx.discrete.fields import FieldReader
from rfem_dolfinx.discrete.operator import AffineOperator, add_product
from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.forms.blame import blame
from rfem_dolfinx.forms.changes import Watch
from rfem_dolfinx.forms.coupling import couple
from rfem_dolfinx.forms.dirichlet import dirichlet_data, rigid_motions
from rfem_dolfinx.forms.functionals import Outputs, read_outputs
from rfem_dolfinx.forms.halo import Halo
from rfem_dolfinx.forms.spaces import (
    Cells,
    cells_of,
    global_blocks,
    lengths,
    ranks_of,
    unit_mass,
    unrolled_dofs,
)
from rfem_dolfinx.forms.terms import Operator, read_load, read_operator
from rfem_dolfinx.options import PointValues
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.solvers.petsc import PETScSolver


@dataclass(frozen=True)
class Forms:
    """What the user wrote."""

    a: ufl.Form
    L: Any
    coefficient: fem.Function
    bcs: Sequence[fem.DirichletBC]
    outputs: Sequence[Any]
    space: fem.FunctionSpace


@dataclass(frozen=True)
class Discretisation:
    """The full finite element problem.

    Attributes:
        forms: What the user wrote.
        cells: The owned cells.
        operator: The terms of the bilinear form, with their properties.
        positive: Whether each weight, the load's too, is positive in every admissible field.
        system: The arrays that queries use.
        outputs: The outputs, if there are any.
        reader: The reader of fields.
        watch: The guard against changed data.
    """

    forms: Forms
    cells: Cells
    operator: Operator
    positive: tuple[bool, ...]
    system: FullSystem
    outputs: Outputs | None
    reader: FieldReader
    watch: Watch

    @cached_property
    def solver(self) -> PETScSolver:
        """The PETSc solver."""
        return PETScSolver(self.system, self.forms.space.mesh.comm, rigid_motions(self.forms.space))

    @cached_property
    def field_halo(self) -> Halo:
        """The exchange of a field's ghost entries."""
        return Halo(self.forms.coefficient.function_space)

    def improve(self, *arguments: Any) -> float:
        """Call `PETScSolver.improve`, making the solver only now."""
        return self.solver.improve(*arguments)


def discretise(forms: Forms) -> Discretisation:
    """Read the user's forms at the present values of their data. Collective."""
    space, coefficient = forms.space, forms.coefficient
    ranks, halo, (owned, size) = ranks_of(space.mesh), Halo(space), lengths(space)
    with ranks.together():
        free, values = dirichlet_data(forms.bcs, space)
    shared = 1.0 * free
    for array in (shared, values):  # The owner of a dof decides.
        halo.update_ghosts(array)
    free, cells = shared > 0, cells_of(coefficient, ranks)
    dofs = unrolled_dofs(space)[cells.index]
    coupled = couple(read_operator(forms.a, coefficient, cells, ranks), dofs.shape[1], ranks)
    if coupled is None:
        raise blame(forms.a, coefficient, cells, ranks, "definite")
    operator, coupling = coupled
    load, load_terms = read_load(forms.L, coefficient, space, cells, ranks)
    every = (*operator.terms, *load_terms)
    admissible = Admissible(
        Weights([term.weight for term in every], cells.components, len(dofs)),
        len(operator.terms),
        np.array([term.support for term in every]),
        coupling.terms,
        coupling.pencil,
        not all(term.definite for term in operator.terms),
        operator.equal,
        cells.midpoints,
        f" of rank {ranks.rank}" if ranks.size > 1 else "",
    )
    fixed = None if operator.fixed is None else operator.fixed.tensors
    offset = _offset(operator, dofs, load, values, free, space.dofmap.bs, ranks)
    if fixed is not None and not operator.fixed.ignores_constants:  # type: ignore[union-attr]
        load = load - _product(dofs, fixed, offset)
    cell_mass = unit_mass(space)
    shares = np.diag(cell_mass) * space.dofmap.bs / np.trace(cell_mass)
    mass = np.bincount(dofs.ravel(), np.outer(cells.volumes, shares).ravel(), size).astype(float)
    halo.add_to_owners(mass)
    mass[owned:] = 0.0
    system = FullSystem(
        AffineOperator(
            dofs, tuple(t.tensors for t in operator.terms), tuple(t.tensors for t in load_terms)
        ),
        fixed,
        load,
        offset,
        np.where(free, offset, values),
        free,
        owned,
        space.dofmap.bs,
        cells.volumes,
        cell_mass,
        mass,
        _mean(operator, free, space, halo, ranks),
        space.mesh.topology.dim,
        admissible,
        ranks,
        halo.add_to_owners,
        halo.update_ghosts,
        (global_blocks(space)[:, None] * space.dofmap.bs + np.arange(space.dofmap.bs)).ravel(),
        tuple(term.ignores_constants for term in operator.terms),
        operator.fixed is None or operator.fixed.ignores_constants,
    )
    outputs = read_outputs(forms.outputs, coefficient, space, ranks) if forms.outputs else None
    watched = {"a": forms.a, "the load L": forms.L} | {
        f"outputs[{i}]": each
        for i, each in enumerate(forms.outputs)
        if not isinstance(each, PointValues)
    }
    own, watch = coefficient.function_space, Watch(watched, coefficient, forms.bcs, space)
    return Discretisation(
        forms,
        cells,
        operator,
        tuple(t < len(operator.terms) and t not in coupling.any_sign for t in range(len(every))),
        system,
        outputs,
        FieldReader(*lengths(own), cells.components, ranks, own, watch.check),
        watch,
    )


def _product(dofs: np.ndarray, matrices: np.ndarray, vector: np.ndarray) -> np.ndarray:
    result = np.zeros((len(vector), 1))
    add_product(dofs, matrices, np.ones(len(dofs)), vector[:, None].copy(), result)
    return result[:, 0]


def _offset(
    operator: Operator,
    dofs: np.ndarray,
    load: np.ndarray,
    values: np.ndarray,
    free: np.ndarray,
    block: int,
    ranks: Ranks,
) -> np.ndarray:
    """Return a constant near the solution, if the weighted terms ignore constants, else zero."""
    offset = np.zeros(len(free))
    if not all(term.ignores_constants for term in operator.terms):
        return offset
    for component in range(block):
        mine = np.arange(len(free)) % block == component
        held = values[mine & ~free]
        high, low = ranks.max(np.array([held.max(initial=-np.inf), -held.min(initial=np.inf)]))
        if np.isfinite(high):
            offset[mine] = (high - low) / 2
        elif operator.fixed is not None and not operator.fixed.ignores_constants:
            # The level at which a Robin or reaction term balances the load.
            stiffness = ranks.sum(_product(dofs, operator.fixed.tensors, 1.0 * mine)[mine].sum())
            offset[mine] = ranks.sum(load[mine].sum()) / stiffness if stiffness > 0 else 0.0
    return offset


def _mean(
    operator: Operator, free: np.ndarray, space: fem.FunctionSpace, halo: Halo, ranks: Ranks
) -> np.ndarray | None:
    """Return the weights of the mean if the problem is a scalar pure Neumann one."""
    terms = [*operator.terms, *([operator.fixed] if operator.fixed else [])]
    if ranks.any(not free.all()) or space.dofmap.bs > 1:
        return None
    if not all(term.ignores_constants for term in terms):
        return None
    test = ufl.TestFunction(space)[(0,) * len(space.value_shape)]
    integrals = fem.assemble_vector(fem.form(test * ufl.dx)).array.copy()
    halo.add_to_owners(integrals)
    integrals[lengths(space)[0] :] = 0.0
    return np.asarray(integrals / ranks.sum(integrals.sum()))
