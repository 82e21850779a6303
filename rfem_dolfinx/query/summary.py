"""The text of a problem's ``repr``. Its sizes are noted early, so printing is local."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from rfem_dolfinx.kernels.packed_matrix import Panels
from rfem_dolfinx.query.driver import Driver
from rfem_dolfinx.reduced.subspace import Subspace


class Summary:
    """The sizes, the default route, the basis and the sketch if they are built, and the counts."""

    def __init__(self, driver: Driver) -> None:
        """Add up the sizes over the ranks. Collective."""
        layout, topology = driver.full.layout, driver.discretisation.forms.space.mesh.topology
        cells = topology.index_map(topology.dim).size_local
        mine = [cells, layout.owned, _bytes((layout, driver.sketch.built), set())]
        self._driver, self._sizes = driver, layout.ranks.sum(np.array(mine))
        self._route = driver.route("solutions")

    def __str__(self) -> str:
        driver, route, (cells, dofs, memory) = self._driver, self._route, self._sizes
        built, tolerance = driver.sketch.built, route.tolerance
        parts = [f"cells={cells}", f"dofs={dofs}"]
        if driver.discretisation.forms.loads is not None:
            parts.append(f"loads={driver.full.assembler.load_count}")
        if built is not None:
            parts.append(f"basis={type(driver.sketch.plan.basis).__name__}({built.subspace.size})")
            parts.append(f"sketch={built.sketch.describe()}")
        if route.sketch in ("plain", "audited"):
            parts.append(f"max_error={driver.request.max_error}")
        else:
            parts.append(f"rtol={tolerance.aim:g}")
        parts.append(f"route={route.name} ({route.reason})")
        if tolerance.norm != "L2":
            parts.append(f"norm={tolerance.norm}")
        parts += [f"ranks={driver.full.layout.ranks.size}", f"memory={memory / 1e6:.1f} MB"]
        parts += [f"{name}={count}" for name, count in driver.stream.counts.items()]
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
