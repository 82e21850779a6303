"""Rewrites a form, without changing its value, so that FFCx compiles it rightly and seldom."""

from numbers import Integral
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag
from ufl.utils.sorting import canonicalize_metadata


def by_rule(form: ufl.Form) -> list[ufl.Form]:
    """Split a form into a sum in which no kernel has two quadrature rules. Most stay whole.

    FFCx 0.11 takes what it has computed at a one-point rule to be constant in the cell, and reuses
    it at the points of the kernel's later rules.
    """
    seen: dict[Any, dict[Any, int]] = {}
    parts: dict[int, list[ufl.Integral]] = {}
    for integral in form.integrals():
        rules = seen.setdefault((integral.integral_type(), integral.subdomain_id()), {})
        part = rules.setdefault(canonicalize_metadata(integral.metadata()), len(rules))
        parts.setdefault(part, []).append(integral)
    return [ufl.Form(each) for each in parts.values()] if len(parts) > 1 else [form]


def tags_of(form: ufl.Form) -> dict[str, Any]:
    """Return the ``subdomain_data`` that DOLFINx uses for each type of integral in a form."""
    return {kind: given[0] for kind, given in form.subdomain_data()[form.ufl_domain()].items()}


def reusable(form: ufl.Form, mesh: dolfinx.mesh.Mesh) -> ufl.Form:
    """Return an equal form whose code serves all that differ from it only in tags and numbers.

    A thousand loads, one on each patch, then need one compilation.
    """
    integrals = []
    for kind, tags in tags_of(form).items():
        own = form.integrals_by_type(kind)
        labels = [each.subdomain_id() for each in own if each.subdomain_id() != "everywhere"]
        places = {}
        if (
            tags is not None
            and labels
            and all(isinstance(n, Integral) and int(n) >= 0 for n in labels)
        ):
            places = {label: place for place, label in enumerate(sorted(set(labels)))}
            tags = _relabelled(tags, places, mesh)
        integrals += [
            each.reconstruct(
                integrand=with_constants(each.integrand(), mesh),
                subdomain_id=places.get(each.subdomain_id()),
                subdomain_data=tags,
            )
            for each in own
        ]
    return ufl.Form(integrals)


def _relabelled(tags: Any, places: dict[int, int], mesh: dolfinx.mesh.Mesh) -> Any:
    if isinstance(tags, list):
        return [(places[label], entities) for label, entities in tags if label in places]
    kept = np.isin(tags.values, list(places))
    values = np.searchsorted(list(places), tags.values[kept]).astype(np.int32)
    return dolfinx.mesh.meshtags(mesh, tags.dim, tags.indices[kept], values)


def with_constants(integrand: Any, mesh: dolfinx.mesh.Mesh) -> Any:
    """Put a Constant for each number, but for signs and those that UFL or FFCx must read."""

    def rebuilt(node: Any, *operands: Any) -> Any:
        if not operands:
            return node
        read = 0 if isinstance(node, classes.BesselFunction) else None  # Its order.
        read = 1 if isinstance(node, classes.Power) else read  # It sets the quadrature's degree.
        return node._ufl_expr_reconstruct_(
            *(
                fem.Constant(mesh, np.float64(float(each)))
                if isinstance(each, classes.RealValue) and place != read and float(each) != -1
                else each
                for place, each in enumerate(operands)
            )
        )

    return map_expr_dag(rebuilt, integrand)
