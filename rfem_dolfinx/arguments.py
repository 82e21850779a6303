"""Checks the constructor's arguments, and puts them in one shape."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from dolfinx import fem

from rfem_dolfinx.forms.discretise import Discretisation, Forms
from rfem_dolfinx.forms.spaces import ranks_of
from rfem_dolfinx.forms.validate import solution_space
from rfem_dolfinx.offline.build import OfflineOptions
from rfem_dolfinx.offline.nominal_field import choose_reference
from rfem_dolfinx.options import Basis, EnrichedBasis, RegionSketch, Sketch


def read_forms(a: Any, L: Any, coefficient: Any, bcs: Any, outputs: Any) -> Forms:
    """Return the user's forms, or say why they are not supported."""
    space = solution_space(a, L, coefficient)
    return Forms(a, L, coefficient, _as_tuple(bcs), _as_tuple(outputs), space)


def solution_function(forms: Forms, u: Any) -> fem.Function:
    """Return the user's function for the solution, or a new one."""
    suits = isinstance(u, fem.Function) and u.function_space == forms.space
    with ranks_of(forms.space.mesh).together():
        if u is not None and not (suits and u.dtype == np.float64):
            raise ValueError("u must be a real Function in the trial space of a")
    return fem.Function(forms.space, name="u") if u is None else u


def check_choices(forms: Forms, basis: Any, sketch: Any) -> tuple[Basis, Sketch]:
    """Return the basis and the sketch, with the defaults filled in."""
    ranks = ranks_of(forms.space.mesh)
    with ranks.together():
        _check_types(basis, sketch)
    basis, sketch = basis or EnrichedBasis(), sketch or RegionSketch()
    ranks.require_same("basis", basis)
    ranks.require_same(
        "sketch", "tags" if hasattr(getattr(sketch, "regions", 0), "dim") else sketch
    )
    return basis, sketch


def _check_types(basis: Any, sketch: Any) -> None:
    if not isinstance(basis, Basis | None):
        raise TypeError(f"basis must be EnrichedBasis(...) or LaplacianBasis(...), not {basis!r}")
    if not isinstance(sketch, Sketch | None):
        raise TypeError(
            "sketch must be RegionSketch(...), RowSampling(...) or ExactProjection(), "
            f"not {sketch!r}"
        )


def make_plan(
    model: Discretisation, basis: Basis, sketch: Sketch, reference: Any, training: Any, seed: Any
) -> OfflineOptions:
    """Return the plan of the offline stage. Collective."""
    reader, ranks = model.reader, model.system.ranks
    with ranks.together():
        if isinstance(seed, np.random.Generator):
            seed = seed.integers(2**63)
        if seed is not None and not (isinstance(seed, Integral) and int(seed) >= 0):
            raise ValueError(f"seed must be a non-negative int or a NumPy Generator, not {seed!r}")
    ranks.require_same("choice of reference and training", (reference is None, training is None))
    seed = ranks.gather(None if seed is None else int(seed))[0]
    if training is not None and ranks.any(not hasattr(training, "shape")):
        # They are read more than once, which a generator does not allow.
        blocks = [
            block[:, : reader.owned] for _, block in reader.blocks(training, "training field")
        ]
        training = np.vstack([np.empty((0, reader.owned)), *blocks])
    return OfflineOptions(
        basis, sketch, choose_reference(model, reference, training), training, seed
    )


def _as_tuple(items: Any) -> tuple[Any, ...]:
    if items is None:
        return ()
    return (
        tuple(items)
        if isinstance(items, Iterable) and not hasattr(items, "ufl_shape")
        else (items,)
    )
