"""Dirichlet data, and what their absence leaves free."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from dolfinx import fem

from rfem_dolfinx.forms.compat import bc_belongs_to
from rfem_dolfinx.forms.spaces import lengths


def dirichlet_data(
    bcs: Sequence[fem.DirichletBC], space: fem.FunctionSpace
) -> tuple[np.ndarray, np.ndarray]:
    """Return this rank's view of which dofs are free, and the values of the others.

    Where conditions overlap the last one holds, as in ``LinearProblem``.
    """
    size = lengths(space)[1]
    free, values = np.ones(size, dtype=bool), np.zeros(size)
    for index, bc in enumerate(bcs):
        if not isinstance(bc, fem.DirichletBC) or not bc_belongs_to(bc, space):
            raise ValueError(f"bcs[{index}] is not a DirichletBC on the solution's function space")
        free[bc.dof_indices()[0]] = False
        bc.set(values)
        if not np.isfinite(values[: lengths(space)[0]]).all():
            raise ValueError(f"bcs[{index}] has a value that is NaN or infinite")
    return free, values


def rigid_motions(space: fem.FunctionSpace) -> np.ndarray:
    """Return, as columns, the constants, and the rotations too for a displacement."""
    block, dimension = space.dofmap.bs, space.mesh.geometry.dim
    motions = list(np.eye(block)[:, None, :].repeat(lengths(space)[1] // block, axis=1))
    if block == dimension > 1:
        points = space.tabulate_dof_coordinates()
        comm = space.mesh.comm
        points = points - comm.allreduce(points.sum(axis=0)) / comm.allreduce(len(points))
        for i, j in combinations(range(block), 2):
            motion = np.zeros((len(points), block))
            motion[:, i], motion[:, j] = -points[:, j], points[:, i]
            motions.append(motion)
    return np.array([motion.ravel() for motion in motions]).T.copy()
