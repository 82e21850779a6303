"""Threads that share a problem or a model each get their own answers."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
from cases import Case
from threadpoolctl import threadpool_limits

import rfem_dolfinx as rfem
from rfem_dolfinx.linalg.workers import Workers

pytestmark = pytest.mark.usefixtures("quick_compiles")

LATE_THREAD = """
import threading
import numpy as np
from cases import Case

case = Case(n=16)
fields = case.fields(64)
exact, problems = case.exact(fields), [case.sketched(), case.sketched(max_error=None)]

def work():
    threading.main_thread().join()
    print(*(np.abs(each.solve_many(fields) - exact).max() / exact.max() for each in problems))

threading.Thread(target=work).start()
"""


@pytest.mark.parametrize("options", [{}, {"max_error": None}])
def test_every_method_gives_each_thread_its_own_answer(options):
    case = Case(n=16)
    problem = case.sketched(outputs=[case.L, rfem.PointValues([0.3, 0.6])], **options)
    model, fields = problem.model, case.fields(24) * np.arange(1, 25)[:, None]

    def ask(field):
        answers = [problem.solve_many([field]), problem.output(field), problem.gradient(field)]
        answers += [problem.jacobian(field), problem.linearise(field) @ field]
        answers += [model.solve_many([field]), model.output(field), model.gradient(field)]
        return answers

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(ask, fields))
    for field, answers in zip(fields, together):
        for found, alone in zip(answers, ask(field)):
            assert found == pytest.approx(alone, abs=1e-5 * np.abs(alone).max())


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="it needs two cores")
@pytest.mark.parametrize(
    ("cell", "n", "route"), [("triangle", 24, "direct"), ("tetrahedron", 8, "iterative")]
)
def test_two_threads_share_a_batch_of_full_solves(cell, n, route):
    case = Case(cell, n)
    problem, fields = case.sketched(rtol=1e-7, route=route), case.fields(50)
    with threadpool_limits(2):
        rows = problem.solve_many(fields)
    assert case.error(rows, case.exact(fields)) < 1e-7 and problem.counts[route] == 50
    solver = getattr(problem._driver.full.solvers, f"_{route}")
    (workers,) = (each for each in vars(solver).values() if isinstance(each, Workers))
    assert {thread for _, thread in workers._kept} == {0, 1}


def test_a_thread_is_answered_after_the_main_thread_has_ended(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=":")
    command = [sys.executable, "-c", LATE_THREAD]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert run.stdout, run.stderr
    direct, sketched = map(float, run.stdout.split())
    assert direct < 1e-8 and sketched < 0.02
