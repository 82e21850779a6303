"""Each cell's product of every state with every adjoint, which is what a Jacobian is made of."""

import numpy as np

from rfem_dolfinx.kernels.simd import kernel

# The cells whose values are gathered at once: a few dozen vectors of them stay in the cache.
_TILE = 256
STORE, ADD, SCATTER = 0, 1, 2


@kernel
def pair_products(
    dofs: np.ndarray,
    matrices: np.ndarray,
    states: np.ndarray,
    adjoints: np.ndarray,
    places: np.ndarray,
    factors: np.ndarray,
    mode: int,
    out: np.ndarray,
) -> None:
    """Put ``factors[c, s] * adjoints[j] @ K_c @ states[i]`` in ``out[i, j, places[c, s]]``.

    Args:
        dofs: Shape ``(cells, nd)``.
        matrices: The packed K_c.
        states: A row for each i.
        adjoints: A row for each j.
        places: Shape ``(cells, s)``.
        factors: The same shape.
        mode: `SCATTER`, which adds. If ``places[c]`` is just c, `STORE` and `ADD` are faster.
        out: C-contiguous.
    """
    cells, nd = dofs.shape
    left, forces = np.empty((len(adjoints), nd, _TILE)), np.empty((nd, _TILE))
    local, sums = np.empty((nd, _TILE)), np.empty(_TILE)
    entries = np.empty((matrices.shape[1], _TILE))
    for first in range(0, cells, _TILE):
        count = min(_TILE, cells - first)
        for c in range(count):
            factor = 1.0 if mode == SCATTER else factors[first + c, 0]
            for e in range(len(entries)):
                entry = matrices[first + c, e]
                entries[e, c] = factor * entry if entry != 0.0 else 0.0
        for j in range(len(adjoints)):
            _gather(adjoints[j], dofs[first : first + count], left[j])
        for i in range(len(states)):
            _gather(states[i], dofs[first : first + count], local)
            forces[:] = 0.0
            for a in range(nd):
                for b in range(nd):
                    high = max(a, b)
                    _add(entries[high * (high + 1) // 2 + min(a, b)], local[b], forces[a, :count])
            for j in range(len(adjoints)):
                target = sums[:count] if mode == SCATTER else out[i, j, first : first + count]
                if mode != ADD:
                    target[:] = 0.0
                for a in range(nd):
                    _add(forces[a], left[j, a], target)
                if mode == SCATTER:
                    row = out[i, j]
                    for c in range(count):
                        if sums[c] != 0.0:
                            for s in range(places.shape[1]):
                                place = np.uint32(places[first + c, s])
                                row[place] += factors[first + c, s] * sums[c]


@kernel
def _gather(vector: np.ndarray, dofs: np.ndarray, out: np.ndarray) -> None:
    for c in range(len(dofs)):
        for a in range(dofs.shape[1]):
            out[a, c] = vector[np.uint32(dofs[c, a])]


@kernel
def _add(x: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    for c in range(len(out)):
        out[c] += x[c] * y[c]
