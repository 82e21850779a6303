"""The stock and the tuned peer of a problem in steps. Each returns a field's last step."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401 (MPI must be loaded before DOLFINx)
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from benchmarks.peers.krylov import new_prefix
from benchmarks.stepping import Stepped

type Peer = Callable[[np.ndarray], np.ndarray]


def loop(case: Stepped, solve: Callable[[], fem.Function]) -> Peer:
    """Return a user's own loop around a problem's ``solve``. It leaves the Functions at zero."""

    def run(field: np.ndarray) -> np.ndarray:
        case.coefficient.x.array[:] = field
        last = None if case.last is None else case.last.x.array
        for step in range(case.steps):
            for constant, rows in case.schedule.items():
                constant.value = rows[step]
            solution = solve().x.array
            if last is not None:
                last[:] = solution
        result = solution.copy()
        case.u.x.array[:] = (case.u if case.last is None else case.last).x.array[:] = 0.0
        return result

    return run


def stock(case: Stepped, options: dict[str, Any], snes_rtol: float = 1e-7) -> Peer:
    """Return the loop around one `LinearProblem`, or without a last step one `NonlinearProblem`."""
    options = options | ({"snes_rtol": snes_rtol} if case.last is None else {})
    given = {"bcs": case.bcs, "petsc_options_prefix": new_prefix(), "petsc_options": options}
    if case.last is not None:
        return loop(case, petsc.LinearProblem(*case.sides(), **given).solve)
    return loop(case, petsc.NonlinearProblem(case.F, case.u, **given).solve)


def tuned(case: Stepped, options: dict[str, Any]) -> Peer:
    """Return a loop that factorises once for each field, and stores the mass matrix."""
    a, L = case.sides()
    mass = ufl.algorithms.expand_derivatives(ufl.derivative(L, case.last))
    mass_varies = case.coefficient in mass.coefficients()
    a, L, mass = fem.form([a, L, mass])
    matrix, masses = petsc.create_matrix(a), petsc.assemble_matrix(mass)
    held = np.concatenate([bc.dof_indices()[0] for bc in case.bcs])
    masses.assemble()
    masses.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    masses.zeroRows(held, 0.0)
    (state, load), fixed = matrix.createVecs(), matrix.createVecLeft()
    solver, prefix = PETSc.KSP().create(PETSc.COMM_SELF), new_prefix()
    solver.setOperators(matrix)
    solver.setOptionsPrefix(prefix)
    for key, value in options.items():
        PETSc.Options()[prefix + key] = value
    solver.setFromOptions()

    def run(field: np.ndarray) -> np.ndarray:
        case.coefficient.x.array[:] = field
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, a, case.bcs).assemble()
        if mass_varies:
            masses.zeroEntries()
            petsc.assemble_matrix(masses, mass).assemble()
            masses.zeroRows(held, 0.0)
        values = fem.assemble_vector(L).array
        fem.apply_lifting(values, [a], [case.bcs])
        for bc in case.bcs:
            bc.set(values)
        fixed.array[:], state.array[:] = values, 0.0
        for _ in range(case.steps):
            masses.multAdd(state, fixed, load)
            solver.solve(load, state)
        return state.array.copy()

    return run
