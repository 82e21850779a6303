"""Joins the user's fields and parameters into blocks of queries."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.expansion import Expansion, read_xi
from rfem_dolfinx.discrete.fields import FieldReader, block_rows, count_of, is_stored, real_array
from rfem_dolfinx.discrete.overlap import Inputs

_FIRST = np.zeros(1, dtype=int)


@dataclass(frozen=True)
class Variable:
    """The coefficient, or a parameter.

    Attributes:
        name: What a message calls it.
        reader: Checks the shape of its values.
        present: Returns its present values, flat, with their ghosts.
        update_ghosts: Fills the ghost rows of an array, if the weights read any.
        source: The user's own object, by which rows are given for it.
    """

    name: str
    reader: FieldReader
    present: Callable[[], np.ndarray]
    update_ghosts: Callable[[np.ndarray], None] | None = None
    source: Any = None

    @cached_property
    def is_shared(self) -> bool:
        """Whether it is made of Constants, of which several ranks each hold a copy."""
        reader = self.reader
        return reader.ranks.size > 1 and reader.shape is not None and reader.owned > 0

    def fill(self, target: np.ndarray, rows: np.ndarray, first: int | None = None) -> None:
        """Copy rows of its values, with or without ghosts, into rows with ghosts. Collective.

        Constants must be the same on every rank. ``first`` numbers the rows, for that message.
        """
        owned = self.reader.owned
        target[:, :owned] = rows[:, :owned]
        if self.is_shared:
            self._require_same(target, first)
        elif self.update_ghosts is None:
            target[:, owned:] = 1.0
        else:
            self.update_ghosts(target.T)

    def _require_same(self, rows: np.ndarray, first: int | None) -> None:
        ranks, name = self.reader.ranks, f"values for {self.name}"
        try:
            ranks.require_same(name, rows)
        except ValueError:
            for index, row in () if first is None else enumerate(rows, first):
                ranks.require_same(f"{name}, but they differ for field {index}", row)
            raise

    def require_finite(self, rows: np.ndarray, first: int) -> None:
        """Raise, on this rank, unless its owned values are finite. ``first`` numbers the rows."""
        for row, entry in np.argwhere(~np.isfinite(rows[:, : self.reader.owned])):
            raise ValueError(
                f"{self.name} must be finite, but row {first + row} has "
                f"{rows[row, entry]} at entry {entry}"
            )


@dataclass(frozen=True)
class Batch:
    """Queries that have yet to be read.

    Attributes:
        count: How many there are, if that can be told beforehand.
        blocks: Yields them. Collective.
        inputs: The arrays that they are read from.
    """

    count: int | None
    blocks: Iterator[Block]
    inputs: Inputs


@dataclass(frozen=True)
class ParameterSpace:
    """All that changes between queries.

    A parameter that has no rows is read when its query's field is: once for a whole array or list,
    and after each field that the user's own code produces.

    Attributes:
        coefficient: The coefficient. It has no values if the problem has only parameters.
        parameters: The parameters, in the order of their values in a row of data.
        expansion: The random field, if queries may give ``xi``.
    """

    coefficient: Variable
    parameters: tuple[Variable, ...] = ()
    expansion: Expansion | None = None

    @cached_property
    def starts(self) -> list[int]:
        """Where each parameter's values start in a row of data, and then the row's length."""
        sizes = [each.reader.padded for each in (self.coefficient, *self.parameters)]
        return list(np.cumsum(sizes).tolist())

    @cached_property
    def _places(self) -> list[slice]:
        """Where each parameter's values stand among those of all the parameters."""
        return [slice(*ends) for ends in pairwise(each - self.starts[0] for each in self.starts)]

    @cached_property
    def _fields_are_data(self) -> bool:
        own = self.coefficient
        return not self.parameters and own.update_ghosts is None and not own.is_shared

    def present(self) -> np.ndarray:
        """Return a copy of the parameters' present values, one parameter after another."""
        return np.concatenate([each.present() for each in self.parameters] or [np.empty(0)])

    def rows_of(self, noted: np.ndarray) -> dict[int, np.ndarray]:
        """Turn rows of what `present` returned into the ``rows`` of a batch."""
        return {index: noted[:, place] for index, place in enumerate(self._places)}

    def one(self, field: Any = None, xi: Any = None, name: str = "field 0") -> Block:
        """Return the block of one query. None stands for the present values. Collective."""
        reader = self.coefficient.reader
        with reader.ranks.together("kind of query, a field or xi", 1 + (xi is None)):
            if xi is not None:
                xi = self._read_xi(field, xi)
                if xi.ndim > 1:
                    raise ValueError(f"xi has shape {xi.shape}, but this method takes one field")
            else:
                field = reader.one(self.coefficient.present() if field is None else field, name)
        if xi is not None:
            reader.ranks.require_same("xi", xi)
            return self._expanded(0, xi[None], {}, self.present())
        if self._fields_are_data:
            return Block(_FIRST, field[None])
        return self._joined(0, field[None], {}, self.present())

    def batch(self, fields: Any, rows: Any = None, xi: Any = None, word: str = "field") -> Batch:
        """Return the queries for fields, or ``xi``, and for ``rows`` of parameters. Collective."""
        reader = self.coefficient.reader
        with reader.ranks.together():
            tables = self.read_tables(rows)
            if xi is not None:
                xi = np.atleast_2d(self._read_xi(fields, xi))
            elif fields is None and not tables:
                raise ValueError("there are no queries: pass fields, xi or rows of parameters")
            elif fields is not None and not reader.padded and reader.shape is not None:
                raise ValueError("this problem has no coefficient: pass rows as parameters={...}")
            counts = {self.parameters[index].name: len(table) for index, table in tables.items()}
            if (count := count_of(fields if xi is None else xi)) is not None:
                counts["the fields" if xi is None else "xi"] = count
            if len(set(counts.values())) > 1:
                listed = ", ".join(f"{number} for {name}" for name, number in counts.items())
                raise ValueError(f"each query needs one row of each kind, but there are {listed}")
        count = next(iter(counts.values()), None)
        if self.parameters or self.expansion:
            lengths = sorted((index, len(table)) for index, table in tables.items())
            reader.ranks.require_same("parameters, and number of rows", (lengths, fields is None))
            reader.ranks.require_same("xi", xi)
        inputs = Inputs(self._known_inputs(fields, tables, xi))
        if fields is not None:
            return Batch(count, self._blocks_of_fields(fields, tables, word, inputs), inputs)
        assert count is not None
        return Batch(count, self._blocks_without_fields(count, tables, xi), inputs)

    def _known_inputs(
        self, fields: Any, tables: dict[int, np.ndarray], xi: np.ndarray | None
    ) -> Iterator[tuple[str, Any]]:
        yield "xi", xi
        for index, table in tables.items():
            yield f"the rows of {self.parameters[index].name}", table
        for each in fields if type(fields) in (list, tuple) else [fields]:
            yield "the fields", each

    def _blocks_of_fields(
        self, fields: Any, tables: dict[int, np.ndarray], word: str, inputs: Inputs
    ) -> Iterator[Block]:
        reader, before = self.coefficient.reader, self.present()
        noted: list[np.ndarray] = []

        def seen(values: np.ndarray, count: int) -> None:
            inputs.check("the fields", values)
            if self.parameters and not is_stored(fields):
                noted.extend([self.present()] * count)
                if count > 1 and not np.array_equal(noted[-1], before, equal_nan=True):
                    raise ValueError(
                        f"a parameter changed while {count} fields were read as one slice, so "
                        "which value is whose cannot be told: pass rows as parameters={...}"
                    )

        if self._fields_are_data:
            for first, block in reader.blocks(fields, word, seen=seen):
                yield Block.of(block, first)
            return
        count, total = len(next(iter(tables.values()))) if tables else None, 0
        for first, block in reader.blocks(fields, word, self.starts[-1], seen):
            total = first + len(block)
            if count is not None and total > count:
                raise ValueError(f"there are more fields than the {count} rows of parameters")
            yield self._joined(first, block, tables, noted or before)
            noted.clear()
        if count is not None and total != count:
            raise ValueError(f"there are {count} rows of parameters, but only {total} fields")

    def _blocks_without_fields(
        self, count: int, tables: dict[int, np.ndarray], xi: np.ndarray | None
    ) -> Iterator[Block]:
        width = self.starts[-1] - (0 if xi is None else self.starts[0])
        size = int(self.coefficient.reader.ranks.min(block_rows(width)))
        present, field = self.present(), np.array(self.coefficient.present() if xi is None else ())
        for first in range(0, count, size):
            if xi is not None:
                yield self._expanded(first, xi[first : first + size], tables, present)
            else:
                fields = np.broadcast_to(field, (min(size, count - first), len(field)))
                yield self._joined(first, fields, tables, present)

    def _joined(
        self, first: int, fields: np.ndarray, tables: dict[int, np.ndarray], present: Any
    ) -> Block:
        data = np.empty((len(fields), self.starts[-1]))
        self.coefficient.fill(data[:, : self.starts[0]], fields, first)
        self._fill_parameters(first, data[:, self.starts[0] :], tables, present)
        return Block.of(data, first)

    def _expanded(
        self, first: int, xi: np.ndarray, tables: dict[int, np.ndarray], present: np.ndarray
    ) -> Block:
        given = np.empty((len(xi), self.starts[-1] - self.starts[0]))
        self._fill_parameters(first, given, tables, present)
        return Block(np.arange(first, first + len(xi)), given, xi, self.expansion)

    def _fill_parameters(
        self, first: int, target: np.ndarray, tables: dict[int, np.ndarray], present: Any
    ) -> None:
        """Write the rows of the tables, and else ``present``: one row, or one for each query."""
        if not self.parameters:
            return
        ranks = self.coefficient.reader.ranks
        if len(tables) < len(self.parameters):
            target[:] = present
        for index, table in tables.items():
            target[:, self._places[index]][:, : table.shape[1]] = table[first : first + len(target)]
        with ranks.together():
            if ranks.size > 1 or not np.isfinite(target).all():
                for parameter, place in zip(self.parameters, self._places):
                    parameter.require_finite(target[:, place], first)
        for parameter, place in zip(self.parameters, self._places) if ranks.size > 1 else ():
            parameter.fill(target[:, place], target[:, place], first)

    def _read_xi(self, fields: Any, xi: Any) -> np.ndarray:
        if self.expansion is None:
            raise ValueError("xi needs a random field: pass prior= to SketchedProblem or load")
        if fields is not None:
            raise ValueError("pass either a field or xi, not both")
        return read_xi(xi, len(self.expansion.modes))

    def read_tables(
        self, rows: Any, word: str = "parameters", count: str = "N"
    ) -> dict[int, np.ndarray]:
        """Return the user's rows by the index of their parameter, each table with two axes."""
        if rows is None:
            return {}
        if not isinstance(rows, Mapping):
            raise ValueError(f"{word} must be a dict of rows, not a {type(rows).__name__}")
        tables = {}
        for key, values in rows.items():
            index = self._index(key)
            name, reader = self.parameters[index].name, self.parameters[index].reader
            if isinstance(values, list | tuple) and values and hasattr(values[0], "function_space"):
                values = [reader.one(each, f"row {n} of {name}") for n, each in enumerate(values)]
            table = real_array(values, f"the table of {name}")
            length = int(np.prod(table.shape[1:]))
            if table.ndim == 0 or length not in (reader.owned, reader.padded):
                shape = (reader.padded,) if reader.shape is None else reader.shape
                wanted = ", ".join([count, *map(str, shape)]) + "," * (not shape)
                raise ValueError(
                    f"the rows of {name} have shape {table.shape}, but need shape ({wanted})"
                )
            tables[index] = table.reshape(len(table), length)
        return tables

    def _index(self, key: Any) -> int:
        for index, parameter in enumerate(self.parameters):
            if parameter.source is key or (isinstance(key, Integral) and key == index):
                return index
        remedy = "declare it with parameters= in SketchedProblem"
        if self.parameters and self.parameters[0].source is None:
            remedy = "a ReducedModel takes their positions, as in parameters={0: rows}"
        raise ValueError(
            f"rows are given for a {type(key).__name__} that is not among the problem's "
            f"{len(self.parameters)} parameters: {remedy}"
        )
