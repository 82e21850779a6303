"""The histograms and the leverage figure."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from paper.leverage import Curves
from paper.measure import Result

RHO = "\N{GREEK SMALL LETTER RHO}"


def draw_histograms(title: str, shown: Result, larger: Result, path: Path) -> None:
    """Draw the four errors and the condition number of one test (Figures 3 and 5).

    The last panel is the condition number of the test `larger`, which has more basis vectors.
    """
    errors = ("projection", "subspace", "simulation", "total")
    panels = [(f"{name.capitalize()} error (%)", 100 * shown.column(name)) for name in errors]
    for result in (shown, larger):
        panels.append((f"Condition number of G, {RHO} = {result.size}", result.column("condition")))
    figure = Figure(figsize=(10, 5.2), layout="constrained")
    for index, (axes, (label, values)) in enumerate(zip(figure.subplots(2, 3).T.flat, panels)):
        axes.hist(values, bins=30, color="tab:blue" if index < len(errors) else "tab:gray")
        axes.set(xlabel=label, ylabel="Fields" if index < 2 else None)
        axes.xaxis.set_major_locator(MaxNLocator(5))
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.ticklabel_format(useOffset=False)
    test = shown.experiment
    figure.suptitle(
        f"{title}, test {test.name}: {RHO} = {shown.size}, c = {test.samples:,}, "
        f"{len(shown.reports)} fields"
    )
    figure.savefig(path, dpi=90)


def draw_leverage(meshes: Sequence[Curves], path: Path) -> None:
    """Draw the distances against the basis size, one panel for each mesh (Figure 2)."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    for axes, curves in zip(figure.subplots(1, len(meshes), squeeze=False)[0], meshes):
        for column, (norm, style) in enumerate([("Euclidean", "-"), ("maximum", "--")]):
            of_x, of_y = curves.of_x[:, column], curves.of_y[column]
            axes.loglog(curves.sizes, of_x, style, color="tab:blue", label=f"X, {norm} norm")
            axes.axhline(of_y, linestyle=style, color="tab:red", label=f"Y, {norm} norm")
        axes.set(
            title=f"{curves.sizes[-1]} unknowns", xlabel=f"Basis size {RHO}", ylabel="Distance"
        )
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.suptitle("Distance between the leverage-score and row-norm distributions")
    figure.savefig(path, dpi=90)
