"""`write_dataset`: what writing adds to the solves, and what a second rank gains."""

import json
import os
import pickle
import shutil
import sys
import tempfile
from collections import Counter
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import rfem_dolfinx as rfem
from benchmarks import ours
from benchmarks.launch import measured_by, mpiexec
from benchmarks.report import Report
from benchmarks.scale import FULL, QUICK, Scale
from benchmarks.timing import Run, seconds
from benchmarks.workloads.darcy import darcy_problem

# Batches in a data set: enough that opening it is a small part of the time.
_BATCHES = 8


def run(report: Report, scale: Scale) -> None:
    """Write Darcy's problem, in new processes, with a whole mesh on each of one and two ranks."""
    if find_spec("zarr") is None or (os.cpu_count() or 1) < 2 or mpiexec() is None:
        report.skipped = "it needs zarr, two cores and mpiexec"
        return
    one, two = (measured_by(__name__, quick=scale == QUICK, ranks=ranks) for ranks in (1, 2))
    runs = [
        Run(ours.NAME, "solve_many", one["solves"]),
        Run(ours.NAME, "prior.expand", one["draws"]),
        Run(ours.NAME, "write_dataset, one rank", one["whole"]),
        Run(ours.NAME, "write_dataset, two ranks", two["whole"]),
    ]
    report.record("lognormal", *runs)
    solves, draws, alone, shared = (each.seconds for each in runs)
    report.figure("writing, over the solves", (alone - solves - draws) / solves, "%", at_most=0.2)
    report.figure("two ranks: speed-up over one", alone / shared, "x", at_least=1.8)
    shared_solves = Run(ours.NAME, "solve_many", two["solves"]).seconds
    report.figure("two ranks that only solve: speed-up over one", 2 * solves / shared_solves, "x")
    report.figure("on disk for each sample", one["bytes"] / 1e3, "kB")
    report.figure("1,000 such ranks would write", 1000 * one["bytes"] / alone / 1e9, "GB/s")
    report.figure("exchanges of a rank, for each sample of its own", two["exchanges"])
    report.figure("bytes that it sends, for each sample of its own", two["sent"])


class _Counted(MPI.Intracomm):
    """A communicator that counts every exchange on it, and the bytes of the first argument."""

    counts: Counter

    def __getattribute__(self, name: str) -> Any:
        member = super().__getattribute__(name)
        if not callable(member) or name.startswith(("_", "Get_")):
            return member

        def counted(*arguments: Any) -> Any:
            sent = arguments[0] if arguments else b""
            size = sent.nbytes if isinstance(sent, np.ndarray) else len(pickle.dumps(sent))
            self.counts.update(exchanges=1, sent=size)
            return member(*arguments)

        return counted


def _measure(scale: Scale, folder: Path) -> dict[str, Any]:
    import zarr

    case, comm = darcy_problem(scale.darcy // 2), _Counted(MPI.COMM_WORLD)
    prior = rfem.RandomField(case.coefficient.function_space, length=0.2, log=True)
    problem = rfem.SketchedProblem(case.a, case.L, coefficient=case.coefficient, bcs=case.bcs)
    samples, path = _BATCHES * scale.batch, folder / "set"
    xi = np.random.default_rng(0).standard_normal((scale.batch, prior.size))
    fields, out = prior.expand(xi), ours.solutions(problem, scale.batch)

    def write() -> float:
        comm.counts = Counter()
        MPI.COMM_WORLD.Barrier()
        taken = seconds(rfem.write_dataset, problem, prior, samples, path, seed=0, comm=comm)
        return MPI.COMM_WORLD.allreduce(taken, MPI.MAX) / samples

    measured: dict[str, Any] = {"solves": [], "draws": [], "whole": []}
    for _ in range(1 + scale.repeats):
        MPI.COMM_WORLD.Barrier()
        if comm.rank == 0:
            shutil.rmtree(path, ignore_errors=True)
        measured["whole"].append(write())
        measured["solves"].append(seconds(problem.solve_many, fields, out=out) / len(xi))
        # A chunk at a time, as the writer draws: a larger array would be slowed by fresh pages.
        rows = zarr.open_array(path / "xi", mode="r").chunks[0]
        pieces = np.split(xi, range(rows, len(xi), rows))
        measured["draws"].append(sum(seconds(prior.expand, each) for each in pieces) / len(xi))
    measured = {name: times[1:] for name, times in measured.items()}  # The first one compiles.
    whole = comm.counts
    write()  # Nothing is missing, so this counts what a call costs apart from its chunks.
    chunks = whole - comm.counts
    return measured | {
        "bytes": sum(each.stat().st_size for each in path.glob("*/c.*")) / samples,
        "exchanges": chunks["exchanges"] * comm.size / samples,
        "sent": chunks["sent"] * comm.size / samples,
    }


if __name__ == "__main__":
    is_first = MPI.COMM_WORLD.rank == 0
    with tempfile.TemporaryDirectory() as own:
        found = _measure(QUICK if "--quick" in sys.argv else FULL, Path(MPI.COMM_WORLD.bcast(own)))
        MPI.COMM_WORLD.Barrier()
    if is_first:
        print(json.dumps(found))
