"""The user's problem as the full model takes it, whichever assembler serves it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfem_dolfinx.assembly.protocol import Assembler
from rfem_dolfinx.discrete.fields import FieldReader
from rfem_dolfinx.discrete.parameters import ParameterSpace
from rfem_dolfinx.forms.changes import Watch
from rfem_dolfinx.forms.definition import Forms
from rfem_dolfinx.forms.halo import Halo
from rfem_dolfinx.forms.lagrangian import Lagrangian
from rfem_dolfinx.forms.spaces import lengths
from rfem_dolfinx.forms.variables import Sources


@dataclass(frozen=True, kw_only=True)
class FullProblem:
    """The full finite element problem.

    Attributes:
        forms: What the user wrote.
        sources: Where the coefficient and the parameters stand in a row of data.
        assembler: The way from queries to systems.
        variables: The readers of the coefficient and of the parameters.
        watch: The guard against changed data.
        places: Where each of the solution's spaces has its dofs in a row.
        refusal: Why the problem is no sum of weighted terms, or an empty string.
        approximate: In a nonlinear problem, the assembler of the user's own J, if there is one.
        sketched: The problem as weighted terms beside a `Transport`, if only that keeps it from
            being such a sum. The sketch is built from those.
    """

    forms: Forms
    sources: Sources
    assembler: Assembler
    variables: ParameterSpace
    watch: Watch
    places: tuple[np.ndarray | slice, ...] = (slice(None),)
    refusal: str = ""
    approximate: Assembler | None = None
    sketched: "FullProblem | None" = None

    @property
    def reader(self) -> FieldReader:
        """The reader of fields."""
        return self.variables.coefficient.reader

    @cached_property
    def length(self) -> int:
        """That of the user's rows. The assembler's may also hold partners of tied dofs."""
        return sum(lengths(each)[1] for each in self.forms.spaces)

    @cached_property
    def states(self) -> tuple[int, ...]:
        """In a nonlinear problem, the parameter that is each block of the solution."""
        found = () if self.forms.F is None else map(self.sources.find, self.forms.unknowns)
        return tuple(index - self.sources.coefficients for index in found if index is not None)

    @cached_property
    def in_matrix(self) -> set[int]:
        """The indices of the sources that the bilinear form holds."""
        return self.sources.held_by(self.forms.a)

    @cached_property
    def lagrangian(self) -> Lagrangian:
        """What gives the derivatives, and the outputs that are functionals."""
        size, ranks = self.assembler.pattern.size, self.reader.ranks
        return Lagrangian(self.forms, self.sources, self.places, size, ranks)

    def assemble_derivative(self, array: np.ndarray, reader: FieldReader | None = None) -> None:
        """Add up the ranks' parts of derivatives in a variable, by default the coefficient.

        Its values, ghosts included, run along the last axis. This works in place, and leaves the
        ghosts equal to their owners. Collective.
        """
        reader = reader or self.reader
        if reader.ranks.size == 1:
            return
        if reader.space is None:
            array[...] = reader.ranks.sum(array)
            return
        if id(reader) not in self._halos:
            self._halos[id(reader)] = Halo(reader.space)
        rows = array.reshape(int(np.prod(array.shape[:-1])), array.shape[-1])
        self._halos[id(reader)].add_to_owners(rows.T)
        self._halos[id(reader)].update_ghosts(rows.T)
        if not np.may_share_memory(rows, array):
            array[...] = rows.reshape(array.shape)

    @cached_property
    def _halos(self) -> dict[int, Halo]:
        return {}
