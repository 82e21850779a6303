"""The solvers' view of a `Case`."""

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.forms.discretise import Forms, discretise


class Full:
    """A pattern and a layout, and for any fields their matrices, loads and first guesses."""

    def __init__(self, case, space=None):
        model = discretise(Forms(case.a, case.L, case.p, tuple(case.bcs), (), space or case.V))
        self._assembler = model.assembler
        self.pattern, self.layout = self._assembler.pattern, model.system

    def matrices(self, fields):
        return self._assembler.at(Block.of(np.ascontiguousarray(fields)))

    def loads(self, fields):
        """The loads of the solutions less ``layout.offset``."""
        system = self.layout
        if not system.terms.loads:
            return system.load[None, None]
        return np.array([[system.right_side(system.admissible.weights.of(f))] for f in fields])

    def solve(self, solver, fields, rtol, norm="L2"):
        """Return a row for each field, and the outcome."""
        system = self.layout
        rows = np.tile(system.boundary - system.offset, (len(fields), 1, 1))
        outcome = solver.factor(self.matrices(fields)).solve(self.loads(fields), rows, rtol, norm)
        return rows[:, 0] + system.offset, outcome
