"""What the fields of any form must meet: they are finite, and keep a conductivity positive."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl.algorithms import extract_type

from rfem_dolfinx.assembly.any_form import Operator
from rfem_dolfinx.assembly.lane_form import Dofs, LaneForm
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.forms.compat import geometry_of
from rfem_dolfinx.forms.form_parts import FormReader
from rfem_dolfinx.forms.lane_compiler import rewritten
from rfem_dolfinx.linalg.products import as_sparse

# x' A y and y' A x are equal if they differ by this share of their terms' root mean square.
_SYMMETRIC = 1e-12


class FieldCheck:
    """Refuses a block of queries that has a bad field.

    A form that is symmetric, with a positive diagonal, is taken for an energy. Its *conductivity*
    in a cell is the integral of its terms of the highest order, for one fixed gradient. Where that
    is positive at the reference it must be so for every field.
    """

    def __init__(
        self, reader: FormReader, operator: Operator, free: np.ndarray, probes: np.ndarray
    ) -> None:
        """``probes`` holds the reference, and then a random row near it. Collective."""
        self._ranks, self._length = reader.ranks, reader.sources.length
        self._mesh = reader.forms.space.mesh
        self._words = "a", "pass such a field as reference="
        if reader.forms.F is not None:
            self._words = "F's tangent", "make the problem while the coefficient holds such a field"
        self._conductivity: LaneForm | None = None
        if _is_energy(reader, operator, free, probes) and (form := _conductivity(reader)):
            reference = form.rows(probes[:1])[0]
            if not self._ranks.any((reference < 0).any()):
                self._conductivity, self._positive = form, reference > 0

    def __call__(self, block: Block) -> None:
        """Raise ValueError, on every rank, for the first bad field. Collective."""
        place = f" of rank {self._ranks.rank}" if self._ranks.size > 1 else ""
        fields = block.data[:, : self._length]
        with self._ranks.together():
            if not np.isfinite(fields).all():
                row, entry = np.argwhere(~np.isfinite(fields))[0]
                raise ValueError(
                    f"the coefficient must be finite: field {block.numbers[row]} has "
                    f"{fields[row, entry]} at entry {entry}{place}"
                )
            if self._conductivity is not None:
                bad = self._positive & ~(self._conductivity.rows(block.data) > 0)
                if bad.any():
                    row, cell = np.argwhere(bad)[0]
                    points = self._mesh.geometry.x[geometry_of(self._mesh)[0][cell]]
                    near = ", ".join(
                        f"{x:.3g}" for x in points.mean(axis=0)[: self._mesh.geometry.dim]
                    )
                    name, remedy = self._words
                    raise ValueError(
                        f"{name} is symmetric, and its terms of the highest order are positive at "
                        f"the reference field, so they must be positive for every field: for field "
                        f"{block.numbers[row]} they are not, in cell {cell}{place}, near ({near}). "
                        f"If that is meant, {remedy}"
                    )


def _is_energy(
    reader: FormReader, operator: Operator, free: np.ndarray, probes: np.ndarray
) -> bool:
    joint, ranks, pattern = reader.joint, reader.ranks, operator.pattern
    values = np.empty((pattern.length, len(probes)))
    operator.fill(probes, range(len(probes)), values)
    diagonal = values[pattern.diagonal, 0].copy()
    joint.halo.add_to_owners(diagonal)
    if ranks.any(not (diagonal > 0)[: joint.owned][free[: joint.owned]].all()):
        return False
    pair = np.random.default_rng(ranks.rank).standard_normal((len(joint), 2))
    joint.halo.update_ghosts(pair)
    (x, y), matrix = pair.T * free, as_sparse(pattern, values[:, -1:])
    gap, squares = ranks.sum(np.array([x @ (matrix @ y) - y @ (matrix @ x), matrix.power(2).sum()]))
    return bool(abs(gap) <= _SYMMETRIC * np.sqrt(squares))


def _conductivity(reader: FormReader) -> LaneForm | None:
    """Return the vector of each cell's conductivity, unless no data changes it."""
    domain = reader.forms.space.mesh
    in_cells = [x for part in reader.parts_of_a for x in part if x.integral_type() == "cell"]
    found = (
        extract_type(each, kind) for each in in_cells for kind in (ufl.Argument, ufl.classes.Grad)
    )
    orders = {node: order for nodes in found for node in nodes if (order := _order(node)) >= 0}
    top = max(orders.values(), default=0)
    swaps = {
        node: _gradient(node.ufl_shape) if order == top else ufl.zero(node.ufl_shape)
        for node, order in orders.items()
    }
    element = basix.ufl.element("DG", domain.basix_cell(), 0)
    test = ufl.TestFunction(ufl.FunctionSpace(domain.ufl_domain(), element))
    integrals = rewritten(in_cells, lambda each: ufl.replace(each, swaps) * test)
    if not any(map(reader.sources.held_by, integrals)):
        return None
    cells = np.arange(len(geometry_of(domain)[0]), dtype=np.int32)
    return reader.compiler.compile(integrals, len(cells), [Dofs(cells[:, None])])


def _order(node: Any) -> float:
    """Return how many derivatives of an argument a node is, or less than 0 if it is none."""
    if isinstance(node, ufl.classes.Grad):
        return 1 + _order(node.ufl_operands[0])
    return 0 if isinstance(node, ufl.Argument) else -np.inf


def _gradient(shape: tuple[int, ...]) -> Any:
    """Return a fixed tensor that has a trace, a symmetric part and a skew one."""
    entries = np.sqrt(np.arange(1.0, 1 + np.prod(shape))).reshape(shape).tolist()
    return ufl.as_tensor(entries) if shape else ufl.as_ufl(entries)
