"""The affine space in which solutions are sought."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.kernels.packed_matrix import Panels

# A basis with more entries than this does not stay in the cache, and is kept in 16 bits.
_LARGE = 2**20


class Subspace:
    """Solutions ``lift + basis @ r``, over this rank's dofs, ghosts included.

    The basis may end in columns whose coordinates are prescribed: one for each entry of a Constant
    that is a parameter and a boundary value.

    Attributes:
        lift: The extension of the Dirichlet data, in float64, so that an offset costs no digits.
        size: The number of basis vectors with free coordinates, rho.
        width: That number, with the prescribed ones.
        places: Where each of those Constants' entries stands in a query's data.
        reference: Their values in the lift.
    """

    def __init__(
        self,
        lift: np.ndarray,
        basis: np.ndarray,
        all_dofs: int,
        places: Sequence[int] = (),
        reference: Sequence[float] = (),
    ) -> None:
        """Keep the arrays, and pack a float32 basis. ``all_dofs`` counts those of every rank."""
        self.lift, self.width = np.ascontiguousarray(lift), int(basis.shape[1])
        self.places, self.reference = tuple(places), tuple(reference)
        self.size = self.width - len(places)
        self._stored: Panels | np.ndarray
        if basis.dtype == np.float32:
            self._stored = Panels(basis.T, short=all_dofs * self.size > _LARGE and not places)
        else:
            self._stored = np.ascontiguousarray(basis)

    @cached_property
    def basis(self) -> np.ndarray:
        """Psi, of shape ``(dofs, width)``. It is in float32 for a region sketch."""
        stored = self._stored
        return np.ascontiguousarray(stored.matrix().T) if isinstance(stored, Panels) else stored

    def columns(self) -> np.ndarray:
        """Return the basis and then the lift, in float64."""
        return np.column_stack([self.basis, self.lift])

    def prescribed(self, block: Block) -> np.ndarray:
        """Return the prescribed coordinates of each query."""
        return np.asarray(block.constants(self.places) - np.array(self.reference))

    def expand(self, coordinates: np.ndarray, out: np.ndarray) -> None:
        """Write the solution for each row of coordinates into ``out``, which is C-contiguous."""
        if isinstance(self._stored, Panels):
            self._stored.combine(coordinates, self.lift, out)
        else:
            wide = out if out.dtype == np.float64 else None
            np.add(np.matmul(coordinates, self._stored.T, out=wide), self.lift, out=out)
