"""The warning for a pure Neumann problem whose sources and fluxes do not add up to zero."""

import numpy as np

from rfem_dolfinx.assembly.any_form import FormAssembler
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.errors import warn_caller
from rfem_dolfinx.full.model import FullModel

# Quadrature and a polygonal boundary unbalance a sound load by less than this share.
_IMBALANCE = 0.01


class LoadBalance:
    """Warns once. The solvers take the excess out of the load in any case."""

    def __init__(self, full: FullModel, has_loads: bool) -> None:
        self._full, self._has_loads, layout = full, has_loads, full.layout
        # Where some dofs are held, their values have a part in the balance.
        self._settled = layout.null is None or layout.ranks.any(not layout.free.all())

    def check(self, block: Block, name: str = "") -> None:
        """Look at the loads of some queries, unless there is nothing more to say. Collective."""
        if self._settled:
            return
        full, assembler, layout = self._full, self._full.assembler, self._full.layout
        assert layout.null is not None
        if isinstance(assembler, FormAssembler):
            assembler = assembler.unconstrained()
        motions = layout.null.vectors[: layout.owned].T
        for first in range(0, len(block), full.chunk):
            part = block.take(slice(first, first + full.chunk))
            sides = assembler.at(full.at_rest(part)).loads()
            columns = np.array(
                sides.reshape(len(sides) * sides.shape[1], sides.shape[2]).T, order="C"
            )
            layout.add_to_owners(columns)
            own = columns[: layout.owned]
            sums = np.array([motions @ own, np.abs(motions) @ np.abs(own)])
            net, gross = layout.ranks.sum(sums).mT.reshape(2, -1)
            for at in np.flatnonzero(np.abs(net) > _IMBALANCE * gross)[:1]:
                field, load = divmod(at // len(motions), assembler.load_count)
                which = f"load {load}" if self._has_loads else "the load"
                where = f" for {name or f'field {part.numbers[field]}'}" * assembler.loads_change
                warn_caller(
                    f"{which} of this pure Neumann problem is out of balance by "
                    f"{abs(net[at]) / gross[at]:.1%}{where}: its sources and fluxes add up to "
                    f"{net[at]:.3g}. That excess is taken out evenly over the domain",
                    UserWarning,
                )
                self._settled = True
                return
        self._settled = not assembler.loads_change
