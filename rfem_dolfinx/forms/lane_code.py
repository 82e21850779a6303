"""FFCx's kernel for one integral, written in C with a register for each scalar."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ffcx.analysis import analyze_ufl_objects
from ffcx.codegeneration import lnodes
from ffcx.codegeneration.backend import FFCXBackend
from ffcx.codegeneration.C.formatter import Formatter, math_table
from ffcx.codegeneration.integral_generator import IntegralGenerator
from ffcx.ir.representation import compute_ir
from ffcx.options import get_options

_COMPARISONS = lnodes.LT, lnodes.LE, lnodes.GT, lnodes.GE, lnodes.EQ, lnodes.NE
# Repeated squaring loses about a rounding for each unit of the exponent.
_MOST_WHOLE_POWER = 16

_TEMPLATE = """#include "form_maths.h"
static void tabulate(lanes *restrict A, const lanes *restrict w, const lanes *restrict c,
                     const {position} *restrict coordinate_dofs,
                     const int *restrict entity_local_index,
                     const uint8_t *restrict quadrature_permutation) {{
{body}}}
{macros}#include "form_loop.h"
"""


def lane_code(form: ufl.Form, options: dict[str, Any]) -> Callable[[bool], str] | None:
    """Return what writes the C for a form of one integral, or nothing if that is zero.

    It is told whether the lanes are cells, or else queries, which share their geometry.

    One integral has one quadrature rule. That matters, since FFCx 0.11 takes a value at the point
    of a one-point rule for a constant, and uses it in the kernel's other rules too.

    Args:
        form: Its terminals are numbered as its coefficients and then its constants are.
        options: The user's ``form_compiler_options``.
    """
    chosen = get_options(options | {"scalar_type": np.float64, "part": "full"})
    analysis = analyze_ufl_objects([form], np.float64)
    (data,) = analysis.form_data
    if not data.integral_data:
        return None
    (ir,) = compute_ir(analysis, {}, "", chosen, False).integrals
    expression = ir.expression
    if len(expression.integrand) > 1:
        raise NotImplementedError("its facets have several shapes")
    (((shape, _), integrand),) = expression.integrand.items()
    tree = IntegralGenerator(ir, FFCXBackend(ir, chosen)).generate(shape)
    entries = {
        int(entry)
        for dofs in integrand["block_contributions"]
        for entry in np.ravel(np.ravel_multi_index(np.ix_(*dofs), expression.tensor_shape or ()))
    }
    if not entries:
        return None
    sides = 1 + (expression.integral_type == "interior_facet")
    height, width = (*expression.tensor_shape, 1, 1)[:2]
    functions = [
        (form.coefficients().index(each), place, each.ufl_element().dim)
        for each, place in expression.coefficient_offsets.items()
    ]
    constants = [
        (len(form.coefficients()) + index, place, int(np.prod(each.ufl_shape)))
        for index, (each, place) in enumerate(expression.original_constant_offsets.items())
    ]
    macros = {
        "SIDES": sides,
        "NODES": form.ufl_domain().ufl_coordinate_element().sub_elements[0].dim,
        "ROWS": max(1, height // sides),
        "COLUMNS": max(1, width // sides),
        "HEIGHT": height,
        "WIDTH": width,
        "VALUES": sides * sum(size for *_, size in functions),
        "CONSTANTS": sum(size for *_, size in constants),
        "EACH_FUNCTION(DO)": " ".join("DO({}, {}, {})".format(*each) for each in functions),
        "EACH_CONSTANT(DO)": " ".join("DO({}, {}, {})".format(*each) for each in constants),
        "ENTRIES": ", ".join(map(str, sorted(entries))),
    }

    def code(across_cells: bool) -> str:
        # Neither comments nor the mesh's number may change the text, by which it is cached.
        body = re.sub(r" *//.*\n", "", _LaneFormatter(across_cells)(tree))
        every = macros | {"ACROSS_CELLS": int(across_cells)}
        return _TEMPLATE.format(
            position="lanes" if across_cells else "double",
            body=re.sub(r"\bJ\d+_", "J_", body),
            macros="".join(f"#define {name} {text}\n" for name, text in every.items()),
        )

    return code


class _LaneFormatter(Formatter):
    """Writes what depends on a Function or a Constant as *wide*: a register, or a mask.

    FFCx's own types do not tell: for a choice between two numbers they ignore the condition.
    """

    def __init__(self, across_cells: bool) -> None:
        super().__init__(np.float64)
        self._across_cells = across_cells
        self._wide: set[str] = {"coordinate_dofs"} if across_cells else set()

    def __call__(self, node: Any) -> str:  # type: ignore[override]
        if isinstance(node, lnodes.VariableDecl):
            return self._declaration(node.symbol, node.value)
        if isinstance(node, lnodes.ArrayDecl) and node.symbol.dtype == lnodes.DataType.SCALAR:
            return f"lanes {node.symbol.name}{''.join(f'[{n}]' for n in node.sizes)};\n"
        if isinstance(node, lnodes.Assign) and self._is_wide(node.lhs):
            return f"{self(node.lhs)} = {self._spread(node.rhs)};\n"
        special = lnodes.Conditional, lnodes.And, lnodes.Or, lnodes.Not, lnodes.MathFunction
        if isinstance(node, special + _COMPARISONS) and self._is_wide(node):
            return self._wide_operation(node)
        return str(super().__call__(node))

    def _declaration(self, symbol: Any, value: Any) -> str:
        # The geometry's sums are declared as zero, before their terms are seen.
        is_geometry = self._across_cells and symbol.dtype == lnodes.DataType.REAL
        wide = is_geometry or self._is_wide(symbol) or self._is_wide(value)
        if wide:
            self._wide.add(symbol.name)
        if symbol.dtype == lnodes.DataType.BOOL:
            return f"{'mask' if wide else 'bool'} {symbol.name} = {self(value)};\n"
        if wide:
            return f"lanes {symbol.name} = {self._spread(value)};\n"
        return f"double {symbol.name} = {self(value)};\n"

    def _wide_operation(self, node: Any) -> str:
        if isinstance(node, lnodes.Conditional):
            branches = self._spread(node.true), self._spread(node.false)
            return f"choose({self._mask(node.condition)}, {', '.join(branches)})"
        if isinstance(node, lnodes.Not):
            return f"(~{self._mask(node.arg)})"
        if isinstance(node, lnodes.And | lnodes.Or):
            return f"({self._mask(node.lhs)} {node.op[0]} {self._mask(node.rhs)})"
        if isinstance(node, _COMPARISONS):
            return f"(mask)({self._spread(node.lhs)} {node.op} {self._spread(node.rhs)})"
        arguments = list(map(self._spread, node.args))
        if node.function == "power":
            exponent = getattr(node.args[1], "value", np.inf)
            if abs(exponent) <= _MOST_WHOLE_POWER and exponent % 1 == 0:
                return f"whole_power({arguments[0]}, {int(exponent)})"
            if abs(2 * exponent) <= _MOST_WHOLE_POWER and exponent % 1 == 0.5:
                return f"whole_power(lanes_sqrt({arguments[0]}), {int(2 * exponent)})"
        name = math_table["float64"].get(node.function, node.function)
        return f"lanes_{name}({', '.join(arguments)})"

    def _spread(self, node: Any) -> str:
        return f"({self(node)})" if self._is_wide(node) else f"SPREAD({self(node)})"

    def _mask(self, node: Any) -> str:
        return f"({self(node)})" if self._is_wide(node) else f"SPREAD_TRUTH({self(node)})"

    def _is_wide(self, node: Any) -> bool:
        if isinstance(node, lnodes.Symbol):
            return node.dtype == lnodes.DataType.SCALAR or node.name in self._wide
        names = "array", "arg", "lhs", "rhs", "condition", "true", "false"
        parts = [getattr(node, name) for name in names if hasattr(node, name)]
        return any(map(self._is_wide, [*parts, *getattr(node, "args", ())]))
