"""The affine space in which solutions are sought."""

from functools import cached_property

import numpy as np

from rfem_dolfinx.kernels.packed_matrix import Panels

# A basis with more entries than this does not stay in the cache, and is kept in 16 bits.
_LARGE = 2**20


class Subspace:
    """Solutions ``lift + basis @ r``, over this rank's dofs, ghosts included.

    Attributes:
        lift: The extension of the Dirichlet data, in float64, so that an offset costs no digits.
        size: The number of basis vectors, rho.
    """

    def __init__(self, lift: np.ndarray, basis: np.ndarray, all_dofs: int) -> None:
        """Keep the arrays, and pack a float32 basis. ``all_dofs`` counts those of every rank."""
        self.lift, self.size = np.ascontiguousarray(lift), int(basis.shape[1])
        self._stored: Panels | np.ndarray
        if basis.dtype == np.float32:
            self._stored = Panels(basis.T, short=all_dofs * self.size > _LARGE)
        else:
            self._stored = np.ascontiguousarray(basis)

    @cached_property
    def basis(self) -> np.ndarray:
        """Psi, of shape ``(dofs, rho)``, zero on Dirichlet dofs. Float32 for a region sketch."""
        stored = self._stored
        return np.ascontiguousarray(stored.matrix().T) if isinstance(stored, Panels) else stored

    def expand(self, coordinates: np.ndarray, out: np.ndarray) -> None:
        """Write the solution for each row of coordinates into ``out``, C-contiguous float64."""
        if isinstance(self._stored, Panels):
            self._stored.combine(coordinates, self.lift, out)
        else:
            np.matmul(coordinates, self._stored.T, out=out)
            out += self.lift
