"""Groups of ranks that each hold the mesh, and share the samples."""

import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from rfem_dolfinx.forms.compat import geometry_of
from rfem_dolfinx.forms.input_order import numbering
from rfem_dolfinx.forms.orientation import Orientation
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.problem import NonlinearProblem, SketchedProblem
from rfem_dolfinx.query.sampler import Sampler
from rfem_dolfinx.uq.moments import CHUNK, Piece, Total

# Two groups' meshes agree if their marks do to this share: far above rounding, far below a cell.
_SAME_MESH = 1e-9


class Ensemble:
    """All the ranks of a run. A group is those that share one mesh. Construction is collective.

    Attributes:
        mesh: This group's mesh.
        everyone: The ranks of all the groups.
        group: Those of this rank's mesh. Its rank 0 speaks for it.
        index: This group's number.
        size: The number of groups.
    """

    def __init__(self, problem: Any, comm: Any) -> None:
        solution: Any = (
            problem.u if isinstance(problem, SketchedProblem | NonlinearProblem) else None
        )
        while isinstance(solution, list):  # The first load's, and the first block's.
            solution = solution[0]
        own: Any = None if solution is None else solution.function_space.mesh.comm
        self.group = Ranks(own)
        is_comm = isinstance(comm, MPI.Intracomm) and comm != MPI.COMM_NULL
        shares = is_comm and comm.size > 1
        # A mesh's ranks agree first: one that lacks `comm` would never answer the others on it.
        with self.group.together("comm", comm.size if shares else 1):
            if comm is not None and not is_comm:
                raise TypeError(f"comm must be an MPI communicator, not {comm!r}")
        self.everyone = Ranks(comm) if shares else self.group
        with self.everyone.together():
            if solution is None:
                kind = type(problem).__name__
                raise TypeError(
                    f"problem must be a SketchedProblem or NonlinearProblem, not {kind}"
                )
            leader = _leader(own, comm) if shares else 0
        self.mesh = solution.function_space.mesh
        leaders = sorted(set(self.everyone.gather(leader)))
        self.index, self.size = leaders.index(leader), len(leaders)
        if self.size > 1:
            self._require_one_mesh()

    def require_one_problem(self, sampler: Sampler) -> None:
        """Refuse groups whose problems differ in shape."""
        dofs = [space.dofmap.index_map.size_global * space.dofmap.bs for space, _ in sampler.blocks]
        self.everyone.require_same("problem", (dofs, sampler.loads, sampler.outputs))

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add over the groups an array that is the same on each rank of a group."""
        if self.size == 1:
            return values
        return np.asarray(
            self.everyone.sum(values if self.group.rank == 0 else np.zeros_like(values))
        )

    def pieces(self, sampler: Sampler) -> Iterator[Piece] | None:
        """Split the owned dofs of each load in turn into pieces, which can be added over groups.

        Groups may cut the mesh differently, so the pieces are runs of its input order. If there is
        nothing to add, this returns None.
        """
        if self.size == 1:
            return None
        maps = [zlib.crc32(space.dofmap.list.tobytes()) for space, _ in sampler.blocks]
        is_alike = set(self.everyone.gather((self.group.size, *maps))) == {(1, *maps)}
        places, total = np.arange(sampler.layout.owned), sampler.layout.owned
        with self.everyone.together():
            if not is_alike:
                places, total, orientation = solution_places(sampler)
                if orientation is not None:
                    raise ValueError(
                        "the solution has oriented dofs, as in H(div) and H(curl), whose moments "
                        "cannot be added over groups that cut the mesh differently: give each "
                        "rank a whole mesh, or leave out comm"
                    )
        starts = total * np.arange(max(sampler.loads, 1))
        return self._runs((starts[:, None] + places).ravel(), len(starts) * total)

    def _runs(self, places: np.ndarray, total: int) -> Iterator[Piece]:
        order = np.argsort(places)
        starts = range(0, total, CHUNK)
        for start, mine in zip(starts, np.split(order, np.searchsorted(places[order], starts[1:]))):
            add: Total = partial(self._add_run, places[mine] - start, min(CHUNK, total - start))
            yield mine, add

    def _add_run(self, places: np.ndarray, length: int, values: np.ndarray) -> np.ndarray:
        whole = np.zeros((*values.shape[:-1], length))
        whole[..., places] = values
        self.everyone.sum_in_place(whole)
        return whole[..., places]

    def _require_one_mesh(self) -> None:
        mesh = self.mesh
        count = mesh.topology.index_map(mesh.topology.dim).size_local
        midpoints = mesh.geometry.x[geometry_of(mesh)[0][:count]].mean(axis=1)
        weights = 1.0 + cell_places(mesh)  # So that another numbering shows, too.
        mark = self.group.sum(np.array([weights @ midpoints, weights @ np.abs(midpoints)]))
        marks, counts = zip(*self.everyone.gather((mark, self.group.sum(count))))
        spread = np.ptp(marks, axis=0).max()
        if len(set(counts)) > 1 or spread > _SAME_MESH * marks[0][1].max():
            raise ValueError("the ranks of comm must hold the same mesh")


def solution_places(sampler: Sampler) -> tuple[np.ndarray, int, Orientation | None]:
    """Return the input order of the blocks in turn: owned dofs' places, total, and orientation."""
    places, total = np.empty(sampler.length, dtype=np.int64), 0
    orders = [numbering(space) for space, _ in sampler.blocks]
    for order, (_, own) in zip(orders, sampler.blocks):
        places[own] = total + order.index
        total += order.total
    orientation = Orientation.joined([each.orientation or each.total for each in orders])
    return places[: sampler.layout.owned], total, orientation


def cell_places(mesh: Any) -> np.ndarray:
    """Return the place in input order of each owned cell. Collective."""
    space = fem.functionspace(mesh, ("DG", 0))
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    return np.asarray(numbering(space).index[space.dofmap.list[:count, 0]])


def _leader(own: MPI.Comm, comm: MPI.Comm) -> int:
    """Return the rank in ``comm`` of a mesh's first rank. This does not communicate."""
    members, everyone = own.Get_group(), comm.Get_group()
    ranks = members.Translate_ranks(None, everyone)
    for group in (members, everyone):
        group.Free()
    if MPI.UNDEFINED in ranks:
        raise ValueError("comm must hold all the ranks of the mesh, but some are outside it")
    return ranks[0]
