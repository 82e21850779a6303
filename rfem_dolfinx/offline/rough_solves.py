"""Rough solutions for many loads at the reference field."""

import numpy as np

from rfem_dolfinx.kernels.dense_cholesky import pack
from rfem_dolfinx.offline.nominal_solution import NominalSolution
from rfem_dolfinx.solvers.pcg import Krylov

# A cache line of float32.
_LANES = 16
# Tighter solves give no better basis.
_RTOL = 3e-3
# Past so many iterations, PETSc is quicker.
_BUDGET = 300


def solve_roughly(reference: NominalSolution, loads: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Overwrite columns of unassembled loads with solutions that are good enough for a basis.

    Sixteen at a time, conjugate gradients beats multigrid, which takes one. ``basis`` is their
    coarse space, and is orthonormal in the reference energy.
    """
    system, count = reference.model.system, loads.shape[1]
    if reference.direct or count < _LANES:
        return reference.solve(loads)
    krylov = Krylov(system, basis.astype(np.float32), _LANES, np.float32)
    weights = [np.tile(row.astype(np.float32), (_LANES, 1)) for row in reference.weights]
    systems = np.tile(pack(np.eye(basis.shape[1]), np.zeros(basis.shape[1])), (_LANES, 1))
    zeros = np.zeros((_LANES, len(loads)))
    done = 0
    while done + _LANES <= count:
        part = loads[:, done : done + _LANES]
        with np.errstate(all="ignore"):
            clean = krylov.run(
                weights, part.T, zeros, zeros[0], systems, np.ones(_LANES), _RTOL, _BUDGET
            )[1]
        if not clean.all():
            if reference.model.solver.factorises:
                reference.model.solver.set(reference.values, direct=True)
            break
        part[:] = krylov.solution
        done += _LANES
    reference.solve(loads[:, done:], _RTOL / 3)
    return loads
