"""A field as a sum of modes, such as a Karhunen-Loève expansion."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.fields import real_array
from rfem_dolfinx.kernels.exp import exp


@dataclass(frozen=True)
class Expansion:
    """The field ``mean + xi @ modes``, or its exponential, on this rank's dofs, ghosts included.

    Attributes:
        mean: Shape ``(values,)``.
        modes: Shape ``(size, values)``, C-contiguous float64.
        log: Whether the sum is the field's logarithm.
    """

    mean: np.ndarray
    modes: np.ndarray
    log: bool

    def expand(self, xi: np.ndarray) -> np.ndarray:
        """Return a field for each row of ``xi``."""
        fields = xi @ self.modes
        fields += self.mean
        if not self.log:
            return np.asarray(fields)
        with np.errstate(over="ignore"):
            return np.asarray(exp(fields.ravel()).reshape(fields.shape))

    def slopes(self, field: np.ndarray) -> np.ndarray:
        """Return the derivative of each of a field's values in its own sum of modes."""
        return field if self.log else np.ones(len(field))

    def restricted(self, values: np.ndarray) -> "Expansion":
        """Return the expansion of some of the values alone."""
        return Expansion(self.mean[values], self.modes.take(values, axis=1), self.log)


def read_xi(xi: Any, size: int) -> np.ndarray:
    """Return the user's coordinates, of shape ``(size,)`` or ``(N, size)``, or say what is bad."""
    array = real_array(xi, "xi")
    if array.ndim not in (1, 2) or array.shape[-1] != size:
        raise ValueError(
            f"xi has shape {array.shape}, but the random field has {size} modes: "
            f"pass shape ({size},) or (N, {size})"
        )
    if not np.isfinite(array).all():
        row, mode = np.argwhere(~np.isfinite(np.atleast_2d(array)))[0]
        value = np.atleast_2d(array)[row, mode]
        raise ValueError(f"xi must be finite, but row {row} has {value} for mode {mode}")
    return np.ascontiguousarray(array, dtype=np.float64)
