"""`RandomField`: a Gaussian or lognormal field, as a sum of modes."""

from numbers import Integral
from typing import Any

from mpi4py import MPI  # noqa: F401  Some builds of DOLFINx need MPI to be loaded first.

import numpy as np
from dolfinx import fem

from rfem_dolfinx.discrete.expansion import Expansion, read_xi
from rfem_dolfinx.discrete.fields import real_array
from rfem_dolfinx.errors import AccuracyWarning, warn_caller
from rfem_dolfinx.forms.halo import Halo
from rfem_dolfinx.forms.spaces import lengths, ranks_of
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.parallel.threads import limited_blas
from rfem_dolfinx.uq.karhunen_loeve import KarhunenLoeve, karhunen_loeve
from rfem_dolfinx.uq.transfer import interpolated, require_same_domain

# The most that one call's fields may take on a rank.
_MAX_FIELD_BYTES = 16 * 2**30
# Values expanded at a time. More pass over the modes less often, and need more scratch memory.
_BLOCK_VALUES = 2**25
# `on` warns if the new mesh keeps this much less of the variance: what a point may lose by default.
_LOST_SHARE = 0.05


class RandomField:
    """The field ``mean + xi @ modes`` for standard normal ``xi``, or its exponential.

    The modes are the Karhunen-Loève expansion of Matérn's covariance, in ``sqrt(2 nu) d / length``.
    ``nu=np.inf`` gives ``std**2 * exp(-d**2 / (2 * length**2))``. They do not depend on the number
    of ranks, so the same ``xi`` gives the same field. Construction is collective.

    The modes may take 4 GiB on a rank, and number 4000 for each component.

    Args:
        space: A function space whose dofs are values at points: Lagrange, DG or quadrature. The
            components of a vector or mixed space are independent, and take the modes in turn.
        length: The correlation length, or one for each axis.
        std: The standard deviation, before any exponential.
        mean: The mean, before any exponential: a number, a ``Function``, or an array laid out like
            its ``x.array``.
        nu: The smoothness. 0.5 gives the exponential covariance.
        modes: The number of modes. By default enough for 99% of the variance over the domain, and
            up to twice that where a point would otherwise keep under 95% of its own.
        log: Whether the field is the exponential of the sum.

    Attributes:
        space: The function space.
        size: The number of modes, which is the length of ``xi``.
        variance_kept: The modes' share of the variance, averaged over the domain.

    Raises:
        ValueError: If an argument is out of range, or the modes would exceed their limit.
    """

    _covariance: tuple[KarhunenLoeve, float] | None = None

    def __init__(
        self,
        space: fem.FunctionSpace,
        *,
        length: Any,
        std: float = 1.0,
        mean: Any = 0.0,
        nu: float = np.inf,
        modes: int | None = None,
        log: bool = False,
    ) -> None:
        ranks = _ranks(space)
        with ranks.together():
            scales = _positive("length", length, axes=space.mesh.geometry.dim)
            std = float(_positive("std", std))
            nu = float(_positive("nu", nu, may_be_infinite=True))
            _check_mode_count(modes, space)
            centre = _read_mean(mean, space)
        settings = scales.tolist(), std, nu, modes, bool(log)
        ranks.require_same("length, std, nu, modes and log", settings)
        with limited_blas(ranks):
            count = None if modes is None else int(modes)
            functions, table, kept = karhunen_loeve(space, scales, nu, count)
        table *= std
        self._covariance = functions, std
        self._adopt(space, Expansion(centre, table, bool(log)), kept)

    @classmethod
    def from_modes(
        cls, space: fem.FunctionSpace, modes: Any, *, mean: Any = 0.0, log: bool = False
    ) -> "RandomField":
        """Make a field from modes of your own, in any space. Its ``variance_kept`` is 1.

        Args:
            space: The function space.
            modes: One mode to a row, each a ``Function`` or laid out like its ``x.array``, and
                scaled by its standard deviation. They are copied.
            mean: As for the constructor.
            log: As for the constructor.
        """
        ranks = _ranks(space)
        with ranks.together():
            table = _read_modes(modes, space)
            centre = _read_mean(mean, space)
        ranks.require_same("number of modes, and log", (len(table), bool(log)))
        field = cls.__new__(cls)
        field._adopt(space, Expansion(centre, table, bool(log)), 1.0)
        return field

    def on(self, space: fem.FunctionSpace) -> "RandomField":
        """Return the same field on another mesh of the domain, or in another space. Collective.

        One ``xi`` then gives one function on both, as multilevel Monte Carlo needs. Two fields that
        are made apart have unrelated modes. Make the field on the finest mesh: a coarse one may
        have too few points to resolve it.

        A covariance's modes are evaluated at the new points. Modes and a mean of your own are
        interpolated, which needs both meshes to be on the same ranks.

        Raises:
            ValueError: If the space is on another domain, or has other components.
        """
        ranks, old = _ranks(space), self._expansion
        require_same_domain(self.space.mesh, space.mesh)
        mean = old.mean[: lengths(self.space)[0]]
        ends = Ranks(self.space.mesh.comm).max(
            [mean.max(initial=-np.inf), -mean.min(initial=np.inf)]
        )
        if self._covariance is None:
            rows = interpolated(np.vstack([old.mean, old.modes]), self.space, space)
            centre, table, kept = rows[0], rows[1:], self.variance_kept
        else:
            if ends[0] == -ends[1]:
                centre = np.full(lengths(space)[1], ends[0])
            else:
                centre = interpolated(old.mean[None], self.space, space)[0]
            with limited_blas(ranks):
                table, kept = self._covariance[0].on(space)
            table *= self._covariance[1]
        # On a coarser mesh the share moves too, but only as its quadrature does.
        if _values(space) > _values(self.space) and kept < (1 - _LOST_SHARE) * self.variance_kept:
            warn_caller(
                f"the modes keep {kept:.0%} of the variance on this mesh, and "
                f"{self.variance_kept:.0%} on their own, which is too coarse or does not cover "
                "this one. Make the RandomField on the finest mesh, and call on() for the others",
                AccuracyWarning,
            )
        field = type(self).__new__(type(self))
        field._covariance = self._covariance
        field._adopt(space, Expansion(centre, table, old.log), kept)
        return field

    def expand(self, xi: Any) -> np.ndarray:
        """Return the field for ``xi`` of shape ``(size,)``, or a row for each of ``(N, size)``.

        A field is laid out like ``Function(space).x.array``, ghosts included. This does not
        communicate: pass the same ``xi`` on every rank. A result above 16 GiB is refused.
        """
        xi = read_xi(xi, self.size)
        if xi.ndim == 1:
            return self._expansion.expand(xi)
        values = lengths(self.space)[1]
        _check_room(len(xi), values)
        step = max(1, _BLOCK_VALUES // max(values, 1))
        if len(xi) <= step:
            return self._expansion.expand(xi)
        fields = np.empty((len(xi), values))
        for start in range(0, len(xi), step):
            fields[start : start + step] = self._expansion.expand(xi[start : start + step])
        return fields

    def sample(self, count: int, seed: int | np.random.Generator | None = None) -> np.ndarray:
        """Return ``count`` random fields, one to a row. Collective.

        Their ``xi`` is ``default_rng(seed).standard_normal((count, size))``, as rank 0 draws it.
        """
        comm = self.space.mesh.comm
        ranks = Ranks(comm)
        with ranks.together():
            if not isinstance(count, Integral) or count < 0:
                raise ValueError(f"count must be a non-negative integer, not {count!r}")
            is_number = isinstance(seed, Integral) and int(seed) >= 0
            if not (is_number or seed is None or isinstance(seed, np.random.Generator)):
                raise ValueError(
                    f"seed must be a non-negative int or a NumPy Generator, not {seed!r}"
                )
            _check_room(int(count), max(self.size, lengths(self.space)[1]))
        ranks.require_same("count", int(count))
        xi = np.random.default_rng(seed).standard_normal((count, self.size))
        comm.Bcast(xi)
        return self.expand(xi)

    def __repr__(self) -> str:
        kind = "lognormal" if self._expansion.log else "Gaussian"
        return f"RandomField: {kind}, {self.size} modes, {self.variance_kept:.1%} of the variance"

    def _adopt(self, space: fem.FunctionSpace, expansion: Expansion, kept: float) -> None:
        halo = Halo(space)
        halo.update_ghosts(expansion.modes.T)
        halo.update_ghosts(expansion.mean)
        self.space = space
        self.size = len(expansion.modes)
        self.variance_kept = kept
        self._expansion = expansion


def _ranks(space: Any) -> Ranks:
    if not isinstance(space, fem.FunctionSpace):
        raise TypeError(f"space must be a FunctionSpace, not {type(space).__name__}")
    if len(space.component()):
        raise ValueError("space is a part of another space: collapse it first")
    return ranks_of(space.mesh)


def _positive(name: str, value: Any, axes: int = 0, may_be_infinite: bool = False) -> np.ndarray:
    array = np.asarray(value)
    if (
        np.ma.is_masked(value)
        or array.dtype.kind not in "fiu"
        or (array.shape != () and not (axes and array.shape == (axes,)))
    ):
        each = f", or {axes} of them, one for each axis" if axes else ""
        raise ValueError(f"{name} must be a positive number{each}, not {value!r}")
    if not (array > 0).all() or not (may_be_infinite or np.isfinite(array).all()):
        finite = "" if may_be_infinite else " and finite"
        raise ValueError(f"{name} must be positive{finite}, not {value!r}")
    return array.astype(np.float64)


def _values(space: fem.FunctionSpace) -> int:
    return int(space.dofmap.index_map.size_global * space.dofmap.index_map_bs)


def _check_mode_count(modes: Any, space: fem.FunctionSpace) -> None:
    if modes is None:
        return
    if isinstance(modes, bool) or not isinstance(modes, Integral) or int(modes) < 1:
        raise ValueError(f"modes must be a positive integer, not {modes!r:.40}")
    total = _values(space)
    if int(modes) > total:
        raise ValueError(f"modes={modes} is more than the space's {total} values")


def _check_room(count: int, values: int) -> None:
    if 8 * count * values > _MAX_FIELD_BYTES:
        raise ValueError(
            f"{count} fields would take {8 * count * values / 2**30:.0f} GiB, above the limit of "
            f"{_MAX_FIELD_BYTES // 2**30} GiB for one call: draw them in blocks"
        )


def _read_values(values: Any, space: fem.FunctionSpace, name: str) -> np.ndarray:
    """Return the owned entries of a Function or an array."""
    if isinstance(values, fem.Function):
        own = values.function_space
        if own.mesh is not space.mesh or own.ufl_element() != space.ufl_element():
            raise ValueError(f"{name} is a Function in another function space")
        values = values.x.array
    array, (owned, padded) = real_array(values, name), lengths(space)
    if array.shape not in ((owned,), (padded,)):
        raise ValueError(f"{name} has shape {array.shape}, but a field has {padded} values")
    if not np.isfinite(array[:owned]).all():
        raise ValueError(f"{name} must be finite")
    return array[:owned]


def _read_mean(mean: Any, space: fem.FunctionSpace) -> np.ndarray:
    owned, padded = lengths(space)
    if isinstance(mean, fem.Constant):
        mean = mean.value
    if not isinstance(mean, fem.Function) and np.ndim(mean) == 0:
        if np.asarray(mean).dtype.kind not in "fiu" or not np.isfinite(real_array(mean, "mean")):
            raise ValueError(f"mean must be a finite number, an array or a Function, not {mean!r}")
        return np.full(padded, float(mean))
    return np.pad(_read_values(mean, space, "mean").astype(np.float64), (0, padded - owned))


def _read_modes(modes: Any, space: fem.FunctionSpace) -> np.ndarray:
    is_table = isinstance(modes, list | tuple) or getattr(modes, "ndim", 0) == 2
    if not is_table or not len(modes):
        raise ValueError("modes must be a 2-D array or a list, with one mode or more, one to a row")
    owned, padded = lengths(space)
    _read_values(modes[0], space, "mode 0")  # A transposed array would ask for a huge table.
    table = np.zeros((len(modes), padded))
    for index, mode in enumerate(modes):
        table[index, :owned] = _read_values(mode, space, f"mode {index}")
    return table
