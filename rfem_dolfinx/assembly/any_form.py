"""The assembler for any form: FFCx's kernels run for each block, and little is stored."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, override

import numpy as np
from scipy import sparse

from rfem_dolfinx.assembly.lane_form import LaneForm
from rfem_dolfinx.assembly.protocol import Systems
from rfem_dolfinx.assembly.ties import Ties
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.linalg.layout import Layout
from rfem_dolfinx.linalg.pattern import Pattern


class Varying(Protocol):
    """The part of a form that holds data. Each member is compiled when it is first read.

    Input 0 is the data, and input 2 a bilinear form's trial function.
    """

    holds_coefficient: bool

    @property
    def value(self) -> LaneForm:
        """Its vector, or its matrix's values."""


@dataclass(frozen=True)
class Operator:
    """The matrices of a bilinear form.

    Attributes:
        pattern: Their pattern, under any constraints. If it is symmetric, it keeps only the first
            of the values that are assembled.
        fixed: One column: the values, without constraints, of the part that holds no data.
        varying: The other part.
        reads: The parts of a row of data that it reads.
        ties: The constraints, if there are any.
    """

    pattern: Pattern
    fixed: np.ndarray
    varying: Varying
    reads: Sequence[slice]
    ties: Ties | None

    def fill(self, data: np.ndarray, rows: Sequence[int], values: np.ndarray) -> None:
        """Do as `Matrices.fill`, given rows of data."""
        in_place = self.ties is None and values.dtype == np.float64 and not self.pattern.symmetric
        loose = values if in_place else np.empty((len(self.fixed), len(rows)))
        loose[:] = self.fixed
        self.varying.value.add([(data, np.asarray(rows))], loose)
        if not in_place:
            with np.errstate(all="ignore"):  # The solver tells of a matrix that is not finite.
                whole = loose if self.ties is None else self.ties.constrained(loose)
                values[:] = whole[: len(values)]

    def folded(self, rows: np.ndarray) -> np.ndarray:
        """Return unassembled vectors with each tied dof's entry moved to its partners."""
        return rows if self.ties is None else self.ties.folded(rows)


@dataclass(frozen=True)
class Vectors:
    """Some linear forms: L, the loads or the outputs.

    Attributes:
        fixed: A row for each, of its part that holds no data.
        varying: The name and the other part of each that has one, by its row.
    """

    fixed: sparse.csr_array
    varying: Mapping[int, tuple[str, Varying]]

    def __len__(self) -> int:
        return int(self.fixed.shape[0])


@dataclass(eq=False)
class FormAssembler:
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

    @cached_property
    def inverse_mass(self) -> np.ndarray:
        """Zero on Dirichlet dofs, which have no error. Collective."""
        mass = self.layout.mass.copy()
        self.layout.update_ghosts(mass)
        return np.asarray(np.divide(self.layout.free, mass, out=0 * mass, where=mass > 0))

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


class FormSystems(Systems):
    """The systems of a block's data."""

    _sums: np.ndarray | None = None

    def __init__(self, assembler: FormAssembler, data: np.ndarray, numbers: np.ndarray) -> None:
        self._assembler, self._operator = assembler, assembler.operator
        self._data, self._numbers = data, numbers

    def __len__(self) -> int:
        return len(self._numbers)

    @property
    @override
    def data(self) -> np.ndarray:
        return self._data

    @property
    @override
    def numbers(self) -> np.ndarray:
        return self._numbers

    @override
    def take(self, rows: np.ndarray) -> "FormSystems":
        return FormSystems(self._assembler, self._data[rows], self._numbers[rows])

    @override
    def moved(self, block: Block) -> "FormSystems":
        moved = FormSystems(self._assembler, block.data, block.numbers)
        moved._sums = self._sums
        return moved

    @override
    def fill(self, rows: Sequence[int], values: np.ndarray) -> None:
        self._operator.fill(self._data, rows, values)

    @override
    def matrix_data(self) -> list[np.ndarray]:
        return [self._data[:, part] for part in self._operator.reads]

    @override
    def loads(self) -> np.ndarray:
        assembler = self._assembler
        fixed = assembler.common.fixed.toarray() + assembler.loads.fixed.toarray()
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
            rows[:, :, dofs] = self._data[:, None, places]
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
            rows = [varying.rows(self._data, each[None]) for each in np.eye(fixed.shape[1])]
            self._sums = fixed + np.stack(rows, axis=1)
        return self._sums

    @override
    def rounding(self, rows: np.ndarray, rtol: float) -> float:
        return 0.0

    @override
    def outputs(self, rows: np.ndarray, absolute: bool = False) -> np.ndarray:
        fixed, (fields, loads, size) = self._assembler.outputs.fixed, rows.shape
        taken = np.abs if absolute else lambda x: x
        fixed = taken(fixed)
        values = np.array([fixed @ taken(each) for each in rows.reshape(fields * loads, size)])
        values = values.reshape(fields, loads, fixed.shape[0])
        for index, vectors in self._varying_outputs:
            values[:, :, index] += np.einsum("fkn,fn->fk", taken(rows), taken(vectors))
        return values

    @override
    def output_norms(self) -> np.ndarray:
        assembler, weights = self._assembler, self._assembler.inverse_mass
        norms = np.tile(np.sqrt(assembler.outputs.fixed.power(2) @ weights), (len(self), 1))
        for index, vectors in self._varying_outputs:
            norms[:, index] += np.sqrt(np.square(vectors) @ weights)
        return np.asarray(assembler.layout.ranks.sum(norms))

    @override
    def output_vectors(self, mixes: np.ndarray) -> np.ndarray:
        fixed = self._assembler.outputs.fixed
        rows = (mixes.reshape(-1, mixes.shape[2]) @ fixed).reshape(*mixes.shape[:2], fixed.shape[1])
        for index, vectors in self._varying_outputs:
            if (shares := mixes[:, :, index]).any():
                rows = rows + shares[..., None] * vectors[:, None]
        return np.ascontiguousarray(rows)

    @cached_property
    def _varying_outputs(self) -> list[tuple[int, np.ndarray]]:
        found = self._vectors(self._assembler.outputs)
        return [(index, self._operator.folded(vectors)) for index, vectors in found]

    def _vectors(self, forms: Vectors) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the row of each form that holds data, and that part's vector for each query."""
        for index, (name, form) in forms.varying.items():
            vectors = form.value.rows(self._data)
            with self._assembler.layout.ranks.together():
                if len(bad := self._numbers[~np.isfinite(vectors).all(axis=1)]):
                    raise ValueError(f"{name} is not finite for field {bad[0]}")
            yield index, vectors
