"""Dirichlet data, and what their absence leaves free."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from dolfinx import fem

from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.compat import contains, values_of
from rfem_dolfinx.forms.halo import Halo
from rfem_dolfinx.forms.spaces import lengths
from rfem_dolfinx.forms.variables import Sources
from rfem_dolfinx.parallel.comm import Ranks


@dataclass(frozen=True)
class Dirichlet:
    """The conditions on this rank's dofs, ghosts included.

    Attributes:
        free: Whether each dof is free.
        values: The values that no query changes, and zero elsewhere.
        lifted: The dofs whose values a parameter gives, and those values' places in a row of data.
            None if no condition holds a parameter.
    """

    free: np.ndarray
    values: np.ndarray
    lifted: tuple[np.ndarray, np.ndarray] | None


def read_conditions(
    bcs: Sequence[fem.DirichletBC],
    space: fem.FunctionSpace,
    sources: Sources,
    halo: Halo,
    ranks: Ranks,
) -> Dirichlet:
    """Read the conditions. Where they overlap the last holds, as in ``LinearProblem``."""
    owned, size = lengths(space)
    # For each dof: whether it is held, its value, and the parameter and the entry that give that.
    table = np.zeros((4, size))
    held, values, source, entry = table
    source[:] = -1
    with ranks.together():
        for index, bc in enumerate(bcs):
            if not isinstance(bc, fem.DirichletBC) or not contains(space, bc.function_space):
                raise ValueError(
                    f"bcs[{index}] is not a DirichletBC on the solution's function space"
                )
            dofs, found = bc.dof_indices()[0], sources.find(bc.g)
            held[dofs] = 1.0
            source[dofs] = -1 if found is None else found
            if found is None:
                bc.set(values)
                if not np.isfinite(values[:owned]).all():
                    raise ValueError(f"bcs[{index}] has a value that is NaN or infinite")
            elif found < sources.coefficients:
                raise UnsupportedFormError(
                    f"bcs[{index}] holds the coefficient, but a boundary value cannot be "
                    "differentiated. Give the condition a Constant or a Function of its own, and "
                    "list that in parameters="
                )
            else:
                values[dofs] = 0.0
                _mark_entries(bc, entry)
    own_source, own_entry = source.copy(), entry.copy()
    halo.update_ghosts(table.T)  # The owner of a dof decides.
    if not ranks.any((source >= 0).any()):
        return Dirichlet(held == 0, values, None)
    dofs = np.flatnonzero(source >= 0)
    which = source[dofs].astype(int)
    # A Function's entries are numbered by each rank for itself.
    is_local = np.array([isinstance(each, fem.Function) for each in sources.objects])[which]
    if ranks.any((is_local & (own_source[dofs] != which)).any()):
        raise ValueError("a condition that holds a parameter must list its ghost dofs too")
    entries = np.where(is_local, own_entry[dofs], entry[dofs]).astype(np.intp)
    return Dirichlet(held == 0, values, (dofs, np.array(sources.starts)[which] + entries))


def _mark_entries(bc: fem.DirichletBC, target: np.ndarray) -> None:
    """Write at a condition's dofs which entry of its Function or Constant each one reads."""
    # DOLFINx does not show that map, so the entries hold their own indices for a moment.
    live = values_of(bc.g)
    kept = live.copy()
    try:
        live[:] = np.arange(len(live))
        bc.set(target)
    finally:
        live[:] = kept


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
