"""Joins the user's fields and parameters into blocks of queries."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.expansion import Expansion, read_xi
from rfem_dolfinx.discrete.fields import FieldReader, block_rows, count_of, real_array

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

    def fill(self, target: np.ndarray, rows: np.ndarray) -> None:
        """Copy rows of its values, with or without ghosts, into rows with ghosts. Collective."""
        owned = self.reader.owned
        target[:, :owned] = rows[:, :owned]
        if self.update_ghosts is None:
            target[:, owned:] = 1.0
        else:
            self.update_ghosts(target.T)


@dataclass(frozen=True)
class Batch:
    """Queries that have yet to be read.

    Attributes:
        count: How many there are, if that can be told beforehand.
        blocks: Yields them. Collective.
    """

    count: int | None
    blocks: Iterator[Block]


@dataclass(frozen=True)
class ParameterSpace:
    """All that changes between queries.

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
    def _fields_are_data(self) -> bool:
        return not self.parameters and self.coefficient.update_ghosts is None

    def one(self, field: Any = None, xi: Any = None, name: str = "field 0") -> Block:
        """Return the block of one query. None stands for the present values. Collective."""
        reader = self.coefficient.reader
        with reader.ranks.together():
            if xi is not None:
                xi = self._read_xi(field, xi)
                if xi.ndim > 1:
                    raise ValueError(f"xi has shape {xi.shape}, but this method takes one field")
            else:
                field = reader.one(self.coefficient.present() if field is None else field, name)
        if xi is not None:
            return self._expanded(0, self._same_xi(xi[None]), {})
        if self._fields_are_data:
            return Block(_FIRST, field[None])
        return self._joined(0, field[None], {})

    def batch(self, fields: Any, rows: Any = None, xi: Any = None, word: str = "field") -> Batch:
        """Return the queries for fields, or ``xi``, and for ``rows`` of parameters. Collective."""
        reader = self.coefficient.reader
        with reader.ranks.together():
            tables = self._read_tables(rows)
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
            shape = sorted(tables), fields is None, xi is None, count if fields is None else 0
            reader.ranks.require_same("parameters, and number of rows", shape)
        if fields is not None:
            return Batch(count, self._blocks_of_fields(fields, tables, word))
        assert count is not None
        xi = None if xi is None else self._same_xi(xi)
        return Batch(count, self._blocks_without_fields(count, tables, xi))

    def _blocks_of_fields(
        self, fields: Any, tables: dict[int, np.ndarray], word: str
    ) -> Iterator[Block]:
        reader = self.coefficient.reader
        if self._fields_are_data:
            yield from (Block.of(block, first) for first, block in reader.blocks(fields, word))
            return
        count = len(next(iter(tables.values()))) if tables else None
        # A generator may set a parameter as it goes, so its values are noted with each field.
        noted: list[np.ndarray] = []
        streams = self.parameters and not hasattr(fields, "shape") and count_of(fields) is None
        if streams and hasattr(fields, "__iter__") and not hasattr(fields, "ufl_shape"):
            fields = self._noting(fields, noted)
        total = 0
        for first, block in reader.blocks(fields, word, self.starts[-1]):
            total = first + len(block)
            if count is not None and total > count:
                raise ValueError(f"there are more fields than the {count} rows of parameters")
            yield self._joined(first, block, tables, noted)
            noted.clear()
        if count is not None and total != count:
            raise ValueError(f"there are {count} rows of parameters, but only {total} fields")

    def _noting(self, fields: Any, noted: list[np.ndarray]) -> Iterator[Any]:
        for field in fields:
            noted.append(np.concatenate([each.present() for each in self.parameters]))
            yield field

    def _blocks_without_fields(
        self, count: int, tables: dict[int, np.ndarray], xi: np.ndarray | None
    ) -> Iterator[Block]:
        width = self.starts[-1] - (0 if xi is None else self.starts[0])
        size = int(self.coefficient.reader.ranks.min(block_rows(width)))
        for first in range(0, count, size):
            if xi is not None:
                yield self._expanded(first, xi[first : first + size], tables)
            else:
                shape = min(size, count - first), self.starts[0]
                yield self._joined(
                    first, np.broadcast_to(self.coefficient.present(), shape), tables
                )

    def _joined(
        self,
        first: int,
        fields: np.ndarray,
        tables: dict[int, np.ndarray],
        noted: list[np.ndarray] | None = None,
    ) -> Block:
        data = np.empty((len(fields), self.starts[-1]))
        self.coefficient.fill(data[:, : self.starts[0]], fields)
        self._fill_parameters(first, data[:, self.starts[0] :], tables, noted)
        return Block.of(data, first)

    def _expanded(self, first: int, xi: np.ndarray, tables: dict[int, np.ndarray]) -> Block:
        given = np.empty((len(xi), self.starts[-1] - self.starts[0]))
        self._fill_parameters(first, given, tables)
        return Block(np.arange(first, first + len(xi)), given, xi, self.expansion)

    def _fill_parameters(
        self,
        first: int,
        target: np.ndarray,
        tables: dict[int, np.ndarray],
        noted: list[np.ndarray] | None = None,
    ) -> None:
        if not self.parameters:
            return
        parts = np.split(target, np.array(self.starts[1:-1], dtype=int) - self.starts[0], axis=1)
        if noted:
            target[:] = noted
        for index, (parameter, part) in enumerate(zip(self.parameters, parts)):
            if index in tables:
                parameter.fill(part, tables[index][first : first + len(part)])
            elif not noted:
                part[:] = parameter.present()
        with self.coefficient.reader.ranks.together():
            for parameter, part in zip(self.parameters, parts):
                if not np.isfinite(part).all():
                    row, entry = np.argwhere(~np.isfinite(part))[0]
                    raise ValueError(
                        f"{parameter.name} must be finite, but row {first + row} has "
                        f"{part[row, entry]} at entry {entry}"
                    )

    def _read_xi(self, fields: Any, xi: Any) -> np.ndarray:
        if self.expansion is None:
            raise ValueError("xi needs a random field: pass prior= to SketchedProblem or load")
        if fields is not None:
            raise ValueError("pass either a field or xi, not both")
        return read_xi(xi, len(self.expansion.modes))

    def _same_xi(self, xi: np.ndarray) -> np.ndarray:
        ranks = self.coefficient.reader.ranks
        if ranks.size > 1:
            ranks.require_same("xi", (xi.shape, int(xi.view(np.uint64).sum())))
        return xi

    def _read_tables(self, rows: Any) -> dict[int, np.ndarray]:
        """Return the user's rows by the index of their parameter, each table with two axes."""
        if rows is None:
            return {}
        if not isinstance(rows, Mapping):
            raise ValueError(f"parameters must be a dict of rows, not a {type(rows).__name__}")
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
                wanted = ", ".join(["N", *map(str, shape)]) + "," * (not shape)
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
