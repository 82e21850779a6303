"""What one suite measured: a table for the terminal, and a JSON file with the raw times."""

import json
import math
import os
import platform
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import llvmlite.binding

from benchmarks.timing import Run


def results_folder(quick: bool) -> Path:
    """Return where results go. Quick runs do not overwrite real ones."""
    return Path(__file__).parent / "results" / ("quick" if quick else "")


@dataclass(frozen=True)
class Figure:
    """One measured number, and its target if it has one. A unit of "%" is shown times 100."""

    name: str
    value: float
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool | None:
        """Whether the target is met, or `None` without one."""
        if self.at_least is not None:
            return bool(self.value >= self.at_least)
        return None if self.at_most is None else bool(self.value <= self.at_most)

    def row(self) -> tuple[str, str, str, str]:
        """Return the name, value, target and verdict as text."""
        bounds = (">=", self.at_least), ("<=", self.at_most)
        target = "".join(f"{sign} {self._text(at)}" for sign, at in bounds if at is not None)
        verdict = {True: "met", False: "MISSED", None: ""}[self.met]
        return self.name, self._text(self.value), target, verdict

    def _text(self, value: float) -> str:
        value = 100 * value if self.unit == "%" else value
        number = f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return number + self.unit if self.unit in ("%", "x", "") else f"{number} {self.unit}"


@dataclass
class Report:
    """The figures of one suite, and the runs that they come from."""

    suite: str
    figures: list[Figure] = field(default_factory=list)
    runs: list[tuple[str, Run]] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    skipped: str | None = None

    def figure(self, name: str, value: float, unit: str = "", **target: float | None) -> None:
        """Add a figure, with `at_least` or `at_most` as its target."""
        self.figures.append(Figure(name, float(value), unit, **target))

    def record(self, fields: str, *runs: Run) -> None:
        """Keep runs that were made on the family `fields`."""
        self.runs += [(fields, run) for run in runs]

    def speedup(self, name: str, ours: Run, peer: Run, at_least: float | None = None) -> None:
        """Add how many times faster we are than the peer."""
        ratio = peer.seconds / ours.seconds
        self.figure(f"{name}: speed-up over {peer.solver}", ratio, "x", at_least=at_least)

    def promise(self, name: str, ours: Run, limit: float) -> None:
        """Add how well a run's true errors keep within its `rtol` or `max_error`."""
        ratios = [error / limit for error in ours.details["errors"]]
        within = sum(ratio <= 1 for ratio in ratios) / len(ratios)
        self.figure(f"{name}: worst error over the limit", max(ratios), "x", at_most=2)
        self.figure(f"{name}: answers within the limit", within, "%", at_least=0.99)

    def payoff(self, name: str, offline: float, ours: Run, peer: Run) -> None:
        """Add the queries after which the offline stage has paid for itself: infinite if never."""
        saved = peer.seconds - ours.seconds
        queries = math.ceil(offline / saved) if saved > 0 else math.inf
        self.figure(f"{name}: pays off against {peer.solver} after", queries, "queries")

    def __str__(self) -> str:
        if self.skipped:
            return f"skipped: {self.skipped}"
        runs = [("fields", "solver", "setting", "ms per query", "error", "worst", "routes")]
        for fields, run in self.runs:
            tolerance = run.details.get("tolerance")
            setting = run.setting + (f" to {tolerance:.2g}" if tolerance else "")
            errors = map(_percent, (run.error, max(run.details.get("errors", []), default=None)))
            shares = run.details.get("routes", {}).items()
            routes = ", ".join(f"{_percent(share)} {route}" for route, share in shares)
            runs.append((fields, run.solver, setting, f"{1e3 * run.seconds:.4g}", *errors, routes))
        figures = [("figure", "measured", "target", ""), *(f.row() for f in self.figures)]
        note = ", with AVX-512" if has_avx512() else ", without AVX-512"
        tables = [_table(runs, "<<<>>><")] if self.runs else []
        return "\n\n".join([*tables, _table(figures, "<>><"), _machine()["processor"] + note])

    def write(self, folder: Path) -> None:
        """Write `<suite>.json` in the folder. An infinite value is written as null."""
        figures = [
            asdict(f) | {"value": f.value if math.isfinite(f.value) else None, "met": f.met}
            for f in self.figures
        ]
        runs = [{"fields": name, "seconds": run.seconds} | asdict(run) for name, run in self.runs]
        content = {"suite": self.suite, "skipped": self.skipped, "machine": _machine()}
        content |= {"figures": figures, "runs": runs, "details": self.details}
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{self.suite}.json").write_text(json.dumps(content, indent=1) + "\n")


def has_avx512() -> bool:
    """Tell whether this processor has vectors of 512 bits."""
    return bool(llvmlite.binding.get_host_cpu_features().get("avx512f"))


def _percent(share: float | None) -> str:
    return "" if share is None else f"{100 * share:.3g}%"


def _table(rows: list[tuple[str, ...]], alignment: str) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = [rows[0], ["-" * width if title else "" for title, width in zip(rows[0], widths)]]
    return "\n".join(
        "  ".join(
            f"{text:{side}{width}}" for text, side, width in zip(row, alignment, widths)
        ).rstrip()
        for row in [*lines, *rows[1:]]
    )


def _machine() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return {
        "processor": next(models, platform.processor()),
        "avx512": has_avx512(),
        "cores": os.cpu_count(),
        "load": os.getloadavg()[0],
        "python": platform.python_version(),
    }
