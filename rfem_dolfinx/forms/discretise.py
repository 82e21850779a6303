"""The user's problem, read once into arrays."""

import gc
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl

from rfem_dolfinx.assembly.weights import WeightedAssembler
from rfem_dolfinx.discrete.admissibility import Admissible
from rfem_dolfinx.discrete.linear_forms import LinearForms
from rfem_dolfinx.discrete.operator import AffineOperator, add_product
from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.discrete.weights import Weights
from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.bilinear_form import Signs, read_operator
from rfem_dolfinx.forms.changes import Watch
from rfem_dolfinx.forms.definition import Forms
from rfem_dolfinx.forms.dirichlet import Dirichlet, read_conditions, rigid_motions
from rfem_dolfinx.forms.full_problem import FullProblem
from rfem_dolfinx.forms.functionals import read_linear_forms, reads_coefficient
from rfem_dolfinx.forms.halo import Halo
from rfem_dolfinx.forms.leaf_tables import LeafTables, Setting
from rfem_dolfinx.forms.naming import quote
from rfem_dolfinx.forms.spaces import (
    Cells,
    cells_of,
    global_blocks,
    lengths,
    ranks_of,
    unit_mass,
    unrolled_dofs,
)
from rfem_dolfinx.forms.terms import Operator, Term, read_linear
from rfem_dolfinx.forms.validate import coefficient_name, is_zero, require_used, require_weighted
from rfem_dolfinx.forms.variables import Sources, parameter_space
from rfem_dolfinx.linalg.layout import NullSpace
from rfem_dolfinx.parallel.comm import Ranks


@dataclass(frozen=True, kw_only=True)
class Discretisation(FullProblem):
    """A problem whose matrices are weighted sums of stored cell matrices, so that it has a sketch.

    Attributes:
        cells: The owned cells.
        operator: The terms of the bilinear form, with their properties.
        positive: Whether each weight, the load's too, is positive in every admissible field.
        system: The arrays that queries use.
        outputs: The outputs, if there are any.
        loads: What each of several loads adds to L, if there are several.
    """

    cells: Cells
    operator: Operator
    positive: tuple[bool, ...]
    system: FullSystem
    assembler: WeightedAssembler
    outputs: LinearForms | None
    loads: LinearForms | None


def discretise(
    forms: Forms, read_operator: Callable[[LeafTables], tuple[Operator, Signs]] = read_operator
) -> Discretisation:
    """Read the user's forms at the present values of their fixed data. Collective."""
    space = forms.space
    ranks = ranks_of(space.mesh)
    if ranks.size > 1:
        # UFL's reference cycles keep earlier problems' spaces and vectors, and so their
        # communicators, of which MPI has few. This frees them on all ranks at the same point.
        gc.collect()
    sources = Sources(forms.coefficient, forms.parameters)
    require_weighted(forms, sources)
    halo = Halo(space)
    conditions = read_conditions(forms.bcs, space, sources, halo, ranks)
    require_used(forms, sources)
    cells = cells_of(forms, ranks)
    setting = Setting(forms, sources, cells, ranks)
    dofs = unrolled_dofs(space)[cells.index]
    tables = LeafTables(setting)
    operator, signs = read_operator(tables)
    load, load_terms = _read_load(tables)
    outputs = loads = None
    in_outputs = in_loads = False
    if forms.outputs:
        outputs, in_outputs = read_linear_forms(forms.outputs, "outputs", setting, dofs)
    if forms.loads is not None:
        loads, in_loads = read_linear_forms(forms.loads, "loads", setting, dofs)
    in_system = reads_coefficient((*operator.terms, *load_terms), tables)
    if sources.coefficients and not (in_system or in_outputs or in_loads):
        raise UnsupportedFormError(
            f"{coefficient_name(forms.coefficient)} has no effect in "
            f"a = {quote(forms.a, sources)}: its terms are zero, or their subdomains are empty"
        )
    admissible = _admissible(operator, signs, load_terms, tables, conditions)
    system = _system(setting, operator, load, load_terms, conditions, admissible, dofs, halo)
    watch = Watch(forms, sources)
    return Discretisation(
        forms=forms,
        sources=sources,
        cells=cells,
        operator=operator,
        positive=signs.positive + (False,) * len(load_terms),
        system=system,
        assembler=WeightedAssembler(system, loads, outputs),
        variables=parameter_space(sources, forms.coefficient, cells.components, ranks, watch.check),
        outputs=outputs,
        loads=loads,
        watch=watch,
    )


def _read_load(tables: LeafTables) -> tuple[np.ndarray, tuple[Term, ...]]:
    """Return the fixed part of L, unassembled, and its weighted terms."""
    forms = tables.setting.forms
    if forms.L is None or is_zero(forms.L):
        return np.zeros(lengths(forms.space)[1]), ()
    return read_linear(forms.L, "the load L", tables)


def _admissible(
    operator: Operator,
    signs: Signs,
    load_terms: tuple[Term, ...],
    tables: LeafTables,
    conditions: Dirichlet,
) -> Admissible:
    ranks = tables.setting.ranks
    every = (*operator.terms, *load_terms)
    firm = [term for t, term in enumerate(operator.terms) if t not in signs.optional]
    firm += [operator.fixed] if operator.fixed else []
    held = ranks.any(not conditions.free.all()) or not all(t.ignores_constants for t in firm)
    held = held or operator.transport is not None
    return Admissible(
        weights=Weights([term.weight for term in every], tables.leaves()),
        operator_terms=len(operator.terms),
        support=np.array([term.support for term in every]),
        coupled=signs.coupled,
        pencil=signs.pencil,
        pencils=signs.pencils,
        signed=not all(term.definite for term in operator.terms),
        equal=operator.equal,
        midpoints=tables.setting.cells.midpoints,
        place=f" of rank {ranks.rank}" if ranks.size > 1 else "",
        optional=signs.optional,
        floating=bool(signs.optional) and not held,
    )


def _system(
    setting: Setting,
    operator: Operator,
    load: np.ndarray,
    load_terms: tuple[Term, ...],
    conditions: Dirichlet,
    admissible: Admissible,
    dofs: np.ndarray,
    halo: Halo,
) -> FullSystem:
    space, cells, ranks = setting.forms.space, setting.cells, setting.ranks
    block = space.dofmap.bs
    owned, size = lengths(space)
    given = ~conditions.free
    if conditions.lifted is not None:
        given[conditions.lifted[0]] = False
    offset = _offset(operator, dofs, load, conditions.values, ~given, block, ranks)
    shifted = load
    if operator.fixed is not None and not operator.fixed.ignores_constants:
        if conditions.lifted is not None and not ranks.any(given.any()):
            offset[:] = 0.0  # The parameters set the solution's level.
        shifted = load - _product(dofs, operator.fixed.tensors, offset)
    cell_mass = unit_mass(space)
    shares = np.diag(cell_mass) * block / np.trace(cell_mass)
    mass = np.bincount(dofs.ravel(), np.outer(cells.volumes, shares).ravel(), size).astype(float)
    halo.add_to_owners(mass)
    mass[owned:] = 0.0
    return FullSystem(
        terms=AffineOperator(
            dofs, tuple(t.tensors for t in operator.terms), tuple(t.tensors for t in load_terms)
        ),
        fixed=None if operator.fixed is None else operator.fixed.tensors,
        given_load=load,
        load=shifted,
        offset=offset,
        boundary=np.where(given, conditions.values, offset),
        free=conditions.free,
        owned=owned,
        block=block,
        volumes=cells.volumes,
        cell_mass=cell_mass,
        mass=mass,
        null=_constants(operator, conditions.free, setting.forms, halo, ranks),
        motions=partial(rigid_motions, space),
        dimension=space.mesh.topology.dim,
        admissible=admissible,
        ranks=ranks,
        add_to_owners=halo.add_to_owners,
        update_ghosts=halo.update_ghosts,
        numbering=(global_blocks(space)[:, None] * block + np.arange(block)).ravel(),
        ignores_constants=tuple(term.ignores_constants for term in operator.terms),
        fixed_ignores_constants=operator.fixed is None or operator.fixed.ignores_constants,
        lifted=conditions.lifted,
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


def _constants(
    operator: Operator, free: np.ndarray, forms: Forms, halo: Halo, ranks: Ranks
) -> NullSpace | None:
    """Return the null space if the problem is a scalar pure Neumann one."""
    space = forms.space
    terms = [*operator.terms, *([operator.fixed] if operator.fixed else [])]
    if ranks.any(not free.all()) or space.dofmap.bs > 1 or operator.transport is not None:
        return None
    if not all(term.ignores_constants for term in terms):
        return None
    test = ufl.TestFunction(space)[(0,) * len(space.value_shape)]
    integrals = forms.assemble(test * ufl.dx)
    halo.add_to_owners(integrals)
    integrals[lengths(space)[0] :] = 0.0
    return NullSpace(np.ones((len(free), 1)), integrals[:, None] / ranks.sum(integrals.sum()))
