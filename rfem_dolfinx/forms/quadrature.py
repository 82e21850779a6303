"""The quadrature rules that FFCx chooses for the user's integrals."""

from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling
from ufl.algorithms.compute_form_data import attach_estimated_degrees, preprocess_form
from ufl.algorithms.domain_analysis import group_form_integrals

from rfem_dolfinx.forms.compiling import tags_of


@dataclass(frozen=True)
class Rule:
    """The points at which an integral samples its integrand in a cell.

    Attributes:
        on_facets: Whether it is an integral over the boundary. The points are then those of all
            the cell's facets.
        points: The distinct points, on the reference cell.
    """

    on_facets: bool
    points: tuple[tuple[float, ...], ...]


def pinned_integrals(form: ufl.Form) -> list[ufl.Integral]:
    """Return a form's integrals, each with the rule that FFCx would choose written into it.

    The parts of such an integral add up to the user's own, whatever their degrees.
    """
    grouped = group_form_integrals(
        preprocess_form(form, False), form.ufl_domains(), do_append_everywhere_integrals=False
    )
    data = tags_of(form)
    found = []
    for integral in attach_estimated_degrees(grouped).integrals():
        metadata = dict(apply_integral_scaling(integral).metadata())
        estimate = int(np.max(metadata.pop("estimated_polynomial_degree")))
        if metadata.get("quadrature_degree", -1) < 0:
            metadata["quadrature_degree"] = estimate
        for element in ufl.algorithms.extract_elements(integral):
            if element.has_custom_quadrature:
                points, weights = element.custom_quadrature()
                metadata["quadrature_rule"] = "custom"
                metadata |= {"quadrature_points": points, "quadrature_weights": weights}
        found += [
            integral.reconstruct(
                metadata=metadata,
                subdomain_id="everywhere" if tag == "otherwise" else tag,
                subdomain_data=data[integral.integral_type()],
            )
            for tag in integral.subdomain_id()
        ]
    return found


def rule_of(integral: ufl.Integral, mesh: Any) -> Rule:
    """Return the rule of a pinned integral over cells or over the boundary."""
    cell = mesh.basix_cell()
    on_facets = integral.integral_type() != "cell"
    if on_facets:
        vertices = basix.geometry(cell)
        parts = []
        for kind, facet in zip(basix.cell.subentity_types(cell)[-2], basix.topology(cell)[-2]):
            origin, *ends = vertices[facet][: vertices.shape[1]]
            if ends:
                parts.append(origin + _points(kind, integral.metadata()) @ (ends - origin))
            else:
                parts.append(origin[None])
        points = np.vstack(parts)
    else:
        points = _points(cell, integral.metadata())
    # Facets share the points of a rule that includes their ends.
    _, first = np.unique(points.round(12) + 0.0, axis=0, return_index=True)
    return Rule(on_facets, tuple(map(tuple, points[np.sort(first)].tolist())))


def _points(cell: basix.CellType, metadata: dict[str, Any]) -> np.ndarray:
    scheme = metadata.get("quadrature_rule", "default")
    if scheme == "custom":
        return np.asarray(metadata["quadrature_points"], dtype=np.float64)
    if scheme == "vertex":
        return np.asarray(basix.geometry(cell))
    kind = basix.quadrature.string_to_type(scheme)
    return np.asarray(basix.make_quadrature(cell, metadata["quadrature_degree"], kind)[0])


class PointSelector:
    """A factor that confines an integral to one quadrature point in each cell, or to them all.

    Attributes:
        factor: The UFL expression: 1 at the chosen points, and 0 at the others.
    """

    # The squared distance on the reference cell within which a point is the chosen one.
    _NEAR = 1e-20

    def __init__(self, mesh: Any) -> None:
        """Make the factor, with all points chosen. Collective."""
        dimension = mesh.topology.dim
        # FFCx has no symbol for the reference coordinates, but a DG1 function can hold them.
        space = fem.functionspace(mesh, ("DG", 1, (dimension,)))
        reference = fem.Function(space)
        nodes = space.element.basix_element.points
        reference.x.array.reshape(-1, dimension)[space.dofmap.list] = nodes
        self._ball = fem.Constant(mesh, np.zeros(dimension + 1))
        distance = sum((reference[i] - self._ball[i]) ** 2 for i in range(dimension))
        self.factor = ufl.conditional(ufl.lt(distance, self._ball[dimension]), 1.0, 0.0)
        self.choose(None)

    def choose(self, point: tuple[float, ...] | None) -> None:
        """Choose one point of the reference cell, or with None all of them."""
        if point is None:
            self._ball.value[-1] = np.finfo(np.float64).max
        else:
            self._ball.value[:] = (*point, self._NEAR)
