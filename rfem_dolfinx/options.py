"""What the user chooses: a basis, a sketch, and points to observe."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np


def _require_count(value: object, name: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}")


@dataclass(frozen=True)
class EnrichedBasis:
    """The default basis: the reference solution and the ways in which it changes most.

    Args:
        size: The number of basis vectors. By default 64 for scalar P1 with over 10,000 unknowns,
            160 for a displacement in a solid of that size, 128 with convection, else 96; and one
            more for each output, up to 16. Fewer on a mesh with fewer unknowns.
    """

    size: int | None = None

    def __post_init__(self) -> None:
        """Check the size."""
        if self.size is not None:
            _require_count(self.size, "the basis size")


@dataclass(frozen=True)
class LaplacianBasis:
    """The paper's basis: the lowest eigenvectors of the discrete Laplacian D'D.

    Args:
        size: The number of eigenvectors, rho. By default 50, or all on a mesh that has fewer.
    """

    size: int | None = None

    def __post_init__(self) -> None:
        """Check the size."""
        if self.size is not None:
            _require_count(self.size, "the basis size")


@dataclass(frozen=True)
class RegionSketch:
    """The default sketch: the field enters through one mean for each region of the mesh.

    It is exact wherever the field is a constant multiple of the reference in each region.

    Args:
        regions: The number of regions, or cell ``MeshTags`` that define them. Cells without a tag
            form one more region. By default 512, or one a cell on a mesh that has fewer.
    """

    regions: Any = None

    def __post_init__(self) -> None:
        """Check the count."""
        if self.regions is not None and not hasattr(self.regions, "indices"):
            _require_count(self.regions, "regions, unless it is a cell MeshTags,")


@dataclass(frozen=True)
class RowSampling:
    """The paper's sketch: each query draws random rows of the weighted gradient operator.

    It is defined for scalar P1 diffusion on simplices.

    Args:
        samples: The number of rows to draw, c. By default 100 for each basis vector.
        scores: ``"norm"`` draws by the rows' squared norms. ``"leverage"`` draws by their leverage
            scores at the reference field, rescaled by the query's coefficient.
    """

    samples: int | None = None
    scores: str = "norm"

    def __post_init__(self) -> None:
        """Check the count and the scores."""
        if self.samples is not None:
            _require_count(self.samples, "samples")
        if self.scores not in ("norm", "leverage"):
            raise ValueError(f"scores must be 'norm' or 'leverage', not {self.scores!r}")


@dataclass(frozen=True)
class ExactProjection:
    """No sketch: each query forms the reduced matrix from every cell. Slow, and a yardstick."""


def _numbers(values: Any, name: str) -> np.ndarray:
    array = np.ma.array(values, dtype=np.float64, copy=True)
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked entries")
    return np.array(array.data)


class PointValues:
    """An output: the solution at some points. A vector solution gives each point's components.

    Args:
        points: Shape ``(m, gdim)`` or ``(m, 3)``, or one point. The same on every rank.
    """

    def __init__(self, points: Any) -> None:
        """Keep a copy of the points."""
        self.points = _numbers(points, "points")
        if self.points.ndim > 2 or self.points.size == 0:
            raise ValueError(f"points must have shape (m, gdim), not {self.points.shape}")

    def __repr__(self) -> str:
        """Show the shape of the points."""
        return f"PointValues(<points of shape {self.points.shape}>)"


class PointSources:
    """Loads: one for each point, at which it puts a Dirac delta.

    Args:
        points: Shape ``(k, gdim)`` or ``(k, 3)``, or one point. The same on every rank.
        strengths: One number, or one for each point. For a vector solution, one force for all
            the points, or a row for each.
    """

    def __init__(self, points: Any, strengths: Any = 1.0) -> None:
        """Keep a copy of the points and their strengths."""
        self.points = _numbers(points, "points")
        self.strengths = _numbers(strengths, "strengths")
        if self.points.ndim > 2 or self.points.size == 0:
            raise ValueError(f"points must have shape (k, gdim), not {self.points.shape}")
        if not np.isfinite(self.strengths).all():
            raise ValueError("the strengths of point sources must be finite")

    def __repr__(self) -> str:
        """Show the shape of the points."""
        return f"PointSources(<points of shape {self.points.shape}>)"


@dataclass(frozen=True)
class Periodic:
    """A constraint: the dofs at each x with ``where(x)`` equal those at ``mapping(x)``.

    Constraints may chain, as at the corners of a square. The mesh must match on the two sides.

    Args:
        V: The solution's space, or a subspace of it. Its dofs must be values at points.
        where: Takes points of shape ``(3, k)``, as DOLFINx's markers do, and returns k bools.
        mapping: Takes such points, and returns those that they are tied to.
    """

    V: Any
    where: Callable[[np.ndarray], np.ndarray]
    mapping: Callable[[np.ndarray], np.ndarray]

    def __post_init__(self) -> None:
        """Refuse arguments of the wrong kind."""
        if not hasattr(self.V, "dofmap"):
            raise TypeError(f"V must be a function space, not a {type(self.V).__name__}")
        if not (callable(self.where) and callable(self.mapping)):
            raise TypeError("where and mapping must be functions of points of shape (3, k)")


Basis = EnrichedBasis | LaplacianBasis
Sketch = RegionSketch | RowSampling | ExactProjection
