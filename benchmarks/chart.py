"""Draw error against time, for us and each peer, from the stored results."""

import json
import sys
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from benchmarks.report import results_folder

_SUITES = ("ball", "accuracy", "tolerance", "pymor")
_FAMILIES = ("iid", "smooth", "inclusions", "rough")
_OURS = "#0072B2"
_STYLES: dict[str, dict[str, Any]] = {
    "rfem, default": {"color": _OURS, "marker": "*", "markersize": 14, "linestyle": ""},
    "rfem, larger basis": {"color": _OURS, "marker": "o", "fillstyle": "none", "linestyle": ""},
    "rfem, with rtol": {"color": _OURS, "marker": "o"},
    "paper's path": {"color": "#56B4E9", "marker": "P", "markersize": 8, "linestyle": ""},
    "pyMOR": {"color": "#CC79A7", "marker": "D", "linestyle": ""},
    "tuned": {"color": "#E69F00", "marker": "^"},
    "stock": {"color": "#D55E00", "marker": "s"},
}


def draw(results: Path, picture: Path) -> None:
    """Draw one panel for each family of fields, from whichever suites have results."""
    runs = [
        run | {"suite": suite}
        for suite in _SUITES
        if (path := results / f"{suite}.json").exists()
        for run in json.loads(path.read_text())["runs"]
    ]
    if not runs:
        raise SystemExit(f"nothing to draw: first run python -m benchmarks {' '.join(_SUITES)}")
    figure = Figure(figsize=(13, 4.6), layout="constrained")
    panels = figure.subplots(1, len(_FAMILIES), sharex=True, sharey=True)
    legend = {}
    for axes, family in zip(panels, _FAMILIES):
        _panel(axes, [run for run in runs if run["fields"] == family])
        axes.set_title(f"fields: {family}")
        legend |= {line.get_label(): line for line in axes.lines}
    panels[0].set_ylabel("mean relative L2 error")
    names = [name for name in (*_STYLES, "read and write only") if name in legend]
    lines = [legend[name] for name in names]
    figure.legend(lines, names, loc="outside lower center", ncols=4, frameon=False)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=130)


def _panel(axes: Axes, runs: list[dict[str, Any]]) -> None:
    for name, style in _STYLES.items():
        points = [(100 * r["error"], 1e3 * r["seconds"]) for r in runs if _series(r) == name]
        if points:
            errors, times = zip(*sorted(points))
            axes.plot(times, errors, label=name, **style)
    for run in runs:
        if run["solver"] == "limit":
            axes.axvline(
                1e3 * run["seconds"], color="0.4", linestyle=":", label="read and write only"
            )
    axes.set(xscale="log", yscale="log", xlabel="time per query (ms)")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_formatter(NullFormatter())
    axes.grid(color="0.9")


def _series(run: dict[str, Any]) -> str | None:
    """Return the name of the series that shows this run, if one does."""
    if run["solver"] != "rfem":
        return run["solver"]
    match run["suite"], run["setting"]:
        case "ball", "default":
            return "rfem, default"
        case "ball", "paper's path":
            return "paper's path"
        case "tolerance", _:
            return "rfem, with rtol"
        case "accuracy", setting if setting.startswith("EnrichedBasis"):
            return "rfem, larger basis"
    return None


if __name__ == "__main__":
    quick = "--quick" in sys.argv
    folder = results_folder(quick) if quick else Path(__file__).parents[1] / "docs" / "images"
    draw(results_folder(quick), folder / "error_against_time.png")
    print(f"wrote {folder / 'error_against_time.png'}")
