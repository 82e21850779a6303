"""Puts a problem's full model together, and what takes that through a time loop."""

from functools import partial

import numpy as np

from rfem_dolfinx.assembly.protocol import Assembler
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.forms.full_problem import FullProblem
from rfem_dolfinx.forms.load_matrix import load_matrix
from rfem_dolfinx.full.factors import Factors
from rfem_dolfinx.full.model import FullModel
from rfem_dolfinx.full.nonlinear import NonlinearModel
from rfem_dolfinx.full.stepping import Stepper
from rfem_dolfinx.linalg.petsc import PETScSolver
from rfem_dolfinx.linalg.select import Method, Solvers


def full_model(problem: FullProblem, reference: np.ndarray, method: Method | None) -> FullModel:
    """Return the full model, given a typical row of data and any named method. Collective."""
    forms, sources, other = problem.forms, problem.sources, problem.approximate

    def solvers(assembler: Assembler) -> Solvers:
        options = forms.space.mesh.comm, forms.petsc_options, forms.petsc_options_prefix
        petsc = partial(PETScSolver, assembler.pattern, assembler.layout, *options)
        typical = assembler.at(Block.of(reference[None]))
        return Solvers(assembler.pattern, assembler.layout, typical, petsc, method)

    model = problem.assembler, solvers(problem.assembler), problem.lagrangian
    if not problem.states:
        return FullModel(*model)
    parts = [sources.part(sources.coefficients + index) for index in problem.states]
    return NonlinearModel(
        *model,
        reference=reference,
        states=list(zip(parts, problem.places)),
        approximate=None if other is None else Factors(other, solvers(other)),
        most=forms.newton_steps,
    )


def stepper(problem: FullProblem, full: FullModel, changing: tuple[int, ...]) -> Stepper:
    """Return the `Stepper` for a loop in which some parameters change. Collective."""
    sources = problem.sources
    matrix = load_matrix(problem, [sources.coefficients + index for index in changing])
    return Stepper(full, [*map(sources.part, problem.in_matrix)], matrix, sources.starts[-1])
