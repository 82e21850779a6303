"""Recognises a mesh that DOLFINx has refined.

Such a mesh claims an input order, as one from a file does, but the order depends on the number of
ranks, and nothing marks it. So it is known by its numbering: each rank's new nodes come after its
old ones, the children of a cell are consecutive, and they list their vertices in DOLFINx's way.
A file that another program has refined, or that DOLFINx has written, is not numbered so.
An interval with fewer than three new nodes on each rank passes for a file.
"""

import math
from typing import Any

from mpi4py import MPI

import numpy as np

from rfem_dolfinx.forms.compat import geometry_of
from rfem_dolfinx.parallel.comm import Ranks

# So many new nodes in a row are proof. More would only take longer to check.
_PROOF = 12
# The least for an interval or a submesh, where nodes evenly spaced on a line pass for a new one.
_HINT = 3
# How far rounding may move a midpoint.
_LAST_PLACES = 8
# How `uniform_refine`, and then `refine`, list the children of a triangle with corners a, b and c.
# A is the midpoint of the side opposite a.
_TRIANGLE_SPLITS = (
    "aBC bCA cAB ABC",
    "ABc BCa CAb CBA",
    "CcA CAb CcB CBa",
    "CcA CAb Cca",
    "Ccb CcB CBa",
    "Ccb Cca",
)

# Some cells, by their index in the input: the input indices of their nodes, and the nodes' places.
Patch = dict[int, tuple[np.ndarray, np.ndarray]]


def is_refined(mesh: Any, cells: np.ndarray) -> bool:
    """Tell whether a mesh, whose owned cells have these input indices, is refined. Collective."""
    nodes, element = geometry_of(mesh)
    if element.degree > 1:
        return False
    ranks = Ranks(mesh.comm)
    tdim = mesh.topology.dim
    nodes = nodes[: len(cells)]
    names = np.asarray(mesh.geometry.input_global_indices)[nodes]
    lasts = _last_nodes(mesh.comm, cells, names)
    touching = np.isin(names, lasts[:, None] - np.arange(_PROOF + 1)).any(axis=1)
    centres = np.concatenate(ranks.gather(cells[touching]))
    near = np.isin(cells, centres[:, None] + np.arange(-(2**tdim), 2**tdim))
    parts = ranks.gather((cells[near].tolist(), names[near], mesh.geometry.x[nodes[near]]))
    patch = {cell: (name, x) for part in parts for cell, name, x in zip(*part)}
    # Legacy DOLFIN refines in the same way, but then sorts each cell's nodes.
    if tdim > 1 and all((np.diff(name) > 0).all() for name, _ in patch.values()):
        return False
    mine = lasts[ranks.rank :: ranks.size]
    return ranks.any(any(_ends_in_new_nodes(patch, last, tdim) for last in mine))


def has_refined_parent(submesh: Any, count: int) -> bool:
    """Tell whether a submesh of ``count`` owned cells was cut from a refined mesh. Collective.

    It keeps only its parent's node numbers. The last of them are then midpoints of older nodes.
    """
    ranks = Ranks(submesh.comm)
    nodes = geometry_of(submesh)[0][:count]
    names = np.asarray(submesh.geometry.input_global_indices)[nodes]
    lasts = np.unique(np.concatenate(ranks.gather(np.unique(names)[-_HINT:])))[-_HINT:]
    near = np.isin(names, lasts).any(axis=1)
    parts = ranks.gather((names[near], submesh.geometry.x[nodes[near]]))
    names, x = (np.concatenate(part) for part in zip(*parts))
    for node in lasts:
        older = x[(names == node).any(axis=1, keepdims=True) & (names < lasts[0])]
        gaps = np.abs((older[:, None] + older) / 2 - x[names == node][0]).max(axis=2)
        if not (gaps <= _LAST_PLACES * np.spacing(np.abs(x).max())).any():
            return False
    return True


def _last_nodes(comm: Any, cells: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Return the last node of all, and that of each rank if the cells have stayed where made."""
    last = comm.allreduce(int(names.max(initial=0)), MPI.MAX)
    has_stayed = len(cells) == 0 or np.ptp(cells) == len(cells) - 1
    if comm.size == 1 or not comm.allreduce(bool(has_stayed), MPI.LAND):
        return np.array([last])
    highest_rank = np.full(last + 1, -1, dtype=np.int32)
    highest_rank[names] = comm.rank
    comm.Allreduce(MPI.IN_PLACE, highest_rank, MPI.MAX)
    own = np.flatnonzero(highest_rank == comm.rank)
    return np.unique(np.concatenate(comm.allgather(own[-1:])))


def _ends_in_new_nodes(patch: Patch, last: int, tdim: int) -> bool:
    """Tell whether the nodes up to ``last`` were added to an older mesh."""
    corners: set[int] = set()
    first_use = math.inf
    for node in range(last, last - _PROOF, -1):
        around = sorted(cell for cell, (names, _) in patch.items() if node in names)
        if not around:
            return False
        found = None if node in corners else _parents_around(patch, node, around, tdim)
        if found is None or (found & set(range(node, last + 1))):
            # DOLFINx writes nodes in the order of their first use, which new nodes break.
            is_enough = last - node >= (_HINT if tdim == 1 else 1)
            return is_enough and first_use < around[0]
        corners |= found
        first_use = min(first_use, around[0])
    return True


def _parents_around(patch: Patch, node: int, around: list[int], tdim: int) -> set[int] | None:
    """Return the corners of the cells that a node has split, or None if it is not a new node."""
    corners: set[int] = set()
    done = -1
    for cell in around:
        if cell <= done:
            continue
        runs = (
            range(start, start + count)
            for count in range(2**tdim, 1, -1)
            for start in range(cell - count + 1, cell + 1)
        )
        for run in runs:
            found = _parent(patch, run, tdim) if all(each in patch for each in run) else set()
            if found and node not in found:
                corners |= found
                done = run[-1]
                break
        else:
            return None
    return corners


def _parent(patch: Patch, run: range, tdim: int) -> set[int]:
    """Return the corners of the cell that DOLFINx has split into these, if there is one."""
    names = np.array([patch[cell][0] for cell in run])
    x = np.array([patch[cell][1] for cell in run])
    unique, first = np.unique(names, return_index=True)
    if len(unique) > 3**tdim:
        return set()
    points = x.reshape(-1, 3)[first]
    left, right = np.triu_indices(len(points), 1)
    gaps = np.abs(points[:, None] - (points[left] + points[right]) / 2).max(axis=2)
    is_midpoint = gaps.min(axis=1) <= _LAST_PLACES * np.spacing(np.abs(points).max())
    if np.count_nonzero(~is_midpoint) != names.shape[1]:
        return set()
    is_new = np.isin(names, unique[is_midpoint])
    if not _is_listed_by_dolfinx(names, is_new, tdim):
        return set()
    return set(unique[~is_midpoint].tolist())


def _is_listed_by_dolfinx(names: np.ndarray, is_new: np.ndarray, tdim: int) -> bool:
    """Tell whether one cell's children list their nodes as DOLFINx has them do."""
    vertices = names.shape[1]
    if vertices == 2:
        return bool(names[0, 1] == names[1, 0])
    if vertices == 3:
        return any(_follows(names, is_new, split) for split in _TRIANGLE_SPLITS)
    if not (is_new[:, :-1] <= is_new[:, 1:]).all():
        return False
    # Each child of a quadrilateral or a hexahedron ends in its parent's centre.
    return bool((tdim, vertices) == (3, 4) or np.ptp(names[:, -1]) == 0)


def _follows(names: np.ndarray, is_new: np.ndarray, split: str) -> bool:
    letters = split.replace(" ", "")
    return is_new.ravel().tolist() == [letter.isupper() for letter in letters] and len(
        set(zip(letters, names.ravel()))
    ) == len(set(letters))
