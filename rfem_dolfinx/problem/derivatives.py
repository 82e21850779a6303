"""The derivatives of a problem's outputs and solutions."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.fields import is_stored, real_array
from rfem_dolfinx.errors import StaleProblemError
from rfem_dolfinx.parallel.progress import progress_bar
from rfem_dolfinx.problem.base import Problem, Variable
from rfem_dolfinx.query import derivatives
from rfem_dolfinx.query.batch import are_several
from rfem_dolfinx.query.wrt import Target, coefficient_target, read_targets
from rfem_dolfinx.reduced.linear_forms import output_weights

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

    from rfem_dolfinx.query.operator import Operators


class Differentiable(Problem):
    """A problem with derivatives in its coefficient and its parameters."""

    def gradient(
        self,
        p: Any = None,
        *,
        xi: Any = None,
        parameters: Mapping[Variable, Any] | None = None,
        weights: Any = None,
        wrt: Sequence[Any] | None = None,
        rtol: float | None = None,
    ) -> Any:
        """Return the derivative of ``weights @ output(p)``, laid out like ``coefficient.x.array``.

        It is the full model's, and from then on so are the outputs, so that a line search sees one
        function. With ``max_error=None`` it is the exact derivative of the sketched outputs, unless
        ``wrt`` lists a parameter.

        Args:
            p: One field, or a batch, which gives a row for each. If it is an array without ghost
                entries, so is the result.
            xi: In place of the fields. The coefficient's derivative is then in ``xi``.
            parameters: As for `solve_many`.
            weights: One number for each output, or shape ``(k, m)`` with loads. All 1 by default.
                A batch may have its own for each query, along a first axis.
            wrt: The coefficient and any of the parameters. The result is then a tuple in that
                order. A ``Constant``'s entry has its shape, after any axis of the batch.
            rtol: The tolerance, relative to each derivative's own Euclidean norm.
        """
        with self._lock:
            count = self._output_count()
            several, total, chunks, rtol = self._queries(p, xi, parameters, rtol)
            targets = self._targets(p, xi, wrt, several)
            with self._ranks.together():
                weights = output_weights(weights, sum(self._loads), count, several)
                each_has_own = weights.ndim > 2
                if each_has_own and total not in (None, len(weights)):
                    raise _unequal(len(weights), total)
            self._ranks.require_same("weights", weights)
            found, done = _Rows(targets, total), 0
            for chunk in chunks:
                first, done = done, done + len(chunk)
                if each_has_own and done > len(weights):
                    raise _unequal(len(weights), "more")
                own = weights[first:done] if each_has_own else weights[None]
                found.add(derivatives.tape(self._driver, chunk, targets, True, rtol).pull_back(own))
            if each_has_own and done < len(weights):
                raise _unequal(len(weights), done)
            return found.result(several, wrt is not None)

    def vjp(
        self,
        p: Any = None,
        *,
        xi: Any = None,
        parameters: Mapping[Variable, Any] | None = None,
        wrt: Sequence[Any] | None = None,
        outputs: bool = False,
        rtol: float | None = None,
    ) -> tuple[np.ndarray, Callable[[Any], Any]]:
        """Return the solutions, or the ``outputs``, and a function that differentiates them.

        The other arguments are `gradient`'s. Both are the full model's, but for outputs where
        `gradient` is the sketch's.

        Returns:
            The values, as an array, and ``pull_back``. Given ``w`` of their shape, that returns
            each query's derivative of ``sum(w * values)``, in which ghost entries do not count. It
            is collective, may be called again, and holds the factors, up to 1 GiB for a problem,
            until it is dropped.
        """
        with self._lock:
            length = self._output_count() if outputs else self._driver.discretisation.length
            several, _, chunks, rtol = self._queries(p, xi, parameters, rtol)
            targets, guard = self._targets(p, xi, wrt, several), self._guard("vjp")
            self._ranks.require_same("outputs", bool(outputs))
            tapes = [derivatives.tape(self._driver, x, targets, outputs, rtol) for x in chunks]
            parts = [each.values() for each in tapes]
            values = np.concatenate(parts or [np.empty((0, sum(self._loads) or 1, length))])
            by_load, ends = values.shape, np.cumsum([len(each) for each in parts])
            shape = (*by_load[:several], *self._shape(length))

        def pull_back(w: Any) -> Any:
            with guard():
                with self._ranks.together():
                    w = np.asarray(real_array(w, "w"), dtype=np.float64)
                    if w.shape != shape:
                        raise ValueError(f"w has shape {w.shape}, but the values have {shape}")
                    owned = w if outputs else w[..., : self._driver.full.layout.owned]
                    if not np.isfinite(owned).all():
                        raise ValueError("w must be finite")
                self._ranks.require_same("w", w if outputs else None)
                found = _Rows(targets, by_load[0])
                for taped, weights in zip(tapes, np.split(w.reshape(by_load), ends)):
                    found.add(taped.pull_back(weights))
                return found.result(several, wrt is not None)

        return values.reshape(shape), pull_back

    def jacobian(
        self,
        p: Any = None,
        *,
        xi: Any = None,
        wrt: Sequence[Any] | None = None,
        rtol: float | None = None,
    ) -> Any:
        """Return the full model's derivative of each output: shape ``(m, c)``, or ``(k, m, c)``.

        The tolerance is by default the problem's, else 1e-6. A row is laid out as a gradient is,
        and ``wrt`` gives a tuple, as there.

        Raises:
            ValueError: If it would take over 4 GiB on a rank. Use `linearise`.
        """
        with self._lock:
            shape, (block, rtol) = self._shape(self._output_count()), self._one(p, xi, rtol)
            targets = self._targets(p, xi, wrt)
            found = derivatives.jacobians(self._driver, block, targets, rtol)
            results = tuple(_shaped(x, shape, target) for x, target in zip(found, targets))
            return results[0] if wrt is None else results

    def linearise(
        self, p: Any = None, *, xi: Any = None, rtol: float | None = None
    ) -> "LinearOperator":
        """Return `jacobian` as a SciPy ``LinearOperator`` of shape ``(k m, c)``, never formed.

        It stays that of this field, whatever is solved later. Its products are collective, and
        those with a matrix put its columns in the lanes of one factor.
        """
        with self._lock:
            self._output_count()
            block, rtol = self._one(p, xi, rtol)
            operators = self._operators(block, rtol, "linearise")
            return operators.jacobian(*self._targets(p, xi))

    def hessian(
        self, p: Any = None, *, xi: Any = None, weights: Any = None, rtol: float | None = None
    ) -> "LinearOperator":
        """Return the second derivative of ``weights @ output(p)``, of shape ``(c, c)``.

        It is a symmetric operator, in the manner of `linearise`. A product costs two solves for
        each load, on the field's factor. The arguments are those of one field's `gradient`.
        """
        with self._lock:
            count, (block, rtol) = self._output_count(), self._one(p, xi, rtol)
            with self._ranks.together():
                weights = output_weights(weights, sum(self._loads), count)
            self._ranks.require_same("weights", weights)
            operators = self._operators(block, rtol, "hessian")
            return operators.hessian(self._targets(p, xi)[0], weights[None])

    def inverse(
        self, p: Any = None, *, xi: Any = None, rtol: float | None = None
    ) -> "LinearOperator":
        """Return the solver for your own right-hand sides, with boundary values of zero.

        It is an operator of shape ``(n, n)``, in the manner of `linearise`, and its ``T`` solves
        the adjoint problem. A right-hand side is an assembled vector, whose entries on ghosts and
        on Dirichlet dofs are ignored. A nonlinear problem's is that of the tangent at the solution.
        """
        with self._lock:
            block, rtol = self._one(p, xi, rtol)
            return self._operators(block, rtol, "inverse", False).inverse()

    def _operators(self, block: Block, rtol: float | None, name: str, *options: Any) -> "Operators":
        from rfem_dolfinx.query.operator import Operators  # It loads SciPy's solvers, slowly.

        return Operators(self._driver, block, rtol, self._guard(name), *options)

    def _values(
        self, p: Any = None, *, xi: Any = None, parameters: Any, wrt: Any, outputs: bool, rtol: Any
    ) -> np.ndarray:
        """Return the values of `vjp`, flat, and hold no factors."""
        with self._lock:
            several, _, chunks, rtol = self._queries(p, xi, parameters, rtol)
            targets = self._targets(p, xi, wrt, several)
            parts = [
                derivatives.tape(self._driver, x, targets, outputs, rtol).values() for x in chunks
            ]
            return np.concatenate([np.empty(0), *(each.ravel() for each in parts)])

    def _mixed_jacobian(self, p: Any, rtol: Any, of_loads: Any, of_outputs: Any) -> np.ndarray:
        """Return the Jacobian of mixtures of the outputs, for mixtures of the loads."""
        with self._lock:
            (block, rtol), targets = self._one(p, None, rtol), self._targets(p, None)
            (found,) = derivatives.jacobians(
                self._driver, block, targets, rtol, of_loads, of_outputs
            )
            return _shaped(found, found.shape[:2], targets[0])

    def _queries(
        self, p: Any, xi: Any, parameters: Any, rtol: Any
    ) -> tuple[bool, int | None, Iterable[Block], float | None]:
        """Return whether they are a batch, how many if that is known, chunks of them, and rtol."""
        if not are_several(self._driver.discretisation.variables, p, xi, parameters):
            block, rtol = self._one(p, xi, rtol)
            return False, 1, [block], rtol
        rtol = self._check(rtol)
        batch = self._driver.discretisation.variables.batch(p, parameters, xi)

        def chunks() -> Iterator[Block]:
            with progress_bar(self._ranks.rank, "solving", batch.count, "field") as bar:
                for block in batch.blocks:
                    yield from derivatives.chunks(self._driver, block)
                    bar.update(len(block))

        is_sure = not self._ranks.any(not (p is None or is_stored(p)))
        return True, batch.count if is_sure else None, chunks(), rtol

    def _targets(self, p: Any, xi: Any, wrt: Any = None, several: bool = False) -> list[Target]:
        """Return what ``wrt`` names. The coefficient's length is that of the fields as given."""
        model, length = self._driver.discretisation, None
        if p is not None and model.reader.owned < model.reader.padded:
            if not several:
                length = len(model.reader.one(p, "field 0"))
            elif math.prod(getattr(p, "shape", (0, -1))[1:]) == model.reader.owned:
                length = model.reader.owned
        coefficient = coefficient_target(model, xi is not None, length)
        self._ranks.require_same("choice of wrt", wrt is None)
        return [coefficient] if wrt is None else read_targets(model, wrt, coefficient, self._prior)

    def _guard(self, method: str) -> Callable[[], AbstractContextManager[None]]:
        """Return the context of later work with the present forms, which it checks are the same."""
        driver = self._driver

        @contextmanager
        def guard() -> Iterator[None]:
            with self._lock:
                self._check()
                if self._driver is not driver:
                    raise StaleProblemError(f"the problem was rebuilt: call {method} again")
                yield

        return guard


class _Rows:
    """Gathers each target's rows of derivatives, in place if their ``count`` is known."""

    def __init__(self, targets: Sequence[Target], count: int | None) -> None:
        self._targets, self._count, self._done = targets, count, 0
        self._parts = [[np.empty((count or 0, math.prod(each.shape)))] for each in targets]

    def add(self, found: list[np.ndarray]) -> None:
        for parts, rows in zip(self._parts, found):
            rows = rows[:, : parts[0].shape[1]]
            if self._count is None:
                parts.append(rows)
            else:
                parts[0][self._done : self._done + len(rows)] = rows
        self._done += len(found[0]) if found else 0

    def result(self, several: bool, as_tuple: bool) -> Any:
        whole = [np.concatenate(each) if each[1:] else each[0] for each in self._parts]
        results = [_shaped(x, x.shape[:several], each) for x, each in zip(whole, self._targets)]
        return tuple(results) if as_tuple else results[0]


def _shaped(rows: np.ndarray, leading: tuple[int, ...], target: Target) -> np.ndarray:
    return rows[..., : math.prod(target.shape)].reshape((*leading, *target.shape))


def _unequal(weights: int, queries: Any) -> ValueError:
    return ValueError(
        f"weights must be one row, or one for each query, not {weights} rows for {queries} queries"
    )
