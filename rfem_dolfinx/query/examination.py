"""The checks of a new problem at its reference field."""

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms import verify
from rfem_dolfinx.forms.discretise import Discretisation
from rfem_dolfinx.forms.full_problem import FullProblem
from rfem_dolfinx.forms.naming import quote
from rfem_dolfinx.full.model import FullModel
from rfem_dolfinx.linalg import products
from rfem_dolfinx.linalg.select import Method

# A mode whose energy is below this share of its diagonal's has none, to rounding.
_NO_ENERGY = 1e-15
# Inverse iteration needs only the direction of its step.
_ROUGH = 1e-2


def examine(model: Discretisation, full: FullModel, row: np.ndarray, method: Method) -> None:
    """Refuse a problem that is not what its arrays say, or is singular, at a row. Collective."""
    verify.verify(model, row)
    pattern, layout = full.assembler.pattern, full.layout
    systems = full.assembler.at(Block.of(row[None]))
    values = products.column_of(pattern, systems, 0)
    verify.check_rigid_motions(model, values)
    # One step of inverse iteration finds a mode of no energy, if there is one.
    diagonal = values[pattern.diagonal, 0]
    noise = np.random.default_rng(layout.ranks.rank).standard_normal((1, 1, pattern.size))
    mode = np.zeros_like(noise)
    factor = full.solvers.factor(method, systems, False)
    failed = factor.solve((1 + noise) * np.sqrt(np.abs(diagonal)), mode, _ROUGH).reasons
    with np.errstate(all="ignore"):
        energy = products.subtract_products(pattern, values, mode[0], np.zeros_like(mode[0]))[0, 0]
        energy, own = layout.ranks.sum(np.array([energy, np.square(mode[0, 0]) @ diagonal]))
    if failed or not energy >= _NO_ENERGY * own:
        raise singular(model)


def is_regular(full: FullModel, row: np.ndarray, method: Method) -> bool:
    """Tell whether any form can be solved for a random load, at a row. Collective."""
    if method == "petsc":  # The user's own iteration may not suit such a load. Queries will tell.
        return True
    layout, systems = full.layout, full.assembler.at(Block.of(row[None]))
    noise = np.random.default_rng(layout.ranks.rank).standard_normal((1, 1, len(layout.free)))
    factor = full.solvers.factor(method, systems, False)
    outcome = factor.solve((1 + noise) * layout.mass, np.zeros_like(noise), _ROUGH)
    return bool(outcome.errors[0] <= _ROUGH)


def singular(model: FullProblem) -> UnsupportedFormError:
    """Return the error for a problem that has no one solution at its reference."""
    return UnsupportedFormError(
        f"the operator a = {quote(model.forms.a, model.sources)} is singular at the reference "
        "field, or is not finite there, so the solution is not unique. Every connected part of the "
        "mesh needs a term that covers it, and a boundary condition that stops its constants and "
        "rigid motions"
    )
