"""The solution's spaces, one or several, as one vector of dofs."""

from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from dolfinx import common, fem

from rfem_dolfinx.forms.halo import Halo
from rfem_dolfinx.forms.spaces import global_blocks, lengths


class JointSpace:
    """Each space's owned dofs, then each one's ghosts, as in DOLFINx's block vectors.

    Attributes:
        spaces: The spaces.
        places: For each, where the entries of its ``Function.x.array`` stand.
        owned: The number of dofs that this rank owns.
        numbering: Each dof's index over all ranks.
        block: The number of components, if all dofs lie in nodes of so many. Else 1.
        halo: The exchange of ghosts.
    """

    def __init__(self, spaces: Sequence[fem.FunctionSpace], wanted: Any = ()) -> None:
        """Number the dofs. ``wanted`` lists global indices that must be among them. Collective."""
        self.spaces, domain = tuple(spaces), spaces[0].mesh
        owned, sizes = np.array([lengths(each) for each in spaces]).T
        counts = np.array(domain.comm.allgather(owned))
        starts = (np.cumsum(counts) - counts.ravel()).reshape(counts.shape)
        self._counts, self._starts = counts, starts
        self.owned, self.places = int(owned.sum()), []
        self.numbering = np.empty(sizes.sum(), dtype=np.int64)
        for part, space in enumerate(spaces):
            ghosts = (
                self.owned + (sizes - owned)[:part].sum() + np.arange(sizes[part] - owned[part])
            )
            self.places.append(np.r_[owned[:part].sum() + np.arange(owned[part]), ghosts])
            size = space.dofmap.index_map_bs
            numbers = (global_blocks(space)[:, None] * size + np.arange(size)).ravel()
            self.numbering[self.places[-1]] = self.from_part(part, numbers)
        self.block = spaces[0].dofmap.bs if len(spaces) == 1 else 1
        nodes = np.asarray(wanted, dtype=np.int64)[:, None] // self.block
        extra = np.setdiff1d(nodes * self.block + np.arange(self.block), self.numbering)
        if len(spaces) == 1 and not domain.comm.allreduce(len(extra)):
            self.halo = Halo(spaces[0])
            return
        self.numbering = np.r_[self.numbering, extra]
        ghosts = self.numbering[self.owned :]
        owners = (np.searchsorted(starts[:, 0], ghosts, "right") - 1).astype(np.int32)
        index_map = common.IndexMap(domain.comm, self.owned, ghosts, owners, 0)
        dofmap = SimpleNamespace(index_map=index_map, index_map_bs=1)
        self.halo = Halo(SimpleNamespace(mesh=domain, dofmap=dofmap))  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.numbering)

    def from_part(self, part: int, numbers: np.ndarray) -> np.ndarray:
        """Return the global indices of some dofs, given those that they have in their own space."""
        firsts = np.cumsum(self._counts[:, part]) - self._counts[:, part]
        owners = np.searchsorted(firsts, numbers, "right") - 1
        return np.asarray(numbers - firsts[owners] + self._starts[owners, part])

    def local(self, numbers: np.ndarray) -> np.ndarray:
        """Return the places of some global indices, or -1 for those that this rank lacks."""
        order = np.argsort(self.numbering)
        found = np.r_[order, -1][np.searchsorted(self.numbering[order], numbers)]
        return np.where(np.r_[self.numbering, -1][found] == numbers, found, -1)

    def pieces(
        self, part: int, space: Any = None
    ) -> Iterator[tuple[fem.FunctionSpace, np.ndarray]]:
        """Yield each space that is not mixed within one, or within a subspace of it. Collective.

        With each come the places of its dofs.
        """
        space = self.spaces[part] if space is None else space
        if space.ufl_element().is_mixed:
            for index in range(space.num_sub_spaces):
                yield from self.pieces(part, space.sub(index))
        elif space.component():
            collapsed, dofs = space.collapse()
            yield collapsed, self.places[part][np.ravel(dofs).astype(np.intp)]
        else:
            yield space, self.places[part]
