"""What changes from one step to the next: reads and checks the arguments of ``evolve``."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise, takewhile
from numbers import Integral
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.parameters import ParameterSpace
from rfem_dolfinx.forms.full_problem import FullProblem

# The rows of a schedule that are checked at once. It may be a memory map of any length.
_ROWS_AT_ONCE = 64


@dataclass(frozen=True)
class Timeline:
    """Parameters are named by their index.

    Attributes:
        variables: The problem's data.
        steps: The number of steps.
        every: Each so many steps are kept.
        chains: Some dofs of the solution, and the parameters that take them, newest first.
        schedule: A table, with a row for each step, for some of the parameters.
    """

    variables: ParameterSpace
    steps: int
    every: int
    chains: tuple[tuple[np.ndarray | slice, list[int]], ...]
    schedule: dict[int, np.ndarray]

    @cached_property
    def changing(self) -> tuple[int, ...]:
        """The parameters that change, those that take the solution first."""
        return *(index for _, chain in self.chains for index in chain), *self.schedule

    @cached_property
    def parts(self) -> list[slice]:
        """Where those stand in a row of data."""
        return [self._part(index) for index in self.changing]

    def begin(self, step: int, data: np.ndarray) -> None:
        """Write a step's rows of the schedule into rows of data. Collective."""
        for index, table in self.schedule.items():
            values = data[:, self._part(index)]
            self.variables.parameters[index].fill(values[:1], table[step : step + 1])
            values[1:] = values[0]

    def end(self, solutions: np.ndarray, data: np.ndarray) -> None:
        """Shift the chains in rows of data, and put a step's solutions at their heads."""
        for places, chain in self.chains:
            for newer, older in reversed(list(pairwise(chain))):
                data[:, self._part(older)] = data[:, self._part(newer)]
            data[:, self._part(chain[0])] = solutions[:, places]

    def stretch(self, step: int, most: int) -> int:
        """Count the steps from this one to the next that is kept, with one row of the schedule."""
        count = min(most, self.every - step % self.every)
        for table in self.schedule.values():
            alike = takewhile(partial(np.array_equal, table[step]), table[step + 1 : step + count])
            count = 1 + sum(1 for _ in alike)
        return count

    def moves(self, dofs: int) -> np.ndarray:
        """List what `end` does, in order, as pairs.

        Each is an entry of a row of data, and the entry that it copies or the complement of a dof.
        """
        entries, pairs = np.arange(self.variables.starts[-1]), [np.empty((0, 2), dtype=int)]
        for places, chain in self.chains:
            links = [~np.arange(dofs)[places], *(entries[self._part(index)] for index in chain)]
            pairs += [np.column_stack(each) for each in pairwise(reversed(links))]
        return np.concatenate(pairs)

    def _part(self, index: int) -> slice:
        return slice(*self.variables.starts[index : index + 2])


def read_timeline(
    problem: FullProblem, steps: Any, every: Any, previous: Any, schedule: Any, rows: Any
) -> Timeline:
    """Check the arguments, given the batch's ``rows`` of parameters too. Collective."""
    variables, ranks = problem.variables, problem.reader.ranks
    with ranks.together():
        steps = _count("steps", steps)
        if (every := steps if every is None else _count("every", every)) > steps:
            raise ValueError(f"every={every} would keep none of the {steps} steps")
        chains = _chains(problem, previous)
        tables = variables.read_tables(schedule, "schedule", "steps")
        taken = {index: "previous" for _, chain in chains for index in chain}
        taken |= dict.fromkeys(variables.read_tables(rows), "parameters=")
        for index, table in tables.items():
            parameter = variables.parameters[index]
            if index in taken or index in problem.states:
                raise ValueError(
                    f"{parameter.name} is in schedule, but it already takes its values from "
                    f"{taken.get(index, 'the step before')}"
                )
            if len(table) != steps:
                raise ValueError(
                    f"the schedule of {parameter.name} has {len(table)} rows, but needs one for "
                    f"each of the {steps} steps"
                )
            for first in range(0, steps, _ROWS_AT_ONCE):
                parameter.require_finite(table[first : first + _ROWS_AT_ONCE], first)
    named = steps, every, [chain for _, chain in chains], sorted(tables)
    ranks.require_same("steps, every, previous and keys of schedule", named)
    for index in sorted(tables):
        if (parameter := variables.parameters[index]).is_shared:
            ranks.require_same(f"schedule of {parameter.name}", np.asarray(tables[index], float))
    chains += [(places, [index]) for places, index in zip(problem.places, problem.states)]
    return Timeline(variables, steps, every, tuple(chains), dict(sorted(tables.items())))


def _count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive int, not {value!r}")
    return int(value)


def _chains(problem: FullProblem, previous: Any) -> list[tuple[np.ndarray | slice, list[int]]]:
    """Give each Function to the block of the solution on whose space it is."""
    several, spaces = isinstance(previous, list | tuple), problem.forms.spaces
    listed = previous if several else [] if previous is None else [previous]
    chains: dict[int, list[int]] = {}
    for at, function in enumerate(listed):
        name = f"previous[{at}]" if several else "previous"
        parameters = problem.variables.parameters
        index = next((i for i, each in enumerate(parameters) if each.source is function), None)
        if index is None:
            raise ValueError(
                f"{name} is not among the problem's parameters: pass the very Function that the "
                "forms hold, and list it in parameters= when you make the problem"
            )
        if index in problem.states:
            raise ValueError(f"{name} is u itself: the last step needs a Function of its own")
        if any(index in chain for chain in chains.values()):
            raise ValueError(f"{name} is listed twice")
        own = getattr(function, "function_space", None)
        blocks = [part for part, space in enumerate(spaces) if own is space]
        blocks = blocks or [part for part, space in enumerate(spaces) if _same_dofs(own, space)]
        if len(blocks) != 1:
            raise ValueError(
                f"{name} takes the solution, so it must be a Function on the solution's space, or "
                "on that of just one of its blocks. For a part of a mixed space, use ufl.split"
            )
        chains.setdefault(blocks[0], []).append(index)
    return [(problem.places[part], chain) for part, chain in sorted(chains.items())]


def _same_dofs(space: Any, other: Any) -> bool:
    return (
        space is not None
        and space.ufl_element() == other.ufl_element()
        and np.array_equal(space.dofmap.list, other.dofmap.list)
    )
