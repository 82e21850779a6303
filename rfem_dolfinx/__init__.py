"""Solve one DOLFINx problem for many coefficient fields, fast.

Names are imported on first use, so that a :class:`ReducedModel` runs where DOLFINx is absent.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rfem_dolfinx import analysis, interop, tomography
    from rfem_dolfinx.errors import (
        AccuracyWarning,
        ConvergenceError,
        StaleProblemError,
        UnsupportedFormError,
    )
    from rfem_dolfinx.forms.input_order import from_input_order, to_input_order
    from rfem_dolfinx.model import ReducedModel
    from rfem_dolfinx.options import (
        EnrichedBasis,
        ExactProjection,
        LaplacianBasis,
        Periodic,
        PointSources,
        PointValues,
        RegionSketch,
        RowSampling,
    )
    from rfem_dolfinx.plotting.comparison import plot_comparison
    from rfem_dolfinx.problem import NonlinearProblem, SketchedProblem
    from rfem_dolfinx.query.error_report import ErrorReport
    from rfem_dolfinx.uq.dataset import write_dataset
    from rfem_dolfinx.uq.monte_carlo import monte_carlo
    from rfem_dolfinx.uq.random_field import RandomField

__version__ = "0.3.0"

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "EnrichedBasis",
    "ErrorReport",
    "ExactProjection",
    "LaplacianBasis",
    "NonlinearProblem",
    "Periodic",
    "PointSources",
    "PointValues",
    "RandomField",
    "ReducedModel",
    "RegionSketch",
    "RowSampling",
    "SketchedProblem",
    "StaleProblemError",
    "UnsupportedFormError",
    "analysis",
    "from_input_order",
    "interop",
    "monte_carlo",
    "plot_comparison",
    "to_input_order",
    "tomography",
    "write_dataset",
]

_NAMES_IN_MODULE = {
    "query.error_report": "ErrorReport",
    "errors": "AccuracyWarning ConvergenceError StaleProblemError UnsupportedFormError",
    "forms.input_order": "from_input_order to_input_order",
    "model": "ReducedModel",
    "options": (
        "EnrichedBasis ExactProjection LaplacianBasis Periodic PointSources PointValues "
        "RegionSketch RowSampling"
    ),
    "plotting.comparison": "plot_comparison",
    "problem": "NonlinearProblem SketchedProblem",
    "uq.dataset": "write_dataset",
    "uq.monte_carlo": "monte_carlo",
    "uq.random_field": "RandomField",
}


def __getattr__(name: str) -> Any:
    if name in ("analysis", "interop", "tomography"):
        return import_module(f"{__name__}.{name}")
    for module, names in _NAMES_IN_MODULE.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
