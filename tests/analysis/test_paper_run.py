import csv
import os
import subprocess
import sys
from dataclasses import astuple, replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from PIL import Image
from small_problems import SmallProblem

from benchmarks.ball import ball_problem
from paper.leverage import nested_distances
from paper.measure import measure
from paper.problems import FAMILIES, neumann_problem, sketched_problem
from paper.published import DEFAULT, DIRICHLET, Experiment
from rfem_dolfinx import analysis


def run_paper(*arguments, launcher=()):
    command = [*launcher, sys.executable, "-m", "paper", *map(str, arguments)]
    root = Path(__file__).parents[2]
    return subprocess.run(
        command, cwd=root, env=dict(os.environ), capture_output=True, text=True, timeout=900
    )


def mean(path, test, column):
    with path.open() as file:
        return np.mean([float(row[column]) for row in csv.DictReader(file) if row["test"] == test])


def test_quick_run_writes_every_table_and_figure(tmp_path):
    run = run_paper("--quick", "--output", tmp_path)
    assert run.returncode == 0, run.stderr
    assert "100%" in run.stderr
    for name in ("dirichlet_histograms", "neumann_histograms", "leverage", "half_ball"):
        with Image.open(tmp_path / f"{name}.png") as image:
            assert np.asarray(image.convert("L")).std() > 10
    tables = (tmp_path / "tables.md").read_text().split("## ")[1:]
    for table, name in zip(tables, ("dirichlet", "neumann")):
        rows = [line.strip("| ").split(" | ") for line in table.splitlines()[4:] if line]
        assert [row[0] for row in rows] == [*"ABCDEF", "Default"]
        totals = [mean(tmp_path / f"{name}.csv", row[0], "total") for row in rows]
        assert [float(row[-1].split()[0]) for row in rows] == pytest.approx(totals, abs=1e-4)
        assert min(totals) == totals[-1]
    # The Gram error hardly depends on the mesh, so even a coarse one gives the paper's.
    for test in (DIRICHLET[0], *DIRICHLET[4:]):
        found = mean(tmp_path / "dirichlet.csv", test.name, "gram")
        assert found == pytest.approx(test.published[2], rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "launcher", "message"),
    [
        (["--fields", "0"], [], "at least 1"),
        (["--output", Path(__file__) / "folder"], [], "cannot write"),
        (["--quick"], ["mpiexec", "-n", "2"], "one rank only"),
    ],
)
def test_bad_start_is_refused(arguments, launcher, message):
    run = run_paper(*arguments, launcher=launcher)
    assert run.returncode != 0
    assert message in run.stderr


def test_shared_work_gives_the_same_figures_as_error_report():
    ball = ball_problem(0.3, MPI.COMM_SELF)
    tests = [Experiment("A", 8, 500), Experiment("B", 8, 900), Experiment("C", 5, 500)]
    results = measure("Ball", ball, tests, 2, seed=4)
    rng = np.random.default_rng(np.random.SeedSequence(4, spawn_key=[0]))
    fields = FAMILIES["uniform"](rng, (2, len(ball.midpoints)))
    for index, test in enumerate(tests):
        problem = sketched_problem(ball, test, 4 + index)
        for report, p in zip(results[index].reports, fields, strict=True):
            assert astuple(report) == pytest.approx(astuple(problem.error_report(p)), abs=1e-5)
    assert results[-1].experiment == DEFAULT


def test_neumann_load_is_the_area_of_the_inlet():
    case = neumann_problem(ball_problem(0.185, MPI.COMM_SELF), (0, -1, 0))
    # A cap within a chord r of its pole has the area pi r^2.
    total = fem.assemble_vector(fem.form(case.L)).array.sum()
    assert total == pytest.approx(np.pi * 0.4**2, rel=0.15)
    (pinned,) = case.space.tabulate_dof_coordinates()[case.bcs[0].dof_indices()[0]]
    assert pinned == pytest.approx([0, -1, 0], abs=0.15)


def test_nested_distances_match_one_factorisation_for_each_size():
    ops, sizes = SmallProblem(3, 4).operators(size=27), np.array([2, 3, 10, 27])
    expected = [
        analysis.distribution_distance(replace(ops, basis=ops.basis[:, :size]).X) for size in sizes
    ]
    assert nested_distances(ops, ops.basis, sizes) == pytest.approx(np.array(expected))
