"""Loads and outputs, projected exactly on a few columns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.discrete.expressions import is_uniform
from rfem_dolfinx.discrete.fields import real_array
from rfem_dolfinx.discrete.linear_forms import LinearForms, WeightedForm
from rfem_dolfinx.discrete.weights import uniform_values
from rfem_dolfinx.parallel.comm import Ranks


@dataclass(frozen=True)
class ProjectedForms:
    """The value of each of some linear forms on each of some columns.

    Attributes:
        table: Shape ``(forms, columns)``: the values of their fixed parts, over all ranks.
        forms: Their other parts.
        weighted: Each of those, and the columns' rows on its dofs, in the order that it has them.
        ranks: The processes that share the mesh.
    """

    table: np.ndarray
    forms: tuple[WeightedForm, ...]
    weighted: tuple[tuple[WeightedForm, np.ndarray], ...]
    ranks: Ranks

    @classmethod
    def of(cls, forms: LinearForms, columns: np.ndarray, ranks: Ranks) -> "ProjectedForms":
        """Project forms on columns of shape ``(dofs, count)``. Collective."""
        table = ranks.sum(np.ascontiguousarray(forms.matrix @ columns))
        return cls(table, forms.weighted, on_own_dofs(forms.weighted, columns), ranks)

    def __len__(self) -> int:
        return len(self.table)

    def project(self, block: Block) -> np.ndarray:
        """Return shape ``(queries, forms, columns)``, with one query if none changes them."""
        if not self.weighted:
            return self.table[None]
        values = np.zeros((len(block), *self.table.shape))
        with self.ranks.together():
            for (form, rows), by_term in zip(self.weighted, self._uniform):
                if by_term is None:
                    part = form.vectors(block.data, block.numbers, len(rows)) @ rows
                else:
                    constants = block.constants(form.weights.leaves.constants)
                    part = uniform_values(form.weights.formulas, constants) @ by_term
                    form.require_finite(part, block.numbers)
                values[:, form.index] += part
        return np.asarray(self.table + self.ranks.sum(values))

    @cached_property
    def _uniform(self) -> list[np.ndarray | None]:
        """For a form that only Constants weigh, its terms' values, which spare a pass over it."""
        return [
            np.array([_assembled(form, term, len(rows)) for term in form.terms.loads]) @ rows
            if all(map(is_uniform, form.weights.formulas))
            else None
            for form, rows in self.weighted
        ]

    def pull_back(self, block: Block, mixes: np.ndarray) -> Any:
        """Differentiate the sum over the forms i of their values on ``columns @ mixes[i]``.

        Returns:
            This rank's part of the derivative in the block's one field, or 0 if there is none.
        """
        parts = [
            form.pull_back(block.data[0], rows @ mixes[form.index]) for form, rows in self.weighted
        ]
        return block.pull_back(np.sum(parts, axis=0)) if parts else 0.0


def _assembled(form: WeightedForm, vectors: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(form.terms.dofs.ravel(), vectors.ravel(), size).astype(np.float64)


def on_own_dofs(
    forms: tuple[WeightedForm, ...], columns: np.ndarray
) -> tuple[tuple[WeightedForm, np.ndarray], ...]:
    """Pair each form with the rows that it touches. Forms on the same dofs share one array."""
    shared: dict[bytes, np.ndarray] = {}
    pairs = []
    for form in forms:
        touched, local = np.unique(form.terms.dofs, return_inverse=True)
        if (key := touched.tobytes()) not in shared:
            shared[key] = columns[touched]
        dofs = local.reshape(form.terms.dofs.shape).astype(np.int32)
        pairs.append((replace(form, terms=replace(form.terms, dofs=dofs)), shared[key]))
    return tuple(pairs)


def output_weights(weights: Any, loads: int, count: int, batch: bool = False) -> np.ndarray:
    """Return a row of the outputs' weights for each load. They are all 1 by default.

    For a ``batch`` they may come for each query, and that axis is then kept.
    """
    shape = (loads, count) if loads else (count,)
    values = np.ones(shape) if weights is None else np.atleast_1d(real_array(weights, "weights"))
    if shape not in (values.shape, values.shape[batch:]):
        wanted = f"{count} real numbers, one for each output"
        if loads:
            wanted = f"real numbers of shape {shape}, one for each load and output"
        wanted += f", or have shape (N, {', '.join(map(str, shape))})" * batch
        raise ValueError(f"weights must be {wanted}, not an array of shape {values.shape}")
    if not np.isfinite(values).all():
        raise ValueError(
            f"weights must be finite, but weight {np.isfinite(values).argmin()} is not"
        )
    return values.astype(np.float64).reshape(*values.shape[: -len(shape)], loads or 1, count)
