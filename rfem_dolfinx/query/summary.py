"""The text of a problem's ``repr``. Its sizes are noted early, so printing is local."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from rfem_dolfinx.kernels.packed_matrix import Panels
from rfem_dolfinx.query.driver import QueryDriver
from rfem_dolfinx.reduced.subspace import Subspace


class Summary:
    """The sizes, the accuracy, the basis and the sketch if they are built, and the counts."""

    def __init__(self, driver: QueryDriver) -> None:
        """Add up the sizes over the ranks. Collective."""
        system, built = driver.routes.model.system, driver.routes.built
        mine = [len(system.volumes), system.owned, _bytes((system, built), set())]
        self._driver, self._sizes = driver, system.ranks.sum(np.array(mine))

    def __str__(self) -> str:
        driver, routes, (cells, dofs, memory) = self._driver, self._driver.routes, self._sizes
        parts = [f"cells={cells}", f"dofs={dofs}"]
        if routes.full.loads is not None:
            parts.append(f"loads={routes.full.load_count}")
        if routes.built is not None:
            parts.append(f"basis={type(routes.plan.basis).__name__}({routes.built.subspace.size})")
            parts.append(f"sketch={routes.built.sketch.describe()}")
        parts.append(f"rtol={driver.rtol:g}" if driver.rtol else f"max_error={driver.max_error}")
        parts += [f"ranks={routes.model.system.ranks.size}", f"memory={memory / 1e6:.1f} MB"]
        parts += [f"{route}={count}" for route, count in driver.stream.counts.items()]
        return f"SketchedProblem({', '.join(parts)})"


def _bytes(thing: Any, seen: set[int]) -> int:
    """Add up the arrays that an object holds, each once."""
    if id(thing) in seen:
        return 0
    seen.add(id(thing))
    if isinstance(thing, np.ndarray):
        return thing.nbytes
    if is_dataclass(thing):
        return sum(_bytes(getattr(thing, field.name), seen) for field in fields(thing))
    if isinstance(thing, Subspace | Panels):
        return sum(_bytes(each, seen) for each in vars(thing).values())
    return sum(_bytes(each, seen) for each in thing) if isinstance(thing, tuple) else 0
