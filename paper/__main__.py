"""Write the paper's tables and figures to a folder."""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

import rfem_dolfinx as rfem
from benchmarks.ball import SIZE, ball_problem
from benchmarks.case import Case
from paper import figures, tables
from paper.leverage import leverage_curves
from paper.measure import Result, measure
from paper.problems import FAMILIES, neumann_problem, sketched_problem
from paper.published import DIRICHLET, NEUMANN, Experiment

LEVERAGE_SIZES = (0.185, 0.091)  # about 334 and 3335 unknowns
QUICK_SIZE, QUICK_LEVERAGE_SIZES, QUICK_FIELDS = 0.185, (0.3, 0.185), 8


def main() -> None:
    """Run every experiment."""
    args = _arguments()
    start, folder = time.perf_counter(), args.output
    ball = ball_problem(QUICK_SIZE if args.quick else SIZE)
    report = [f"# The paper's tables\n\n{len(ball.midpoints):,} tetrahedra. {tables.LEGEND}"]

    def table(name: str, case: Case, tests: tuple[Experiment, ...], count: int) -> list[Result]:
        results = measure(name, case, tests, count, args.seed)
        report.append(f"## {name}: {count} fields a test\n\n{tables.markdown_table(results)}")
        print(f"\n{report[-1]}", flush=True)
        (folder / "tables.md").write_text("\n".join(report))
        tables.write_csv(
            results, folder / f"{name.lower().replace(', ', '_').replace(' ', '_')}.csv"
        )
        return results

    print(report[0], flush=True)
    rows = table("Dirichlet", ball, DIRICHLET, args.fields)
    figures.draw_histograms("Dirichlet", rows[2], rows[0], folder / "dirichlet_histograms.png")
    rows = table("Neumann", neumann_problem(ball, (0, -1, 0)), NEUMANN, args.fields)
    figures.draw_histograms("Neumann", rows[5], rows[0], folder / "neumann_histograms.png")
    # The paper does not say which node it pins, so show on a few fields how much that matters.
    uniform = tuple(test for test in NEUMANN if test.family == "uniform")
    table(
        "Neumann, centre pinned", neumann_problem(ball, (0, 0, 0)), uniform, -(-args.fields // 10)
    )

    sizes = QUICK_LEVERAGE_SIZES if args.quick else LEVERAGE_SIZES
    curves = [leverage_curves(ball_problem(size), args.seed) for size in sizes]
    figures.draw_leverage(curves, folder / "leverage.png")
    _draw_half_ball(ball, args.seed, folder / "half_ball.png")
    print(f"\nWrote the tables and figures to {folder} in {time.perf_counter() - start:.0f} s")


def _draw_half_ball(ball: Case, seed: int, path: Path) -> None:
    """Draw Figure 4: one field of Dirichlet test E."""
    test = DIRICHLET[4]
    problem = sketched_problem(ball, test, seed)
    p = FAMILIES[test.family](np.random.default_rng(seed), (len(ball.midpoints),))
    rfem.plot_comparison(problem.solve_exact(p), problem.solve(p), path)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="coarse meshes and few fields")
    parser.add_argument("--fields", type=int, help=f"fields a test (1000; quick: {QUICK_FIELDS})")
    parser.add_argument("--seed", type=int, default=0, help="of the fields and the draws (0)")
    parser.add_argument(
        "--output", type=Path, default=Path("output/paper"), help="the folder (output/paper)"
    )
    args = parser.parse_args()
    if MPI.COMM_WORLD.size > 1:
        parser.error("the experiments run on one rank only: start them without mpiexec")
    if args.fields is None:
        args.fields = QUICK_FIELDS if args.quick else 1000
    if args.fields < 1:
        parser.error(f"--fields must be at least 1, not {args.fields}")
    if args.seed < 0:
        parser.error(f"--seed must not be negative, but is {args.seed}")
    try:
        args.output.mkdir(parents=True, exist_ok=True)
        (args.output / "tables.md").touch()
    except OSError as error:
        parser.error(f"cannot write to the folder {args.output}: {error.strerror}")
    return args


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
