"""The limit that memory sets: reading the fields and writing the solutions, and nothing else."""

import numba
import numpy as np


@numba.njit(cache=True, fastmath=True)
def read_and_write(fields: np.ndarray, out: np.ndarray) -> None:
    """Fill each row of `out` with the sum of its field.

    Four fields are read at a time, since one stream does not keep the memory busy.
    """
    whole = len(fields) - len(fields) % 4
    for k in range(0, whole, 4):
        a = b = c = d = 0.0
        for cell in range(fields.shape[1]):
            a += fields[k, cell]
            b += fields[k + 1, cell]
            c += fields[k + 2, cell]
            d += fields[k + 3, cell]
        for dof in range(out.shape[1]):
            out[k, dof], out[k + 1, dof], out[k + 2, dof], out[k + 3, dof] = a, b, c, d
    for k in range(whole, len(fields)):
        out[k] = fields[k].sum()
