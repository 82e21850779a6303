"""What can be told of a weight from its formula alone."""

from collections.abc import Sequence

from rfem_dolfinx.discrete.expressions import QUADRATURES, Formula, is_uniform, leaves_in
from rfem_dolfinx.discrete.leaves import Leaves


def keeps_its_sign(formula: Formula, leaves: Leaves, positive_field: bool) -> bool:
    """Tell whether no field can turn a weight negative in one cell, and leave it so in others."""
    name, *operands = formula
    if name == "c":
        return bool(operands[0] > 0)
    if name == "fixed":
        return bool((leaves.fixed[operands[0]] >= 0).all())
    if name in ("exp", "cosh") or is_uniform(formula):
        return True
    if name in ("p", "at"):
        return positive_field and leaves.reads_coefficient(formula)
    if name in (*QUADRATURES, "pow", "sqrt"):
        return keeps_its_sign(operands[0], leaves, positive_field)
    if name == "add" and any(is_uniform(each) and each[0] != "c" for each in operands):
        return False
    return name in ("add", "mul", "div") and all(
        keeps_its_sign(each, leaves, positive_field) for each in operands
    )


def reads_function_parameter(formulas: Sequence[Formula], leaves: Leaves) -> bool:
    """Tell whether some formulas hold a Function that is a parameter, on this rank's cells."""
    used = {leaf for formula in formulas for leaf in leaves_in(formula) if leaf[0] == "at"}
    return leaves.cells > 0 and not all(map(leaves.reads_coefficient, used))
