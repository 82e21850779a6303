"""The text of a problem's ``repr``, made once so that printing it is not collective."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from rfem_dolfinx.forms.discretise import Discretisation
from rfem_dolfinx.kernels.packed_matrix import Panels
from rfem_dolfinx.offline.build import OfflineOptions
from rfem_dolfinx.options import RegionSketch, RowSampling
from rfem_dolfinx.reduced.sketches.galerkin import RowSampler
from rfem_dolfinx.reduced.solver import ReducedSolver
from rfem_dolfinx.reduced.subspace import Subspace


def summarise(full: Discretisation, plan: OfflineOptions, reduced: ReducedSolver) -> str:
    """Return the sizes, the basis, the sketch and the memory, over all ranks."""
    system = full.system
    mine = [len(full.cells.index), system.owned, _bytes((system, reduced), set())]
    cells, dofs, memory = system.ranks.sum(np.array(mine))
    sketch = "ExactProjection()"
    if isinstance(plan.sketch, RegionSketch):
        sketch = f"RegionSketch({reduced.means.regions})"
    elif isinstance(plan.sketch, RowSampling) and isinstance(reduced.sketch, RowSampler):
        sketch = f"RowSampling({reduced.sketch.samples}, scores={plan.sketch.scores!r})"
    return (
        f"SketchedProblem(cells={cells}, dofs={dofs}, "
        f"basis={type(plan.basis).__name__}({reduced.subspace.size}), sketch={sketch}, "
        f"ranks={system.ranks.size}, memory={memory / 1e6:.1f} MB)"
    )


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
