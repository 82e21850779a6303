"""Where only Constants change: the few fixed patterns of which every weight is a sum."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from rfem_dolfinx.discrete.admissibility import Admissible
from rfem_dolfinx.discrete.expressions import (
    QUADRATURES,
    UNIT,
    Formula,
    is_uniform,
    leaves_in,
    product,
)
from rfem_dolfinx.discrete.leaves import Leaves
from rfem_dolfinx.discrete.operator import add_product
from rfem_dolfinx.discrete.pencils import CellPencils
from rfem_dolfinx.discrete.system import FullSystem
from rfem_dolfinx.discrete.weights import Weights
from rfem_dolfinx.forms.discretise import Discretisation

# Past this many patterns, the sum costs a query as much as the region sketch does.
_MOST_PATTERNS = 256
# Cells whose fixed data agree to this many bits are of one kind. The rest is rounding.
_BITS = 40


@dataclass(frozen=True)
class AffineTerms:
    """The weights as a sum of patterns, each times theta: the weight of one cell in one term.

    Attributes:
        witnesses: The weights on one cell of each kind. The same on every rank.
        kind: The witness of each of this rank's cells.
        picks: Shape ``(2, Q)``: the term and the witness of each entry of theta.
        patterns: Shape ``(Q, witnesses)``.
    """

    witnesses: Admissible
    kind: np.ndarray
    picks: np.ndarray
    patterns: np.ndarray

    def residuals(self, system: FullSystem, tests: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return each pattern's part of ``tests.T @ (load - A @ columns)``, over all ranks.

        The load counts with the last column, which is the lift.
        """
        terms, columns = system.terms, np.ascontiguousarray(columns)
        parts = np.zeros((len(self.patterns), tests.shape[1], columns.shape[1]))
        for part, term, pattern in zip(parts, self.picks[0], self.patterns):
            weights = pattern[self.kind]
            if term < len(terms.matrices):
                cells, forces = np.flatnonzero(weights), np.zeros_like(columns)
                matrices, dofs = terms.matrices[term][cells], terms.dofs[cells]
                add_product(dofs, matrices, weights[cells], columns, forces)
                touched = np.unique(dofs)
                part[:] = -tests[touched].T @ forces[touched]
            else:
                vectors = terms.loads[term - len(terms.matrices)] * weights[:, None]
                part[:, -1] = np.bincount(terms.dofs.ravel(), vectors.ravel(), len(tests)) @ tests
        return np.asarray(system.ranks.sum(parts))


def only_constants_change(model: Discretisation) -> bool:
    """Tell whether the coefficient and all the parameters are Constants."""
    variables = model.variables
    every = (variables.coefficient, *variables.parameters)
    return all(each.reader.shape is not None for each in every)


def affine_terms(model: Discretisation) -> AffineTerms | None:
    """Return the weights as a short sum, or None if they are not one. Collective."""
    if not only_constants_change(model):
        return None
    witnesses, kind = _witnesses(model.system, None)
    if (pencils := model.system.admissible.pencils) is not None:
        witnesses = replace(witnesses, finer=_witnesses(model.system, pencils)[0])
    ranks = model.system.ranks
    # One rank decides: rounding could break a tie between pivots differently on another.
    found = ranks.gather(_patterns(witnesses) if ranks.rank == 0 else None)[0]
    return None if found is None else AffineTerms(witnesses, kind, *found)


def _witnesses(system: FullSystem, pencils: CellPencils | None) -> tuple[Admissible, np.ndarray]:
    """Return one cell of each kind, and each cell's kind. Any ``pencils`` tell cells apart too."""
    admissible, ranks = system.admissible, system.ranks
    leaves = admissible.weights.leaves
    parts = [
        admissible.support,
        *(np.broadcast_to(f, (len(f), leaves.cells)) for f in leaves.fixed),
    ]
    traits = np.vstack(parts, dtype=np.float64).T
    count, traits = traits.shape[1], np.hstack([traits, *(pencils.matrices if pencils else ())])
    midpoints = np.zeros((len(traits), 0)) if admissible.midpoints is None else admissible.midpoints
    first, local = _distinct(traits)
    mine = np.column_stack([traits[first], first, midpoints[first]])
    every, width = ranks.stack_rows(mine, everywhere=True), traits.shape[1]
    assert every is not None
    kept, among = _distinct(every[:, :width])
    start = sum(ranks.gather(len(mine))[: ranks.rank])
    support, *fixed = np.split(every[kept, :count].T, np.cumsum([len(p) for p in parts])[:-1])
    few = Leaves(
        len(kept),
        0,
        leaves.length,
        constants=leaves.constants,
        fixed=tuple(map(np.ascontiguousarray, fixed)),
        names=leaves.names,
    )
    if pencils is not None:
        stacked = (ranks.stack_rows(each[first], everywhere=True) for each in pencils.matrices)
        pencils = replace(pencils, matrices=tuple(np.asarray(each)[kept] for each in stacked))
    witnesses = replace(
        admissible,
        pencils=pencils,
        weights=Weights(admissible.weights.formulas, few),
        support=np.ascontiguousarray(support > 0),
        midpoints=every[kept, width + 1 :],
        place="" if ranks.size == 1 else " of its rank",
        labels=every[kept, width].astype(int),
    )
    return witnesses, among[start + local]


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row of each kind, and each row's kind."""
    mantissas, exponents = np.frexp(rows)
    rounded = np.ascontiguousarray(np.ldexp(np.rint(mantissas * 2.0**_BITS), exponents) + 0.0)
    keys = rounded.view(np.dtype((np.void, 8 * rows.shape[1]))).ravel()
    _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
    return first, kind


def _patterns(witnesses: Admissible) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the picks and their patterns, by interpolation at the pivots of each term's span."""
    picks, patterns = [], []
    for term, (formula, support) in enumerate(zip(witnesses.weights.formulas, witnesses.support)):
        cells, factors = np.flatnonzero(support), _fixed_factors(formula)
        if factors is not None:
            leaves = witnesses.weights.leaves
            span = Weights(sorted(factors, key=repr), leaves).of(np.zeros(0))[:, cells]
        if factors is None or not np.isfinite(span).all():
            if len(cells) > _MOST_PATTERNS:
                return None
            span = np.eye(len(cells))
        sizes = np.abs(span).max(axis=1, keepdims=True, initial=1e-300)
        rows = scipy.linalg.orth((span / sizes).T, rcond=1e-13).T
        if not len(rows):
            continue
        pivots = scipy.linalg.qr(rows, mode="r", pivoting=True)[1][: len(rows)]
        shapes = np.linalg.solve(rows[:, pivots], rows)
        whole = np.zeros((len(rows), len(support)))
        whole[:, cells] = np.where(np.abs(shapes) < 1e-13, 0.0, shapes)
        picks += [(term, cell) for cell in cells[pivots]]
        patterns.append(whole)
    if not 0 < len(picks) <= _MOST_PATTERNS:
        return None
    return np.array(picks).T, np.vstack(patterns)


def _fixed_factors(formula: Formula) -> set[Formula] | None:
    """Return formulas without Constants whose span holds this one, or None if there are none."""
    name, *operands = formula
    if is_uniform(formula):
        return {UNIT}
    if all(kind == "fixed" for kind, _ in leaves_in(formula)):
        return {formula}
    parts = [_fixed_factors(each) for each in operands]
    if name in QUADRATURES and parts[0] is not None:
        name = "point" if name == "point" else "mean"
        # The factor of 1 gives a number the shape of values at points.
        shaped = ("add", UNIT, ("mul", ("c", 0.0), operands[1]))
        return {
            each
            if name == "point" and is_uniform(each)
            else (name, product(each, shaped), operands[1])
            for each in parts[0]
        }
    found = [part for part in parts if part is not None]
    if len(found) < len(parts):
        return None
    if name == "add":
        factors = found[0] | found[1]
    elif name == "mul":
        factors = {product(left, right) for left in found[0] for right in found[1]}
    elif name == "div" and len(found[1]) == 1:
        factors = {("div", left, *found[1]) if found[1] != {UNIT} else left for left in found[0]}
    elif name == "conditional" and is_uniform(operands[0]):
        factors = found[1] | found[2]
    elif name == "conditional" and found[0] == {operands[0]}:
        factors = {(name, operands[0], each, ("c", 0.0)) for each in found[1]}
        factors |= {(name, operands[0], ("c", 0.0), each) for each in found[2]}
    else:
        return None
    return factors if len(factors) <= _MOST_PATTERNS else None
