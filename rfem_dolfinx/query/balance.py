"""The warning for a pure Neumann problem whose sources and fluxes do not add up to zero."""

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.errors import warn_caller
from rfem_dolfinx.solvers.full_model import FullModel

# Quadrature and a polygonal boundary unbalance a sound load by less than this share.
_IMBALANCE = 0.01


class LoadBalance:
    """Warns once. The solvers take the excess out of the load in any case."""

    def __init__(self, full: FullModel) -> None:
        self._full, self._settled = full, full.system.mean is None

    def check(self, block: Block, name: str = "") -> None:
        """Look at the loads of some queries, unless there is nothing more to say. Collective."""
        if self._settled:
            return
        full, system = self._full, self._full.system
        for first in range(0, len(block), full.chunk):
            part = block.take(slice(first, first + full.chunk))
            weights = system.admissible.check(part.data, part.numbers, system.ranks)
            sides = full.unbalanced_sides(part, weights)
            columns = np.array(sides.reshape(len(sides) * sides.shape[1], -1).T, order="C")
            system.add_to_owners(columns)
            own = columns[: system.owned]
            net, gross = system.ranks.sum(np.array([own.sum(axis=0), np.abs(own).sum(axis=0)]))
            for at in np.flatnonzero(np.abs(net) > _IMBALANCE * gross)[:1]:
                field, load = divmod(at, full.load_count)
                which = "the load" if full.loads is None else f"load {load}"
                where = f" for {name or f'field {part.numbers[field]}'}" * full.loads_change
                warn_caller(
                    f"{which} of this pure Neumann problem is out of balance by "
                    f"{abs(net[at]) / gross[at]:.1%}{where}: its sources and fluxes add up to "
                    f"{net[at]:.3g}. That excess is taken out evenly over the domain",
                    UserWarning,
                )
                self._settled = True
                return
        self._settled = not full.loads_change
