"""Turns the Functions, Constants and fixed factors in a weight into the leaves of a formula."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import has_type

from rfem_dolfinx.discrete.expressions import Formula, leaves_in
from rfem_dolfinx.discrete.leaves import Interpolant, Leaves
from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.compat import stored_at
from rfem_dolfinx.forms.compiling import reusable
from rfem_dolfinx.forms.definition import Forms
from rfem_dolfinx.forms.naming import quote, terminals
from rfem_dolfinx.forms.quadrature import PointSelector, Rule
from rfem_dolfinx.forms.spaces import Cells, is_cellwise, lengths, unrolled_dofs
from rfem_dolfinx.forms.variables import Sources
from rfem_dolfinx.parallel.comm import Ranks

# Tables that differ between cells by less than this share of their size are one table.
_SAME = 1e-14


@dataclass(frozen=True)
class Setting:
    """What every form of one problem is read in."""

    forms: Forms
    sources: Sources
    cells: Cells
    ranks: Ranks

    @cached_property
    def selector(self) -> PointSelector:
        """The factor that picks out a quadrature point."""
        return PointSelector(self.forms.space.mesh)

    @cached_property
    def broken(self) -> fem.FunctionSpace:
        """A copy of the solution's space in which no two cells share a dof."""
        space = self.forms.space
        element = space.element.basix_element
        return fem.functionspace(
            space.mesh,
            basix.ufl.element(
                element.family,
                element.cell_type,
                element.degree,
                element.lagrange_variant,
                discontinuous=True,
                shape=space.value_shape or None,
                dof_ordering=element.dof_ordering or None,
            ),
        )


@dataclass(frozen=True)
class _Sampled:
    """A scalar UFL expression at a rule's points, or without a rule one that is cellwise."""

    node: Any
    rule: Rule | None


class LeafTables:
    """Numbers the leaves of some weights as they are met, and tabulates them at the end.

    Attributes:
        setting: The problem that they belong to.
    """

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self._functions: dict[_Sampled, int] = {}
        self._fixed: list[_Sampled | np.ndarray] = []
        self._known: dict[_Sampled, int] = {}
        self._integrals: dict[Rule, dict[Any, ufl.Integral]] = {}
        self._sorted = 0, 0

    def variable(self, node: Any, rule: Rule) -> Formula:
        """Return the leaf for a component of a variable, or of one of its derivatives."""
        sources, cells = self.setting.sources, self.setting.cells
        terminal, index, order = _unwrapped(node)
        if not isinstance(terminal, fem.Function | fem.Constant):
            raise UnsupportedFormError(f"the operation in {quote(node, sources)} is not supported")
        source = sources.find(terminal)
        assert source is not None
        if isinstance(terminal, fem.Constant):
            entry = int(np.ravel_multi_index(index, terminal.ufl_shape)) if index else 0
            return ("mu", sources.constants.index(sources.starts[source] + entry))
        space = terminal.function_space
        cellwise = is_cellwise(space) and not order
        if cellwise and source == 0 and cells.components:
            places = unrolled_dofs(space)[cells.index, stored_at(space, index)]
            offsets = places - cells.components * np.arange(len(places))
            extremes = np.array([offsets.max(initial=-1), -offsets.min(initial=cells.components)])
            most, least = self.setting.ranks.max(extremes)
            if most == -least:
                return ("p", int(most))
        sampled = _Sampled(node, None if cellwise else rule)
        return ("at", self._functions.setdefault(sampled, len(self._functions)))

    def fixed(self, node: Any, rule: Rule, integral: ufl.Integral) -> Formula:
        """Return the leaf for a factor that varies in space but not between queries."""
        sampled = _Sampled(node, None if _is_cellwise(node) else rule)
        if sampled not in self._known:
            self._known[sampled] = len(self._fixed)
            self._fixed.append(sampled)
        part = integral.subdomain_id(), id(integral.subdomain_data())
        self._integrals.setdefault(rule, {})[part] = integral
        return ("fixed", self._known[sampled])

    def extremes(self, node: Any, rule: Rule, integral: ufl.Integral) -> tuple[float, float]:
        """Return the least and the greatest value of a fixed factor, NaN aside. Collective."""
        own = None if _is_cellwise(node) else rule
        values = self._sampled([node], own, [integral], self.setting.cells.index)
        values = values[~np.isnan(values)]
        ends = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)])
        low, high = self.setting.ranks.max(ends)
        return -float(low), float(high)

    def array(self, values: np.ndarray) -> Formula:
        """Return the leaf for values of shape ``(points, cells)`` or ``(points, 1)``."""
        self._fixed.append(values)
        return ("fixed", len(self._fixed) - 1)

    def sort_new(self) -> bool:
        """Renumber the leaves met since the last call by what they are. Tell if any has moved."""
        before = list(self._functions), list(self._known)
        functions, fixed = self._sorted
        ordered = before[0][:functions] + sorted(before[0][functions:], key=self._key)
        self._functions = {each: j for j, each in enumerate(ordered)}
        new = [j for j in self._known.values() if j >= fixed]
        for j, each in zip(new, sorted((self._fixed[j] for j in new), key=self._key)):
            self._fixed[j] = each
        self._known = {e: j for j, e in enumerate(self._fixed) if isinstance(e, _Sampled)}
        self._sorted = len(self._functions), len(self._fixed)
        return before != (list(self._functions), list(self._known))

    def _key(self, sampled: Any) -> tuple[Any, ...]:
        """Describe a leaf by its words and by the order in which its data were made."""
        sources = self.setting.sources
        held = terminals(sampled.node)
        text = str(sampled.node)
        for each in sorted(held, key=lambda each: -len(str(each))):
            text = text.replace(str(each), "")
        views = [each.function_space.component() for each in held if hasattr(each, "x")]
        words = re.findall(r"[\w.+-]+", text)
        is_variable = sorted(sources.held_by(sampled.node))
        return (
            is_variable,
            views,
            words if is_variable else sorted(words),
            sampled.rule.points if sampled.rule else (),
            [each.count() for each in held],
        )

    def rule_of(self, formula: Formula) -> Rule | None:
        """Return the rule at whose points a formula varies, or None if it is cellwise."""
        lists: dict[str, list[Any]] = {"at": list(self._functions), "fixed": self._fixed}
        rules = (getattr(lists[k][j], "rule", None) for k, j in leaves_in(formula) if k in lists)
        return next((rule for rule in rules if rule is not None), None)

    def source_of(self, leaf: Formula) -> int | None:
        """Return the index of the variable that a leaf reads, if it reads one."""
        kind, index = leaf
        sources = self.setting.sources
        if kind == "at":
            return sources.find(_unwrapped(list(self._functions)[index].node)[0])
        if kind == "mu":
            return int(np.searchsorted(sources.starts, sources.constants[index], "right")) - 1
        return 0 if kind == "p" else None

    def leaves(self, subset: np.ndarray | None = None) -> Leaves:
        """Tabulate the leaves on the owned cells, or on some of them. Collective."""
        sources, cells = self.setting.sources, self.setting.cells
        chosen = slice(None) if subset is None else subset
        index = cells.index[chosen]
        sampled = self._sample_fixed(index)
        fixed = []
        for each in self._fixed:
            if isinstance(each, _Sampled):
                fixed.append(sampled[each])
            else:
                fixed.append(each if each.shape[1] == 1 else np.ascontiguousarray(each[:, chosen]))
        return Leaves(
            cells=len(index),
            components=cells.components,
            length=sources.length,
            starts=None if subset is None else subset * cells.components,
            constants=sources.constants,
            interpolants=tuple(self._interpolant(each, index) for each in self._functions),
            fixed=tuple(fixed),
            names=self._names(),
        )

    def _names(self) -> dict[str, str]:
        sources, names = self.setting.sources, {}
        for j, place in enumerate(sources.constants):
            source = self.source_of(("mu", j))
            assert source is not None
            entry = f"[{place - sources.starts[source]}]" * bool(sources.objects[source].ufl_shape)
            names[f"mu {j}"] = sources.names[source] + entry
        for j, each in enumerate(self._functions):
            terminal, index, order = _unwrapped(each.node)
            name = "grad(" * order + sources.names[sources.find(terminal) or 0] + ")" * order
            names[f"at {j}"] = name + (str(list(index)) if index else "")
        return names | {f"fixed {j}": quote(each.node, limit=60) for each, j in self._known.items()}

    def _points(self, rule: Rule | None) -> np.ndarray:
        if rule is not None:
            return np.array(rule.points)
        return np.asarray(basix.geometry(self.setting.forms.space.mesh.basix_cell()).mean(0)[None])

    def _interpolant(self, sampled: _Sampled, cells: np.ndarray) -> Interpolant:
        forms, sources, ranks = self.setting.forms, self.setting.sources, self.setting.ranks
        function, index, order = _unwrapped(sampled.node)
        space, points = function.function_space, self._points(sampled.rule)
        places = unrolled_dofs(space)[cells] + sources.starts[sources.find(function) or 0]
        if not order and (table := _plain_table(space, points)) is not None:
            # Not the dofmap's block size, which is 1 in a part of a mixed space.
            places = places[:, stored_at(space, index) :: space.ufl_element().block_size]
            return Interpolant(np.ascontiguousarray(places, dtype=np.int32), table[None])
        if space.component():  # DOLFINx writes past its array for an argument on a blocked part.
            space = fem.functionspace(space.mesh, space.ufl_element())
        shapes = ufl.replace(sampled.node, {function: ufl.TestFunction(space)})
        table = forms.evaluate(shapes, points, cells).reshape(
            len(cells), len(points), places.shape[1]
        )
        used = ranks.sum(table.any(axis=(0, 1)) * 1) > 0
        places = np.ascontiguousarray(places[:, used], dtype=np.int32)
        return Interpolant(places, np.ascontiguousarray(shared_row(table[:, :, used], ranks)))

    def _sample_fixed(self, cells: np.ndarray) -> dict[_Sampled, np.ndarray]:
        """Evaluate the fixed factors, with one compilation for each rule."""
        found: dict[_Sampled, np.ndarray] = {}
        for rule in dict.fromkeys(each.rule for each in self._known):
            group = [each for each in self._known if each.rule == rule]
            integrals = self._integrals[rule].values() if rule else ()
            values = self._sampled([each.node for each in group], rule, integrals, cells)
            found |= {each: values[:, :, k].T.copy() for k, each in enumerate(group)}
        return found

    def _sampled(
        self,
        nodes: list[Any],
        rule: Rule | None,
        integrals: Iterable[ufl.Integral],
        cells: np.ndarray,
    ) -> np.ndarray:
        """Evaluate the factors of some integrals: shape ``(cells, points, factors)``."""
        forms = self.setting.forms
        mesh = forms.space.mesh
        if rule is None or not rule.on_facets:
            return forms.evaluate(ufl.as_vector(nodes), self._points(rule), cells)
        # They may hold the normal. So take their means on the integrals' facets, point by point.
        selector = self.setting.selector
        space = fem.functionspace(mesh, ("DG", 0, (len(nodes) + 1,)))
        chosen = [ufl.conditional(selector.factor > 0, each, 0.0) for each in (*nodes, 1.0)]
        integrand = ufl.dot(ufl.as_vector(chosen), ufl.TestFunction(space))
        parts = [ufl.Form([each.reconstruct(integrand=integrand)]) for each in integrals]
        compiled = [forms.compile(reusable(part, mesh)) for part in parts]
        dofs = unrolled_dofs(space)[cells]
        values = np.zeros((len(cells), len(rule.points), len(nodes)))
        for q, point in enumerate(rule.points):
            selector.choose(point)
            total = np.zeros(lengths(space)[1])
            for form in compiled:
                fem.assemble_vector(total, form)
            sums = total[dofs]
            np.divide(sums[:, :-1], sums[:, -1:], out=values[:, q], where=sums[:, -1:] != 0)
        return values


def shared_row(rows: np.ndarray, ranks: Ranks) -> np.ndarray:
    """Return one row in place of many, if all of them on all ranks are alike. Collective."""
    firsts = [each for each in ranks.gather(rows[:1]) if len(each)]
    if not firsts:
        return rows
    differs = not (np.abs(rows - firsts[0]) <= _SAME * np.abs(firsts[0]).max()).all()
    return rows if ranks.any(differs) else firsts[0].copy()


def _unwrapped(node: Any) -> tuple[Any, tuple[int, ...], int]:
    """Return what a node indexes and differentiates, the indices, and the derivative's order."""
    index: tuple[int, ...] = ()
    if isinstance(node, classes.Indexed):
        index = tuple(map(int, node.ufl_operands[1]))
        node = node.ufl_operands[0]
    order = 0
    while isinstance(node, classes.Grad):
        node = node.ufl_operands[0]
        order += 1
    return node, index, order


def _is_cellwise(node: Any) -> bool:
    functions = ufl.algorithms.extract_coefficients(node)
    flat = all(is_cellwise(each.function_space) for each in functions)
    return flat and not has_type(node, classes.GeometricQuantity)


def _plain_table(space: fem.FunctionSpace, points: np.ndarray) -> np.ndarray | None:
    """Return the shape functions of one component, if they are the same in every cell."""
    element = space.ufl_element()
    if element.is_mixed:
        return None
    if element.is_quadrature:
        own = element.custom_quadrature()[0]
        return np.asarray(1.0 * np.isclose(points[:, None], own, atol=1e-10, rtol=0).all(axis=2))
    if element.is_real:
        return np.ones((len(points), 1))
    scalar = space.element.basix_element
    if scalar.family != basix.ElementFamily.P or space.element.needs_dof_transformations:
        return None
    return np.ascontiguousarray(scalar.tabulate(0, points)[0, :, :, 0])
