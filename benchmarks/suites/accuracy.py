"""The fastest way to an error of 1% on smooth fields."""

import rfem_dolfinx as rfem
from benchmarks import ours
from benchmarks.ball import ball_problem
from benchmarks.fields import smooth
from benchmarks.matching import matched
from benchmarks.peers.tuned import Tuned
from benchmarks.report import Report
from benchmarks.scale import Scale

_GOAL = 0.01
# Columns of the basis, and regions of the sketch.
_SIZES = ((96, 768), (112, 768), (128, 768), (128, 1024))
_TOLERANCES = (1e-1, 1e-2)


def run(report: Report, scale: Scale) -> None:
    """Measure a ladder of settings, and set the fastest that reaches 1% beside the tuned peer."""
    ours.warm_up(ball_problem(ours.WARM_UP_SIZE))
    case = ball_problem(scale.size)
    default, seconds = ours.build(case)
    settings = {f"rtol={rtol:g}": (default, rtol) for rtol in _TOLERANCES}
    offline = dict.fromkeys(settings, seconds)
    for columns, regions in _SIZES:
        regions = min(regions, len(case.midpoints) // 4)
        name = f"EnrichedBasis({columns}), RegionSketch({regions})"
        problem, offline[name] = ours.build(
            case, basis=rfem.EnrichedBasis(columns), sketch=rfem.RegionSketch(regions)
        )
        settings[name] = problem, None
    report.details["offline_seconds"] = offline

    sample = ours.error_sample(case, smooth, scale.sample)
    batches = ours.new_batches(case, smooth, scale.batch, 3)
    runs = ours.batch_runs(settings, sample, batches, scale.batch)
    # Where none reaches the goal, the most accurate is reported, as a miss.
    best = min(runs, key=lambda run: (max(run.error, _GOAL), run.seconds))
    tuned = matched(Tuned(case), sample, best.error, scale.budget)
    report.record("smooth", *runs, tuned)
    report.figure(f"{best.setting}: error", best.error, "%", at_most=_GOAL)
    report.speedup(best.setting, best, tuned, at_least=25)
    report.figure(f"{best.setting}: offline time", offline[best.setting], "s")
    report.payoff(best.setting, offline[best.setting], best, tuned)
