"""Tables 1 and 2 in Markdown, and the figures of every single field in CSV."""

import csv
from collections.abc import Sequence
from dataclasses import astuple, fields
from pathlib import Path

import numpy as np

from paper.measure import Result
from paper.published import COLUMNS
from rfem_dolfinx.analysis import ErrorReport

LEGEND = """Means over the fields, with the paper's value in brackets.
ms is the median processor time of one field's sketch and reduced solve.
"""


def markdown_table(results: Sequence[Result]) -> str:
    """Return the mean of each column, with the paper's value after it in brackets."""
    header = ["Test", "rho", "c", "Field", "ms", *(name.replace("_", " ") for name in COLUMNS)]
    lines = [header, ["---"] * len(header)]
    for result in results:
        test = result.experiment
        cells = [_number(result.column(name).mean()) for name in COLUMNS]
        if test.published:
            cells = [f"{ours} ({theirs:g})" for ours, theirs in zip(cells, test.published)]
        settings = [test.name, str(result.size), str(test.samples or "-"), test.family]
        lines.append([*settings, f"{1000 * np.median(result.seconds):.1f}", *cells])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def write_csv(results: Sequence[Result], path: Path) -> None:
    """Write one line for each test and field."""
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["test", "field", *(field.name for field in fields(ErrorReport))])
        for result in results:
            for index, report in enumerate(result.reports):
                writer.writerow([result.experiment.name, index, *astuple(report)])


def _number(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.1f}" if value > 2 else f"{value:.4f}"
