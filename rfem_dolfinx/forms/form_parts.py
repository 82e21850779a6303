"""Splits forms into the part that is assembled once and the part that holds a query's data."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from scipy import sparse
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag

from rfem_dolfinx.assembly.any_form import Operator, Vectors
from rfem_dolfinx.assembly.entries import pattern_of, slots_in
from rfem_dolfinx.assembly.lane_form import LaneForm
from rfem_dolfinx.assembly.ties import Ties
from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.compiling import with_constants
from rfem_dolfinx.forms.definition import Forms
from rfem_dolfinx.forms.functionals import source_rows
from rfem_dolfinx.forms.joint_space import JointSpace
from rfem_dolfinx.forms.lane_compiler import (
    Integrals,
    LaneCompiler,
    acted,
    integrals_of,
    rewritten,
)
from rfem_dolfinx.forms.naming import quote, summands
from rfem_dolfinx.forms.points import point_rows
from rfem_dolfinx.forms.validate import check_linear_form, is_functional, is_zero
from rfem_dolfinx.forms.variables import Sources
from rfem_dolfinx.linalg.pattern import Pattern
from rfem_dolfinx.options import PointSources, PointValues
from rfem_dolfinx.parallel.comm import Ranks

NO_DATA = np.zeros((1, 0))


class FormReader:
    """Compiles the forms of one problem. Every method is collective.

    Attributes:
        forms: What the user wrote.
        sources: Where the data stand in a row.
        joint: The solution's dofs.
        ranks: The processes that share them.
        compiler: The compiler.
        blocks: Each of the solution's spaces' dofs.
        trials: Symbols, one for each space, for the function in input 2.
        held: The sources in the integrals that it has read so far.
    """

    def __init__(self, forms: Forms, sources: Sources, joint: JointSpace, ranks: Ranks) -> None:
        self.forms, self.sources, self.joint, self.ranks = forms, sources, joint, ranks
        compiler = self.compiler = LaneCompiler(
            forms.space.mesh, sources, forms.form_compiler_options
        )
        self.blocks = [compiler.dofs(V).moved(at) for V, at in zip(joint.spaces, joint.places)]
        self.trials = [compiler.function(V, 2, dofs) for V, dofs in zip(joint.spaces, self.blocks)]
        self.held: set[int] = set()

    def vector(self, integrals: Integrals) -> LaneForm:
        """Compile a linear form on the solution's space."""
        return self.compiler.compile(integrals, len(self.joint), self.blocks)

    def matrix(self, integrals: Integrals) -> LaneForm:
        """Compile a bilinear form, whose entries are among those of a, without constraints."""
        return self.compiler.compile(
            integrals, self._loose.length, self.blocks, slots_in(self._loose)
        )

    def action(self, integrals: Integrals) -> LaneForm:
        """Compile a bilinear form's product with input 2."""
        return self.vector(acted(integrals, 1, self.trials))

    @cached_property
    def parts_of_a(self) -> tuple[Integrals, Integrals]:
        """The integrals of a that hold no data, and those that do."""
        return self._split(self.forms.a)

    @cached_property
    def all_branches(self) -> Integrals:
        """Those that hold data, with a mixture of both branches for each choice that the data make.

        What a random row shows of a smooth form holds for all rows, and so it does of this one. It
        is empty if there are no such choices.
        """
        choices = classes.Conditional, classes.MaxValue, classes.MinValue, classes.Abs
        found = []

        def opened(node: Any, *operands: Any) -> Any:
            if isinstance(node, choices) and self.sources.held_by(node):
                found.append(node)
                first, second = operands[-2:] if len(operands) > 1 else (abs(*operands), *operands)
                return first + second / np.pi  # No branch cancels another at this ratio.
            return node._ufl_expr_reconstruct_(*operands) if operands else node

        integrals = rewritten(self.parts_of_a[1], lambda each: map_expr_dag(opened, each))
        return integrals if found else []

    def operator(self, spread: sparse.csr_array | None) -> Operator:
        """Read a. ``spread`` is the P of any `Ties`."""
        fixed, varying = self.parts_of_a
        values = self._assembled(self.matrix(fixed), self.forms.a, "a")
        ties = None if spread is None else Ties(spread, self._loose)
        held = set().union(*map(self.sources.held_by, varying))
        reads = [self.sources.part(index) for index in sorted(held)] or [slice(0)]
        part = self.matrix(varying)
        return Operator(ties.pattern if ties else self._loose, values.T, part, reads, ties)

    def vectors(self, named: dict[str, Any], points: Any = ()) -> Vectors:
        """Read linear forms, and items of the class ``points``, without constraints."""
        size = len(self.joint)
        at_points = self._point_rows(
            {n: x.points for n, x in named.items() if isinstance(x, points)}
        )
        rows, varying, count = [sparse.csr_array((0, size))], {}, 0
        for name, item in named.items():
            if name in at_points:
                rows.append(at_points[name])
                if points is PointSources:
                    width = sum(each.value_size for each in self.joint.spaces)
                    rows[-1] = source_rows(item, rows[-1], name, width, self.ranks)
            elif points is PointValues and is_functional(item):  # The `Lagrangian` evaluates it.
                rows.append(sparse.csr_array((1, size)))
            else:
                if item is not None and (points is PointValues or not is_zero(item)):
                    check_linear_form(item, name, self.joint.spaces, self.sources)
                # Forms that differ only in their numbers then share one compilation.
                fixed, others = (
                    rewritten(part, lambda each: with_constants(each, self.forms.space.mesh))
                    for part in self._split(item)
                )
                rows.append(sparse.csr_array(self._assembled(self.vector(fixed), item, name)))
                if others:
                    varying[count] = name, self.vector(others)
            count += rows[-1].shape[0]
        return Vectors(sparse.csr_array(sparse.vstack(rows, format="csr")), varying=varying)

    @cached_property
    def _loose(self) -> Pattern:
        """The pattern of a without constraints."""
        size = len(self.joint)
        links = sparse.csr_array((size, size), dtype=bool)
        for part in self.parts_of_a:
            for rows, columns in self.compiler.couplings(part, self.blocks):
                links += incidence(rows, size).T @ incidence(columns, size)
        return pattern_of(links, self.joint.block)

    def _split(self, form: Any) -> tuple[Integrals, Integrals]:
        def terms(integrand: Any, varying: bool) -> Any:
            found = [x for x in summands(integrand) if bool(self.sources.held_by(x)) == varying]
            return sum(found, ufl.zero())

        integrals = [
            each for each in integrals_of(form) if self.ranks.any(len(self.compiler.entities(each)))
        ]
        self.held.update(*map(self.sources.held_by, integrals))
        return (
            rewritten(integrals, lambda each: terms(each, False)),
            rewritten(integrals, lambda each: terms(each, True)),
        )

    def _assembled(self, compiled: LaneForm, form: ufl.Form, name: str) -> np.ndarray:
        row = compiled.rows(NO_DATA)
        if self.ranks.any(not np.isfinite(row).all()):
            raise UnsupportedFormError(
                f"{name} = {quote(form, self.sources)} is not finite: a fixed factor is NaN or "
                "infinite, or a cell is flat"
            )
        return row

    def _point_rows(self, named: dict[str, np.ndarray]) -> dict[str, sparse.csr_array]:
        """Return a row for each component at each point: those of one space after another's."""
        joint, found = self.joint, {}
        each_space = [point_rows(named, space, self.ranks) for space in joint.spaces]
        for name in named:
            parts = [
                rows[name] @ incidence(places[:, None], len(joint))
                for rows, places in zip(each_space, joint.places)
            ]
            points = [np.arange(x.shape[0]) // V.value_size for x, V in zip(parts, joint.spaces)]
            order = np.argsort(np.concatenate(points), kind="stable")
            found[name] = sparse.csr_array(sparse.vstack(parts, format="csr"))[order]
        return found


def incidence(dofs: np.ndarray, size: int) -> sparse.csr_array:
    """Return a row for each row of ``dofs``, which is true in those columns."""
    starts = dofs.shape[1] * np.arange(len(dofs) + 1)
    return sparse.csr_array((np.ones(dofs.size, bool), dofs.ravel(), starts), (len(dofs), size))
