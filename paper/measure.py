"""Run the tests of one table.

`problem.error_report(p)` makes an exact solution and an exact Gram matrix at each call. Here the
same report is put together from its parts, so that tests on the same fields share those two.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from tqdm import tqdm

from benchmarks.case import Case
from paper.problems import FAMILIES, sketched_problem
from paper.published import DEFAULT, Experiment
from rfem_dolfinx import SketchedProblem
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.query.error_report import ErrorReport, compare
from rfem_dolfinx.query.projection import Frame

BLOCK = 16
RTOL = 1e-6  # of the solutions that count as exact


@dataclass
class Result:
    """One test's measurements.

    Attributes:
        experiment: The test.
        size: The number rho of basis vectors.
        reports: The errors for each field.
        seconds: The processor time of the sketch and the reduced solve, for each field.
    """

    experiment: Experiment
    size: int
    reports: list[ErrorReport] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    def column(self, name: str) -> np.ndarray:
        """Return one attribute of every report."""
        return np.array([getattr(report, name) for report in self.reports])


class _Run:
    """A test under way. It takes an earlier one's frame if their bases are the same."""

    def __init__(self, test: Experiment, problem: SketchedProblem, others: list["_Run"]) -> None:
        self.reduced = problem._driver.sketch.build()
        subspace = self.reduced.subspace
        same = [o.frame for o in others if np.array_equal(o.reduced.subspace.basis, subspace.basis)]
        self.frame: Frame = (
            same[0] if same else Frame(problem._driver.discretisation.assembler, subspace)
        )
        self.result = Result(test, subspace.size)


def measure(
    title: str, case: Case, tests: Sequence[Experiment], count: int, seed: int
) -> list[Result]:
    """Return the results of the tests, and last those of the default path, on `count` fields."""
    runs: list[_Run] = []
    for index, test in enumerate(tqdm([*tests, DEFAULT], f"{title}, offline", unit="test")):
        problem = sketched_problem(case, test, seed + index)
        runs.append(_Run(test, problem, runs))
    for index, (family, draw) in enumerate(FAMILIES.items()):
        group = [run for run in runs if run.result.experiment.family == family]
        if not group:
            continue
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[index]))
        with tqdm(desc=f"{title}, {family} fields", total=count, unit="field") as bar:
            for first in range(0, count, BLOCK):
                fields = draw(rng, (min(BLOCK, count - first), len(case.midpoints)))
                # The last problem is the default path's, which reaches a tolerance soonest.
                for p, solution in zip(fields, problem.solve_many(fields, rtol=RTOL)):
                    _add_field(group, p, solution)
                bar.update(len(fields))
    return [run.result for run in runs]


def _add_field(runs: list[_Run], p: np.ndarray, solution: np.ndarray) -> None:
    exact = {
        frame: frame.project(Block.of(p[None]), solution) for frame in {run.frame for run in runs}
    }
    for run in runs:
        start = time.process_time()
        answers = run.reduced.solve(Block.of(p[None]))
        run.result.seconds.append(time.process_time() - start)
        run.result.reports.append(compare(run.frame, exact[run.frame], run.reduced, answers))
