"""Reads ``constraints=``: which dofs take their values from which others."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.compat import contains
from rfem_dolfinx.forms.joint_space import JointSpace
from rfem_dolfinx.forms.naming import element_name
from rfem_dolfinx.forms.spaces import global_blocks
from rfem_dolfinx.options import Periodic
from rfem_dolfinx.parallel.comm import Ranks

# A dof is at a point if it is nearer than this share of the shortest way between two dofs there.
# That forgives the rounding of a mesh file with six digits, and nothing that was meshed otherwise.
_NEAR = 1e-3


def read_ties(
    constraints: Sequence[Any], joint: JointSpace, free: np.ndarray, ranks: Ranks
) -> tuple[np.ndarray, ...]:
    """Return ``tied, partners, factors``, in global indices, the same on every rank. Collective.

    A tied dof is the sum of its partners times their factors. No partner is tied, and no dof with a
    Dirichlet condition.
    """
    ranks.require_same("constraints", [type(each).__name__ for each in constraints])
    pairs, sums = [np.empty((2, 0), dtype=np.int64)], []
    for index, each in enumerate(constraints):
        name = f"constraints[{index}]"
        if isinstance(each, Periodic):
            pairs += _pairs(each, name, joint, ranks)
        else:
            sums.append(_sums(each, name, joint, free, ranks))
    sums.append(_equalities(np.hstack(pairs), joint, free, ranks))
    tied = np.concatenate([np.unique(each[0]) for each in sums])
    if len(np.unique(tied)) < len(tied):
        raise ValueError("a MultiPointConstraint ties a dof that another constraint ties too")
    ties = tuple(map(np.concatenate, zip(*sums)))
    if np.isin(ties[1][ties[2] != 0], tied).any():
        raise ValueError("a master of a MultiPointConstraint is itself tied to another dof")
    return ties


def spread_of(ties: tuple[np.ndarray, ...], joint: JointSpace) -> sparse.csr_array:
    """Return the P of ``u = P u`` on this rank's dofs, which include their partners."""
    rows, columns = joint.local(ties[0]), joint.local(ties[1])
    mine, size = rows >= 0, len(joint)
    others = sparse.diags_array(1.0 * ~np.isin(np.arange(size), rows))
    links = sparse.coo_array((ties[2][mine], (rows[mine], columns[mine])), (size, size))
    spread = sparse.csr_array(others + links)
    spread.eliminate_zeros()
    return spread


def _equalities(
    pairs: np.ndarray, joint: JointSpace, free: np.ndarray, ranks: Ranks
) -> tuple[np.ndarray, ...]:
    """Tie all the dofs along a chain of pairs to one that is held, or else to the chain's end."""
    dofs, edges = np.unique(pairs, return_inverse=True)
    starts, ends = edges.reshape(2, pairs.shape[1])
    held = ranks.sum(1 * np.isin(dofs, joint.numbering[~free])) > 0
    graph = sparse.coo_array((np.ones(len(starts)), (starts, ends)), (len(dofs) + 1,) * 2)
    groups = sparse.csgraph.connected_components(graph, directed=False)[1][:-1]
    order = np.lexsort((np.isin(np.arange(len(dofs)), starts), ~held, groups))
    leaders = dofs[order[np.unique(groups[order], return_index=True)[1]]][groups]
    tied = ~held & (leaders != dofs)
    return dofs[tied], leaders[tied], np.ones(tied.sum())


def _sums(
    mpc: Any, name: str, joint: JointSpace, free: np.ndarray, ranks: Ranks
) -> tuple[np.ndarray, ...]:
    """Read the slaves, masters and coefficients of a ``dolfinx_mpc.MultiPointConstraint``."""
    with ranks.together():
        if not hasattr(mpc, "finalized"):
            raise TypeError(
                f"{name} must be a Periodic or a dolfinx_mpc.MultiPointConstraint, "
                f"not a {type(mpc).__name__}"
            )
        if not mpc.finalized:
            raise ValueError(f"{name} is not finalised: call its finalize()")
        # Its space is a copy of the user's, with more ghosts.
        own, (factors, starts) = mpc.function_space, mpc.coefficients()
        parts = [
            part
            for part, each in enumerate(joint.spaces)
            if each.mesh is own.mesh and each.ufl_element() == own.ufl_element()
        ]
        if len(parts) != 1 or factors.dtype != np.float64:
            raise ValueError(
                f"{name} must be real, and on the solution's function space. If that is in blocks, "
                "no other block may have the same element"
            )
    places, size = joint.places[parts[0]], own.dofmap.index_map_bs
    slaves = mpc.slaves[: mpc.num_local_slaves]
    slaves = slaves[free[places[slaves]]]
    of_entry = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    kept = np.isin(of_entry, slaves)
    # Each slave is also its own master, with a factor of zero, since it may have no other.
    tied, masters = np.r_[of_entry[kept], slaves], np.r_[mpc.masters.array[kept], slaves]
    numbers = joint.from_part(parts[0], global_blocks(own)[masters // size] * size + masters % size)
    mine = joint.numbering[places[tied]], numbers, np.r_[factors[kept], np.zeros(len(slaves))]
    return tuple(map(np.concatenate, zip(*ranks.gather(mine))))


def _pairs(periodic: Periodic, name: str, joint: JointSpace, ranks: Ranks) -> list[np.ndarray]:
    """Return arrays of shape ``(2, k)``: dofs, and those whose values they take."""
    parts = [i for i, each in enumerate(joint.spaces) if contains(each, periodic.V)]
    if ranks.any(not parts):
        raise ValueError(f"{name} is not on the solution's function space, or a subspace of it")
    found = []
    for space, places in joint.pieces(parts[0], periodic.V):
        element = space.ufl_element()
        if element.is_real or (element.discontinuous and periodic.V.ufl_element().is_mixed):
            continue  # Such a part, as a multiplier or a pressure, need not be continuous.
        if element.discontinuous or not space.element.interpolation_ident:
            raise UnsupportedFormError(
                f"{name} ties values at points of a continuous function, but its space has the "
                f"element {element_name(element)}"
            )
        owned = space.dofmap.index_map.size_local
        numbers = joint.numbering[places].reshape(-1, space.dofmap.bs)[:owned]
        points = space.tabulate_dof_coordinates()[:owned]
        with ranks.together():
            marked, images = _images(periodic, points, name)
        gathered = ranks.gather((numbers[marked], points[marked], images))
        tied, origins, images = map(np.concatenate, zip(*gathered))
        if not len(tied):
            raise ValueError(f"{name} ties nothing: its `where` holds at no dof")
        distances, nearest = scipy.spatial.KDTree(points).query(images, k=2)
        best = np.sort(np.hstack(ranks.gather(distances)), axis=1)
        if len(lone := np.flatnonzero(~(best[:, 0] <= _NEAR * best[:, 1]))):
            at, image = (_position(each[lone[0]], space) for each in (origins, images))
            raise ValueError(
                f"the dof at {at} has no partner under {name}: there is no dof at {image}. "
                "The mesh must match on the two sides"
            )
        partners, mine = np.zeros_like(tied), distances[:, 0] == best[:, 0]
        partners[mine] = numbers[nearest[mine, 0]]
        found.append(np.array([tied.ravel(), ranks.sum(partners).ravel()]))
    if not found:
        raise ValueError(f"{name} ties nothing: its space has no continuous part")
    return found


def _images(periodic: Periodic, points: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return which points are marked, and where those are mapped to."""
    marked = np.asarray(periodic.where(points.T.copy()))
    if marked.shape != (len(points),) or marked.dtype != bool:
        raise ValueError(
            f"the `where` of {name} must return a bool for each of k points, but for shape "
            f"{points.T.shape} it returned {marked.dtype} of shape {marked.shape}"
        )
    given = points[marked].T.copy()
    images = np.asarray(periodic.mapping(given), dtype=np.float64)
    if images.ndim != 2 or len(images) > 3 or images.shape[1] != given.shape[1]:
        raise ValueError(
            f"the `mapping` of {name} must return points of shape (3, k), but for shape "
            f"{given.shape} it returned shape {images.shape}"
        )
    if not np.isfinite(images).all():
        raise ValueError(f"the `mapping` of {name} returned a point that is not finite")
    return marked, np.pad(images, ((0, 3 - len(images)), (0, 0))).T


def _position(point: np.ndarray, space: Any) -> str:
    return f"({', '.join(f'{x:g}' for x in point[: space.mesh.geometry.dim].round(12) + 0.0)})"
