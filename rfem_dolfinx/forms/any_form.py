"""Reads any real form on one mesh, for the assembler from FFCx's kernels."""

from dataclasses import replace
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from rfem_dolfinx.assembly.any_form import FormAssembler, Operator, Vectors
from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.cell_energies import is_sum_of_energies
from rfem_dolfinx.forms.compat import contains
from rfem_dolfinx.forms.constraints import read_ties, spread_of
from rfem_dolfinx.forms.definition import Forms
from rfem_dolfinx.forms.dirichlet import Dirichlet, read_conditions, rigid_motions
from rfem_dolfinx.forms.field_checks import FieldCheck
from rfem_dolfinx.forms.form_parts import NO_DATA, FormReader
from rfem_dolfinx.forms.halo import Halo
from rfem_dolfinx.forms.joint_space import JointSpace
from rfem_dolfinx.forms.lane_compiler import Integrals, acted, integrals_of
from rfem_dolfinx.forms.naming import quote
from rfem_dolfinx.forms.null_space import null_vectors
from rfem_dolfinx.forms.validate import (
    coefficient_name,
    has_functional_in_coefficient,
    require_linear,
    require_used,
)
from rfem_dolfinx.forms.variables import Sources
from rfem_dolfinx.linalg.layout import Layout, NullSpace
from rfem_dolfinx.linalg.products import as_sparse
from rfem_dolfinx.options import PointSources, PointValues
from rfem_dolfinx.parallel.comm import Ranks

# A load whose net force is above this share of its parts' magnitudes was never in balance. Below
# it, the rest is taken for the error of a coarse mesh, as in interpolated boundary values.
_IN_BALANCE = 0.05


class AnyForm:
    """A problem's forms, compiled. Every method is collective.

    Attributes:
        joint: The solution's dofs.
    """

    def __init__(self, forms: Forms, sources: Sources, ranks: Ranks) -> None:
        """Read the forms at the present values of their fixed data."""
        joint, spread = JointSpace(forms.spaces), None
        self._conditions = _conditions(forms, sources, joint, ranks)
        require_used(forms, sources)
        require_linear(forms.a, "a", sources)
        if forms.constraints:
            ties = read_ties(forms.constraints, joint, self._conditions.free, ranks)
            joint = JointSpace(forms.spaces, ties[1][joint.local(ties[0]) >= 0])
            self._conditions = _conditions(forms, sources, joint, ranks)
            spread = spread_of(ties, joint)
        reader = self._reader = FormReader(forms, sources, joint, ranks)
        self.joint, self._operator = joint, reader.operator(spread)
        loads = {f"loads[{i}]": each for i, each in enumerate(forms.loads or [None])}
        self._common = reader.vectors({"the load L": forms.L})
        self._loads = reader.vectors(loads, PointSources)
        outputs = {f"outputs[{i}]": each for i, each in enumerate(forms.outputs)}
        self._outputs = reader.vectors(outputs, PointValues)
        is_held = any(index < sources.coefficients for index in reader.held)
        if sources.coefficients and not (is_held or has_functional_in_coefficient(forms, sources)):
            raise UnsupportedFormError(
                f"{coefficient_name(forms.coefficient)} has no effect in "
                f"a = {quote(forms.a, sources)}: its terms are zero, or their subdomains are empty"
            )

    def assembler(self, probes: np.ndarray) -> FormAssembler:
        """Return the assembler, given the reference row of data and then a random one near it."""
        reader, operator, conditions = self._reader, self._operator, self._conditions
        joint, space = self.joint, reader.forms.space
        is_nodal = len(joint.spaces) == 1 and _is_nodal(space)
        layout = Layout(
            ranks=reader.ranks,
            owned=joint.owned,
            numbering=joint.numbering,
            free=conditions.free,
            block=joint.block,
            mass=self._mass(),
            dimension=space.mesh.topology.dim,
            null=self._null_space(probes),
            motions=partial(self._motions, is_nodal),
            add_to_owners=joint.halo.add_to_owners,
            update_ghosts=joint.halo.update_ghosts,
        )
        rides = conditions.lifted is not None or reader.ranks.any(conditions.values.any())
        rides = rides or not reader.ranks.any(not conditions.free.all())
        sums = None
        if rides and is_nodal and layout.null is None and operator.ties is None:
            ones = np.tile(np.eye(joint.block), len(joint) // joint.block)
            level = reader.compiler.constant(space.value_shape, 1)
            varying = reader.vector(acted(reader.parts_of_a[1], 1, [level]))
            sums = (as_sparse(operator.pattern, operator.fixed) @ ones.T).T[None], varying
        check = FieldCheck(reader, operator, conditions.free, probes)
        # Multigrid needs values at nodes. A tangent may lose its definiteness at another state.
        if is_nodal and reader.forms.F is None and is_sum_of_energies(reader, probes):
            definite = replace(operator.pattern, symmetric=True, definite=True)
            operator = replace(operator, pattern=definite)
        elif is_nodal and layout.null is None and operator.ties is None and _is_continuous(space):
            operator = replace(operator, pattern=replace(operator.pattern, nodal=True))
        return FormAssembler(
            layout,
            operator,
            self._common,
            self._loads,
            _folded(self._outputs, operator),
            boundary=conditions.values,
            lifted=conditions.lifted,
            length=reader.sources.length,
            row_sums=sums,
            check=check,
        )

    def _motions(self, is_nodal: bool) -> np.ndarray:
        joint = self.joint
        if not is_nodal:
            return np.tile(np.eye(joint.block), (len(joint) // joint.block, 1))
        own = rigid_motions(joint.spaces[0])
        motions = np.pad(own, ((0, len(joint) - len(own)), (0, 0)))
        joint.halo.update_ghosts(motions)
        return motions

    def _mass_integrals(self) -> Integrals:
        pairs = [[ufl.Argument(V, n, i) for n in (0, 1)] for i, V in enumerate(self.joint.spaces)]
        return [each for v, u in pairs for each in integrals_of(ufl.inner(u, v) * ufl.dx)]

    def _mass(self) -> np.ndarray:
        """Return the diagonal of the mass matrix, whose norm is equivalent to that matrix's."""
        reader, joint = self._reader, self.joint
        diagonal = reader.compiler.compile(
            self._mass_integrals(), len(joint), reader.blocks, lambda i, j: np.where(i == j, i, -1)
        )
        mass = diagonal.rows(NO_DATA)[0]
        joint.halo.add_to_owners(mass)
        mass[joint.owned :] = 0.0
        return np.asarray(mass)

    def _null_space(self, probes: np.ndarray) -> NullSpace | None:
        reader, joint, operator = self._reader, self.joint, self._operator
        free = self._conditions.free
        vectors = null_vectors(reader, operator, free, probes) * free[:, None]
        if not vectors.shape[1]:
            return None
        if len(joint.spaces) > 1 or joint.spaces[0].value_size > 1:
            self._require_balance(vectors, probes[:1])
        masses = reader.action(self._mass_integrals()).rows(NO_DATA, NO_DATA, vectors.T)
        weights = np.array(operator.folded(masses).T, order="C")
        joint.halo.add_to_owners(weights)
        weights[joint.owned :] = weights[~free] = 0.0
        return NullSpace(vectors, weights @ np.linalg.inv(reader.ranks.sum(vectors.T @ weights)))

    def _require_balance(self, vectors: np.ndarray, row: np.ndarray) -> None:
        """Refuse a load that pushes along the null space: a condition has been forgotten."""
        reader, conditions, operator = self._reader, self._conditions, self._operator
        held, values = conditions.values.copy(), np.empty((operator.pattern.length, 1))
        if conditions.lifted is not None:
            held[conditions.lifted[0]] = row[0, conditions.lifted[1]]
        operator.fill(row, [0], values)
        matrix = as_sparse(operator.pattern, values)
        common, loads = (_rows_at(each, row) for each in (self._common, self._loads))
        net = (common + loads - matrix @ held) @ vectors
        gross = (abs(common) + abs(loads) + abs(matrix) @ abs(held)) @ np.linalg.norm(
            vectors, axis=1
        )
        net, gross = reader.ranks.sum(net), reader.ranks.sum(gross)
        if (np.linalg.norm(net, axis=1) > _IN_BALANCE * gross).any():
            count = vectors.shape[1]
            is_solid = len(self.joint.spaces) == 1 and _is_nodal(self.joint.spaces[0])
            what = "rigid motion" if is_solid else "constant"
            raise UnsupportedFormError(
                f"the boundary conditions leave {count} {what}{'s' * (count > 1)} free, so the "
                "solution is not unique, and the load is not in balance. Add Dirichlet conditions "
                "that stop every translation and rotation, or give a flow an outlet"
            )


def _is_nodal(space: fem.FunctionSpace) -> bool:
    """Tell whether a space's dofs are its components' values at nodes."""
    element = space.ufl_element()
    is_plain = not (element.is_mixed or element.is_real) and len(space.value_shape) < 2
    return is_plain and bool(space.element.interpolation_ident)


def _is_continuous(space: fem.FunctionSpace) -> bool:
    return bool(space.ufl_element().sobolev_space == ufl.H1)


def _rows_at(forms: Vectors, row: np.ndarray) -> np.ndarray:
    rows = forms.matrix.toarray()
    for index, (_, form) in forms.varying.items():
        rows[index] += form.rows(row)[0]
    return np.asarray(rows)


def _folded(forms: Vectors, operator: Operator) -> Vectors:
    if operator.ties is None:
        return forms
    return replace(forms, matrix=sparse.csr_array(forms.matrix @ operator.ties.spread))


def _conditions(forms: Forms, sources: Sources, joint: JointSpace, ranks: Ranks) -> Dirichlet:
    table, lifted = np.zeros((len(joint), 2)), []
    for part, (space, places) in enumerate(zip(joint.spaces, joint.places)):
        others = joint.spaces[:part] + joint.spaces[part + 1 :]
        bcs = [bc for bc in forms.bcs if not any(_is_on(bc, each) for each in others)]
        own = read_conditions(bcs, space, sources, Halo(space), ranks)
        table[places] = np.column_stack([~own.free, own.values])
        if own.lifted is not None:
            lifted.append(np.array([places[own.lifted[0]], own.lifted[1]]))
    joint.halo.update_ghosts(table)
    dofs, entries = np.hstack([np.empty((2, 0), dtype=np.intp), *lifted])
    return Dirichlet(table[:, 0] == 0, table[:, 1].copy(), (dofs, entries) if lifted else None)


def _is_on(bc: object, space: fem.FunctionSpace) -> bool:
    return isinstance(bc, fem.DirichletBC) and contains(space, bc.function_space)
