"""The affine space in which solutions are sought."""

import numpy as np

from rfem_dolfinx.online.panels import Panels, ShortPanels


class Subspace:
    """Solutions ``lift + basis @ r``, over this rank's dofs, ghosts included.

    Attributes:
        lift: The extension of the Dirichlet data, in float64, so that an offset costs no digits.
        basis: Psi, of shape ``(dofs, rho)``, zero on Dirichlet dofs. Float32 for a region sketch.
    """

    def __init__(self, lift: np.ndarray, basis: np.ndarray) -> None:
        """Keep the arrays, and pack a float32 basis."""
        self.lift, self.basis = np.ascontiguousarray(lift), np.ascontiguousarray(basis)
        self._panels = Panels(self.basis.T) if basis.dtype == np.float32 else None
        # One solution takes as long as reading the basis, if that is too large for the cache.
        self._short = ShortPanels(self._panels) if self._panels and basis.nbytes > 2**22 else None

    @property
    def size(self) -> int:
        """The number of basis vectors, rho."""
        return int(self.basis.shape[1])

    def expand(self, coordinates: np.ndarray, out: np.ndarray) -> None:
        """Write the solution for each row of coordinates into ``out``, C-contiguous float64."""
        if self._panels is None:
            np.matmul(coordinates, self.basis.T, out=out)
            out += self.lift
        elif self._short is not None and len(out) == 1:
            self._short.combine(coordinates[0], self.lift, out[0])
        else:
            self._panels.combine(coordinates, self.lift, out)
