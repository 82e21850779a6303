"""The assembler for any form: FFCx's kernels run for each block, and little is stored."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import override

import numpy as np

from rfem_dolfinx.assembly.lane_form import LaneForm
from rfem_dolfinx.assembly.outputs import OutputAssembler, OutputSystems
from rfem_dolfinx.assembly.ties import Ties
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.linear_forms import LinearForms
from rfem_dolfinx.kernels.simd import clear
from rfem_dolfinx.linalg.layout import Layout
from rfem_dolfinx.linalg.pattern import Pattern


@dataclass(frozen=True)
class Operator:
    """The matrices of a bilinear form.

    Attributes:
        pattern: Their pattern, under any constraints. If it is symmetric, it keeps only the first
            of the values that are assembled.
        fixed: One column: the values, without constraints, of the part that holds no data.
        varying: The other part. Its input 0 is the data.
        reads: The parts of a row of data that it reads.
        ties: The constraints, if there are any.
    """

    pattern: Pattern
    fixed: np.ndarray
    varying: LaneForm
    reads: Sequence[slice]
    ties: Ties | None

    def fill(self, data: np.ndarray, rows: Sequence[int], values: np.ndarray) -> None:
        """Do as `Matrices.fill`, given rows of data."""
        in_place = self.ties is None and values.dtype == np.float64 and not self.pattern.symmetric
        loose = values if in_place else np.empty((len(self.fixed), len(rows)))
        if self._has_fixed:
            loose[:] = self.fixed
        else:
            clear(loose)
        self.varying.add([(data, np.asarray(rows))], loose)
        if not in_place:
            with np.errstate(all="ignore"):  # The solver tells of a matrix that is not finite.
                whole = loose if self.ties is None else self.ties.constrained(loose)
                values[:] = whole[: len(values)]

    def folded(self, rows: np.ndarray) -> np.ndarray:
        """Return unassembled vectors with each tied dof's entry moved to its partners."""
        return rows if self.ties is None else self.ties.folded(rows)

    @cached_property
    def _has_fixed(self) -> bool:
        return bool(self.fixed.any())


@dataclass(frozen=True)
class Vectors(LinearForms):
    """L, the loads or the outputs.

    Attributes:
        varying: The name of each that holds data, and that part of it, by its row.
    """

    varying: Mapping[int, tuple[str, LaneForm]] = field(kw_only=True)


@dataclass(eq=False)
class FormAssembler(OutputAssembler):
    """See `Assembler`.

    Attributes:
        layout: That of the vectors.
        operator: The bilinear form.
        common: L, which every load has.
        loads: What each load adds to L: one row of zeros if the user gave no loads.
        outputs: The outputs, with any constraints folded into their fixed parts.
        boundary: The Dirichlet values that no query changes, and zero elsewhere.
        lifted: The dofs whose values a parameter gives, and their places in a row of data.
        length: How many entries of a row of data are the coefficient's.
        row_sums: If there are levels, the `Systems.row_sums` of the operator's fixed part, and the
            other part's product with the constant in input 1.
        check: Raises ValueError for a block with a field that is not admissible. Collective.
    """

    layout: Layout
    operator: Operator
    common: Vectors
    loads: Vectors
    outputs: Vectors
    boundary: np.ndarray
    lifted: tuple[np.ndarray, np.ndarray] | None
    length: int
    row_sums: tuple[np.ndarray, LaneForm] | None
    check: Callable[[Block], None]
    is_reciprocal: bool = False

    def __post_init__(self) -> None:
        self.pattern, self.has_levels = self.operator.pattern, self.row_sums is not None
        self.load_count, self.output_count = len(self.loads), len(self.outputs)
        self.loads_change = bool(self.common.varying or self.loads.varying)
        self.numbers = self.length + len(self.outputs.varying) * self.pattern.size

    def folded(self, rows: np.ndarray) -> np.ndarray:
        """See `Assembler`."""
        return self.operator.folded(rows)

    def unconstrained(self) -> "FormAssembler":
        """Return one whose loads are as the user wrote them. Ties cancel them on the boundary."""
        return replace(self, operator=replace(self.operator, ties=None))

    def at(self, block: Block) -> "FormSystems":
        """See `Assembler`."""
        self.check(block)
        return FormSystems(self, np.ascontiguousarray(block.data, dtype=np.float64), block.numbers)


class FormSystems(OutputSystems):
    """The systems of a block's data."""

    _assembler: FormAssembler
    _sums: np.ndarray | None = None

    def __init__(self, assembler: FormAssembler, data: np.ndarray, numbers: np.ndarray) -> None:
        self._assembler, self._operator = assembler, assembler.operator
        self.data, self.numbers = data, numbers

    @override
    def take(self, rows: np.ndarray) -> "FormSystems":
        return FormSystems(self._assembler, self.data[rows], self.numbers[rows])

    @override
    def moved(self, block: Block) -> "FormSystems":
        moved = FormSystems(self._assembler, block.data, block.numbers)
        moved._sums = self._sums
        return moved

    @override
    def fill(self, rows: Sequence[int], values: np.ndarray) -> None:
        self._operator.fill(self.data, rows, values)

    @override
    def matrix_data(self) -> list[np.ndarray]:
        return [self.data[:, part] for part in self._operator.reads]

    @override
    def loads(self) -> np.ndarray:
        assembler = self._assembler
        fixed = assembler.common.matrix.toarray() + assembler.loads.matrix.toarray()
        sides = np.repeat(fixed[None], len(self) if assembler.loads_change else 1, axis=0)
        for _, vectors in self._vectors(assembler.common):
            sides += vectors[:, None]
        for index, vectors in self._vectors(assembler.loads):
            sides[:, index] += vectors
        return self._operator.folded(sides)

    @override
    def start(self, rows: np.ndarray, guessed: bool) -> None:
        assembler, layout = self._assembler, self._assembler.layout
        np.copyto(rows, assembler.boundary, where=~layout.free if guessed else True)
        if assembler.lifted is not None:
            dofs, places = assembler.lifted
            rows[:, :, dofs] = self.data[:, None, places]
            if self._operator.ties is not None:  # A partner on another rank may be held.
                layout.update_ghosts(rows.transpose(2, 0, 1))
        if assembler.has_levels and not guessed:
            np.copyto(rows, layout.nearest_zero(rows[:, :1], ~layout.free), where=layout.free)

    @override
    def row_sums(self) -> np.ndarray | None:
        assert self._assembler.row_sums is not None
        fixed, varying = self._assembler.row_sums
        if not varying:
            return fixed
        if self._sums is None:
            rows = [varying.rows(self.data, each[None]) for each in np.eye(fixed.shape[1])]
            self._sums = fixed + np.stack(rows, axis=1)
        return self._sums

    @override
    def rounding(self, rows: np.ndarray, rtol: float) -> float:
        return 0.0

    @cached_property
    def _varying_outputs(self) -> list[tuple[int, np.ndarray]]:
        found = self._vectors(self._assembler.outputs)
        return [(index, self._operator.folded(vectors)) for index, vectors in found]

    def _vectors(self, forms: Vectors) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the row of each form that holds data, and that part's vector for each query."""
        for index, (name, form) in forms.varying.items():
            vectors = form.rows(self.data)
            with self._assembler.layout.ranks.together():
                if len(bad := self.numbers[~np.isfinite(vectors).all(axis=1)]):
                    raise ValueError(f"{name} is not finite for field {bad[0]}")
            yield index, vectors
