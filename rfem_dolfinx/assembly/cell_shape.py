"""How thin a mesh's cells are, as their matrices show it."""

import numpy as np

from rfem_dolfinx.discrete.operator import AffineOperator
from rfem_dolfinx.kernels.dense_cholesky import unpack

# So many cells are sampled for their shape. The thinnest hundredth are slivers, which do no harm.
_SAMPLE, _QUANTILE = 500, 0.99


def cell_anisotropy(terms: AffineOperator, block: int) -> float:
    """Return how much stiffer the cells are in one direction than in another."""
    cells, size = terms.dofs.shape
    rigid = block * (block + 1) // 2
    if not cells or size <= rigid:
        return 1.0
    sample = np.unique(np.random.default_rng(0).integers(cells, size=_SAMPLE))
    parts = np.array([unpack(matrices[sample], size) for matrices in terms.matrices])
    # The terms off a tensor's diagonal are indefinite, and are left out.
    spectra = np.linalg.eigvalsh(parts)
    definite = spectra[..., 0] >= -1e-8 * spectra[..., -1]
    spectra = np.linalg.eigvalsh(np.einsum("tc,tcij->cij", definite, parts))
    spectra = spectra[spectra[:, -1] > 0]
    spreads = spectra[:, -1] / np.maximum(spectra[:, rigid], 1e-16 * spectra[:, -1])
    return float(np.quantile(spreads, _QUANTILE)) if len(spreads) else 1.0
