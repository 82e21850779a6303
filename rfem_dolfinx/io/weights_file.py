"""Weights, their conditions and the variables that they read, as facts and arrays, and back."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rfem_dolfinx.discrete.admissibility import Admissible
from rfem_dolfinx.discrete.expansion import Expansion
from rfem_dolfinx.discrete.expressions import from_lists
from rfem_dolfinx.discrete.fields import FieldReader
from rfem_dolfinx.discrete.leaves import Interpolant, Leaves
from rfem_dolfinx.discrete.linear_forms import WeightedForm
from rfem_dolfinx.discrete.operator import AffineOperator
from rfem_dolfinx.discrete.parameters import ParameterSpace, Variable
from rfem_dolfinx.discrete.pencils import CellPencils
from rfem_dolfinx.discrete.weights import Weights
from rfem_dolfinx.io.container import Archive
from rfem_dolfinx.io.placement import Placement
from rfem_dolfinx.parallel.comm import Ranks

Facts = dict[str, Any]
Arrays = dict[str, np.ndarray]
# Makes a whole array out of one that has a row for each of this rank's cells.
Gather = Callable[[np.ndarray], np.ndarray]


def under(prefix: str, arrays: Arrays) -> Arrays:
    """Return the arrays with a prefix to each name."""
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def within(prefix: str, arrays: Arrays) -> Arrays:
    """Return the arrays that have a prefix, without it."""
    start = f"{prefix}/"
    return {name[len(start) :]: array for name, array in arrays.items() if name.startswith(start)}


def weights_archive(weights: Weights, placement: Placement, gather: Gather) -> Archive:
    """Return some weights, for whole rows of data."""
    leaves, ranks = weights.leaves, placement.ranks
    arrays = {}
    if leaves.components:
        arrays["starts"] = gather(placement.values[leaves.interpolant(("p", 0)).places[:, 0]])
    for j, each in enumerate(map(placement.interpolant, leaves.interpolants)):
        arrays[f"places_{j}"] = gather(each.places)
        arrays[f"table_{j}"] = _compact(each.table, leaves.cells, ranks, gather)
    for j, values in enumerate(leaves.fixed):
        arrays[f"fixed_{j}"] = _compact(values.T, leaves.cells, ranks, gather)
    facts = {
        "formulas": weights.formulas,
        "cells": int(ranks.sum(leaves.cells)),
        "components": leaves.components,
        "length": int(ranks.sum(placement.own_values[: leaves.length].sum())),
        "constants": placement.values[list(leaves.constants)].tolist(),
        "interpolants": len(leaves.interpolants),
        "fixed": len(leaves.fixed),
        "names": leaves.names,
    }
    return facts, arrays


def _compact(values: np.ndarray, cells: int, ranks: Ranks, gather: Gather) -> np.ndarray:
    """Gather an array with a row for each cell, or keep one row if that serves every cell."""
    rows = [row for row in ranks.gather(values[:2] if cells else None) if row is not None]
    if rows and all(len(row) == 1 and np.array_equal(row, rows[0]) for row in rows):
        return np.asarray(rows[0])
    shape = cells, *(rows[0] if rows else values).shape[1:]
    return gather(np.broadcast_to(values, shape) if cells else np.empty(shape))


def weights_from(facts: Facts, arrays: Arrays) -> Weights:
    """Return the weights of an archive."""
    starts, components = arrays.get("starts"), facts["components"]
    in_order = starts is None or np.array_equal(starts, components * np.arange(facts["cells"]))
    leaves = Leaves(
        facts["cells"],
        components,
        facts["length"],
        None if in_order else np.array(starts),
        tuple(facts["constants"]),
        tuple(
            Interpolant(arrays[f"places_{j}"].copy(), arrays[f"table_{j}"].copy())
            for j in range(facts["interpolants"])
        ),
        tuple(arrays[f"fixed_{j}"].T.copy() for j in range(facts["fixed"])),
        facts["names"],
    )
    return Weights(from_lists(facts["formulas"]), leaves)


def admissible_archive(admissible: Admissible, placement: Placement) -> Archive:
    """Return the weights of the system, and the conditions on them."""
    facts, arrays = weights_archive(admissible.weights, placement, placement.by_cell)
    for name in ("operator_terms", "coupled", "signed", "equal", "optional", "floating"):
        facts[name] = getattr(admissible, name)
    arrays |= {"support": placement.by_cell(admissible.support.T), "pencil": admissible.pencil}
    if (pencils := admissible.pencils) is not None:
        facts["definite"] = pencils.definite
        arrays |= {
            f"pencil_{t}": placement.by_cell(each) for t, each in enumerate(pencils.matrices)
        }
    if admissible.labels is not None and admissible.midpoints is not None:
        arrays["labels"], arrays["midpoints"] = admissible.labels, admissible.midpoints
    return facts, arrays


def admissible_from(facts: Facts, arrays: Arrays) -> Admissible:
    """Return the conditions on a whole row of data."""
    definite = tuple(facts.get("definite", ()))
    matrices = tuple(arrays[f"pencil_{t}"].copy() for t in range(len(definite)))
    return Admissible(
        weights_from(facts, arrays),
        facts["operator_terms"],
        arrays["support"].T.copy(),
        tuple(facts["coupled"]),
        arrays["pencil"].copy(),
        facts["signed"],
        from_lists(facts["equal"]),
        midpoints=arrays["midpoints"].copy() if "midpoints" in arrays else None,
        optional=tuple(facts["optional"]),
        floating=facts["floating"],
        labels=arrays["labels"].copy() if "labels" in arrays else None,
        pencils=CellPencils(matrices, definite) if definite else None,
        finer=admissible_from(facts["finer"], within("finer", arrays))
        if "finer" in facts
        else None,
    )


def form_archive(form: WeightedForm, placement: Placement) -> Archive:
    """Return the weighted part of a load or an output."""
    facts, arrays = weights_archive(form.weights, placement, placement.stacked)
    arrays["dofs"] = placement.stacked(placement.dofs[form.terms.dofs].astype(np.int32))
    for term, vectors in enumerate(form.terms.loads):
        arrays[f"term_{term}"] = placement.stacked(vectors)
    return facts | {"index": form.index, "name": form.name}, arrays


def form_from(facts: Facts, arrays: Arrays) -> WeightedForm:
    """Return that part, on whole vectors. Its cells are numbered as they were stored."""
    vectors = tuple(arrays[f"term_{term}"].copy() for term in range(len(facts["formulas"])))
    terms = AffineOperator(arrays["dofs"].copy(), (), vectors)
    cells = np.arange(facts["cells"])
    return WeightedForm(facts["index"], facts["name"], cells, terms, weights_from(facts, arrays))


def variables_archive(
    variables: ParameterSpace, placement: Placement
) -> tuple[list[Facts], Arrays]:
    """Return the sizes and the present values of the variables, and the prior."""
    every, starts = (variables.coefficient, *variables.parameters), [0, *variables.starts]
    facts: list[Facts] = [
        {
            "name": each.name,
            "size": int(placement.ranks.sum(placement.own_values[start:stop].sum())),
            "components": each.reader.components,
            "shape": each.reader.shape,
        }
        for each, start, stop in zip(every, starts, starts[1:])
    ]
    arrays = {"present": placement.by_value(np.concatenate([each.present() for each in every]))}
    if (prior := variables.expansion) is not None:
        if prior.log and not placement.only_moves(facts[0]["size"]):
            raise ValueError(
                "a prior with log=True cannot be saved or exported on this space: its values are "
                "oriented, so their exponential changes with the number of ranks"
            )
        facts[0]["log"] = bool(prior.log)
        arrays["prior_mean"] = placement.by_value(prior.mean)
        arrays["prior_modes"] = placement.by_value(prior.modes.T)
    return facts, arrays


def variables_from(facts: list[Facts], arrays: Arrays) -> ParameterSpace:
    """Return the variables, whole and in input order. They keep the values that were saved."""
    ends = np.cumsum([each["size"] for each in facts])
    variables = []
    for each, present in zip(facts, np.split(arrays["present"].copy(), ends[:-1])):
        shape = None if each["shape"] is None else tuple(each["shape"])
        reader = FieldReader(each["size"], each["size"], each["components"], Ranks(), shape=shape)
        variables.append(Variable(each["name"], reader, partial(np.asarray, present)))
    prior = prior_from(facts, arrays, np.array)
    return ParameterSpace(variables[0], tuple(variables[1:]), prior)


def prior_from(
    facts: list[Facts], arrays: Arrays, local: Callable[[np.ndarray], np.ndarray]
) -> Expansion | None:
    """Return the saved prior, if there is one. ``local`` copies the rows that a rank needs."""
    if "prior_mean" not in arrays:
        return None
    modes = np.ascontiguousarray(local(arrays["prior_modes"]).T)
    return Expansion(local(arrays["prior_mean"]), modes, facts[0]["log"])
