"""The full model of a nonlinear problem, whose solution is one more part of a row of data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, override

import numpy as np

from rfem_dolfinx.assembly.any_form import FormAssembler, FormSystems
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.full.factors import Factors, Inverse
from rfem_dolfinx.full.model import OUTPUT_GAIN, FullModel, Guess, Solved
from rfem_dolfinx.full.newton import Equations, Newton
from rfem_dolfinx.full.tolerance import Tolerance
from rfem_dolfinx.linalg import products
from rfem_dolfinx.linalg.select import Method
from rfem_dolfinx.parallel.threads import in_parts, limited_blas


class NonlinearModel(FullModel):
    """Solves ``F(u; p) = 0``. The assembler's matrix is the tangent, and its load is ``-F``.

    A query's data hold its first guess. What it returns is the linear problem that the solution
    solves too, so derivatives need to know nothing else. Every method is collective.
    """

    assembler: FormAssembler

    def __init__(
        self,
        *model: Any,
        reference: np.ndarray,
        states: Sequence[tuple[slice, np.ndarray | slice]],
        approximate: Factors | None,
        most: int,
    ) -> None:
        """Take the arguments of a `FullModel`, and then those of the iteration.

        Args:
            *model: The former.
            reference: A typical row of data.
            states: For each block of the solution, its part of the data and its dofs.
            approximate: What to step with, in place of the tangent.
            most: The most steps of Newton's method.
        """
        super().__init__(*model)
        self._states, self._stepping, self._most = states, approximate or self.factors, most
        self._reference = reference

    @override
    def at_rest(self, block: Block) -> Block:
        data = np.array(block.data, dtype=np.float64)
        for part, _ in self._states:
            data[:, part] = self._reference[part]
        return Block(block.numbers, data, is_private=True)

    @override
    def solve(
        self,
        block: Block,
        method: Method,
        tolerance: Tolerance,
        outputs: bool = False,
        guess: Guess | None = None,
        part: slice = slice(None),
        rows: np.ndarray | None = None,
        hold: bool = False,
    ) -> Solved:
        block, layout = block.take(part), self.layout
        self.assembler.check(self.at_rest(block))
        data, states = np.array(block.data, dtype=np.float64), self._first_guesses(block.data)
        aimed = replace(tolerance, aim=tolerance.aim / OUTPUT_GAIN) if outputs else tolerance
        # A trial step may take the forms anywhere.
        with limited_blas(layout.ranks, len(block)), np.errstate(all="ignore"):
            newton = Newton(self._equations(data, block.numbers, method), states, aimed)
            if not (defined := newton.is_defined).all():
                raise ValueError(
                    "the residual F is NaN or infinite at the first guess, for field "
                    f"{block.numbers[defined.argmin()]}: give u values at which F is defined"
                )
            outcome = newton.run(self.lanes(method), self._most)
        self._put(states, data)
        systems = FormSystems(self.assembler, data, block.numbers)
        values = self.outputs(systems, states).values(outcome.errors < np.inf) if outputs else None
        rows = np.empty_like(states) if rows is None else rows
        rows[:] = states
        inverse = _Tangent(self.factors, systems, method, hold)
        inverse.states = states
        return Solved(inverse, rows, outcome, outcome, values)

    def _first_guesses(self, data: np.ndarray) -> np.ndarray:
        """Return rows that meet any constraints, as every step will."""
        states = np.zeros((len(data), self.assembler.pattern.size))
        ties = self.assembler.operator.ties
        for part, places in self._states:
            states[:, places] = data[:, part]
        if ties is not None:
            self.layout.update_ghosts(states.T)
            states = np.ascontiguousarray(states @ ties.spread.T)
            self.layout.update_ghosts(states.T)
        return states[:, None]

    def _put(self, states: np.ndarray, data: np.ndarray) -> np.ndarray:
        for part, places in self._states:
            data[:, part] = states[:, 0, places]
        return data

    def _equations(self, data: np.ndarray, numbers: np.ndarray, method: Method) -> Equations:
        assembler, stepping = self.assembler, self._stepping
        fixed, (_, varying) = assembler.common.matrix.toarray(), assembler.common.varying[0]

        def loads(lanes: np.ndarray, states: np.ndarray) -> np.ndarray:
            rows, found = self._put(states, data[lanes]), np.tile(fixed, (len(lanes), 1, 1))

            def assemble(some: slice) -> None:
                varying.add_to_rows([(rows, np.arange(len(rows))[some])], found[some, 0])

            in_parts(assemble, len(lanes), self.layout.ranks)
            return assembler.operator.folded(found)

        def inverse(lanes: np.ndarray, states: np.ndarray) -> Inverse:
            assert isinstance(stepping.assembler, FormAssembler)
            systems = FormSystems(
                stepping.assembler, self._put(states, data[lanes]), numbers[lanes]
            )
            return Inverse(stepping, systems, method, True)

        return Equations(
            self.layout, self.sizes, loads, inverse, stepping.solvers.solves_per_factor(method)
        )


class _Tangent(Inverse):
    """That of ``J u = J states - F(states)``, so that to correct u is to take Newton's step."""

    states: np.ndarray

    @cached_property
    def loads(self) -> np.ndarray:
        pattern, loads = self._factors.assembler.pattern, self.systems.loads()
        return self.solvable(products.residuals(pattern, self.systems, loads, -self.states, False))

    @override
    def take(self, rows: np.ndarray) -> Inverse:
        self.loads  # noqa: B018  It hands on loads that are known.
        return super().take(rows)
