"""Where the leaves of formulas get their values."""

from dataclasses import dataclass, field, replace

import numpy as np

from rfem_dolfinx.discrete.expressions import Formula
from rfem_dolfinx.kernels.point_values import point_values


@dataclass(frozen=True)
class Interpolant:
    """One component of a Function, or of its derivative, at the quadrature points of each cell.

    Attributes:
        places: Shape ``(cells, n)``: where each cell's dofs stand in a row of data.
        table: Shape ``(cells, points, n)``, or ``(1, points, n)``: their shape functions' values.
    """

    places: np.ndarray
    table: np.ndarray


@dataclass(frozen=True)
class Leaves:
    """The leaves, on some cells.

    A query's *data* are one row of numbers: the coefficient's values, then each parameter's.

    - ``("p", k)`` is component k of a piecewise constant coefficient.
    - ``("mu", j)`` is the entry of a Constant at ``constants[j]`` in the row.
    - ``("at", j)`` is ``interpolants[j]`` of the row.
    - ``("fixed", j)`` is ``fixed[j]``, which no query changes.

    Attributes:
        cells: The number of cells.
        components: The values that a piecewise constant coefficient has in each, else 0.
        length: How many entries of a row are the coefficient's.
        starts: Where each cell's ``components`` start in a row, unless they follow one another.
        constants: The places of the Constants' entries.
        interpolants: The other Functions that change.
        fixed: Arrays of shape ``(points, cells)``, or ``(points, 1)``.
        names: What a message calls each leaf, by its kind and index: ``"at 0"``.
    """

    cells: int
    components: int
    length: int
    starts: np.ndarray | None = None
    constants: tuple[int, ...] = ()
    interpolants: tuple[Interpolant, ...] = ()
    fixed: tuple[np.ndarray, ...] = ()
    names: dict[str, str] = field(default_factory=dict)

    def values(self, leaf: Formula, data: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        """Return a leaf's values, for rows of data, in a run of the cells."""
        kind, index = leaf
        if kind == "p":
            if self.starts is None:
                stop = self.cells * self.components
                values = data[:, index : stop : self.components][:, part]
            else:
                values = data.take(self.starts[part] + index, axis=1)
            return np.asarray(values, dtype=np.float64)[:, None]
        if kind == "mu":
            return np.asarray(data[:, self.constants[index], None, None], dtype=np.float64)
        if kind == "fixed":
            return _of_cells(self.fixed[index], part, 1)[None]
        each = self.interpolants[index]
        return point_values(data, each.places[part], _of_cells(each.table, part, 0))

    def interpolant(self, leaf: Formula) -> Interpolant:
        """Return any leaf that reads the data in the form of an `Interpolant`."""
        kind, index = leaf
        if kind == "at":
            return self.interpolants[index]
        if kind == "mu":
            places = np.full(self.cells, self.constants[index])
        else:
            places = self._starts() + index
        return Interpolant(places[:, None].astype(np.int32), np.ones((1, 1, 1)))

    def reads_coefficient(self, leaf: Formula) -> bool:
        """Tell whether a leaf changes with the coefficient on these cells."""
        kind, index = leaf
        if kind == "at":
            return bool((self.interpolants[index].places[:1] < self.length).any())
        return kind == "p" or (kind == "mu" and self.constants[index] < self.length)

    def name(self, leaf: Formula) -> str:
        """Return what a message calls a leaf."""
        kind, index = leaf
        if kind == "p":
            return "p" if self.components == 1 else f"p[{index}]"
        return self.names.get(f"{kind} {index}", "fixed")

    def restricted(self, cells: np.ndarray) -> "Leaves":
        """Return the leaves on some of the cells."""
        return replace(
            self,
            cells=len(cells),
            starts=self._starts()[cells],
            interpolants=tuple(
                Interpolant(each.places[cells], _of_cells(each.table, cells, 0))
                for each in self.interpolants
            ),
            fixed=tuple(_of_cells(each, cells, 1) for each in self.fixed),
        )

    def compacted(self) -> tuple["Leaves", np.ndarray]:
        """Return leaves for rows that hold only the entries that these read, and their places."""
        cellwise = self._starts()[:, None] + np.arange(self.components)
        parts = [cellwise, np.array(self.constants), *(e.places for e in self.interpolants)]
        used = np.unique(np.concatenate([part.ravel() for part in parts])).astype(np.intp)
        starts = np.searchsorted(used, self._starts())
        in_order = np.array_equal(starts, np.arange(self.cells) * self.components)
        leaves = replace(
            self,
            length=int(np.searchsorted(used, self.length)),
            starts=None if in_order else starts,
            constants=tuple(np.searchsorted(used, self.constants).tolist()),
            interpolants=tuple(
                Interpolant(np.searchsorted(used, each.places).astype(np.int32), each.table)
                for each in self.interpolants
            ),
        )
        return leaves, used

    def _starts(self) -> np.ndarray:
        return np.arange(self.cells) * self.components if self.starts is None else self.starts


def _of_cells(array: np.ndarray, cells: slice | np.ndarray, axis: int) -> np.ndarray:
    """Index an array along its axis of cells, unless one entry there serves them all."""
    return array if array.shape[axis] == 1 else array[(slice(None),) * axis + (cells,)]
