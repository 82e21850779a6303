"""The solvers' view of a `Case`."""

import numpy as np

from rfem_dolfinx.forms.discretise import Forms, discretise
from rfem_dolfinx.solvers.protocol import Systems
from rfem_dolfinx.solvers.select import FullSolvers


class Full:
    def __init__(self, case, space=None):
        self.model = discretise(Forms(case.a, case.L, case.p, case.bcs, (), space or case.V))
        self.system = self.model.system
        self.solvers = FullSolvers(self.system, lambda: self.model.solver)

    def systems(self, fields):
        system, cells = self.system, len(self.system.volumes)
        weights = system.admissible.weights(np.ascontiguousarray(fields))
        loads = system.load[None, None]
        if system.terms.loads:
            rows = np.array([block[:, :cells] for block in weights]).transpose(1, 0, 2)
            loads = np.array([[system.right_side(each)] for each in rows])
        solutions = np.tile(system.boundary, (len(fields), 1, 1))
        return Systems(weights[: len(system.terms.matrices)], loads, solutions, system.offset)

    def solve(self, fields, rtol, solver=None):
        systems = self.systems(fields)
        outcome = (solver or self.solvers.solve)(systems, rtol)
        return systems.solutions[:, 0], outcome

    def solve_loads(self, fields, loads, rtol, solver=None):
        """Solve for unassembled loads, with zero Dirichlet values."""
        solutions = np.zeros((len(fields), *loads.shape[1:]))
        systems = Systems(self.systems(fields).weights, loads, solutions, 0 * self.system.offset)
        outcome = (solver or self.solvers.solve)(systems, rtol)
        assert (outcome.errors <= rtol).all()
        return solutions
