"""Peers for the complete electrode model. Each solves once for every electrode, in one call."""

from typing import Any, ClassVar

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import splu

from benchmarks.peers.krylov import CG, new_prefix
from benchmarks.peers.operator import StoredOperator
from benchmarks.peers.stock import DIRECT
from benchmarks.tank import CONTACT_IMPEDANCE, CURRENTS, ELECTRODES, Tank


def _contact(tank: Tank, facets: np.ndarray) -> Any:
    """Return the form of the contact on some facets."""
    v, u = tank.body.a.arguments()
    tags = mesh.meshtags(tank.body.mesh, tank.tags.dim, facets, 1)
    return u * v / CONTACT_IMPEDANCE * ufl.ds(1, domain=tank.body.mesh, subdomain_data=tags)


def _matrix(form: Any) -> scipy.sparse.csr_matrix:
    return scipy.sparse.csr_matrix(fem.assemble_matrix(fem.form(form)).to_scipy(), copy=True)


def _loads(tank: Tank) -> np.ndarray:
    contacts = [_matrix(_contact(tank, tank.tags.find(tag))) for tag in range(ELECTRODES)]
    return np.asfortranarray(np.column_stack([np.asarray(each.sum(axis=1)) for each in contacts]))


class AssembledLU:
    """DOLFINx's assembly, and one SciPy LU with the electrodes' potentials among its unknowns."""

    name = "DOLFINx and SciPy"

    def __init__(self, tank: Tank) -> None:
        self._coefficient = tank.body.coefficient.copy()
        body = ufl.replace(tank.body.a, {tank.body.coefficient: self._coefficient})
        self._form = fem.form(body + _contact(tank, tank.tags.indices))
        self._matrix = fem.create_matrix(self._form)
        loads = _loads(tank)[:, :-1]  # The last electrode is the ground.
        self._coupling = scipy.sparse.csr_matrix(-loads)
        self._diagonal = scipy.sparse.diags(loads.sum(axis=0))
        self._sides = np.asfortranarray(np.eye(sum(loads.shape), ELECTRODES - 1, -len(loads)))

    def voltages(self, field: np.ndarray) -> np.ndarray:
        """Return the potentials for every pattern."""
        self._coefficient.x.array[:] = field
        self._matrix.data[:] = 0.0
        fem.assemble_matrix(self._matrix, self._form)
        blocks = [[self._matrix.to_scipy(), self._coupling], [self._coupling.T, self._diagonal]]
        factor = splu(
            scipy.sparse.bmat(blocks, format="csc"),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        grounded = CURRENTS[:, :-1] @ factor.solve(self._sides)[1 - ELECTRODES :]
        potentials = np.pad(grounded, ((0, 0), (0, 1)))
        return potentials - potentials.mean(axis=1, keepdims=True)


class TunedElectrodes:
    """A stored map from the field to the matrix, a kept symbolic analysis, and one block solve."""

    name = "tuned"
    settings: ClassVar[dict[str, dict[str, Any]]] = DIRECT | {
        "icc": CG | {"pc_type": "icc", "ksp_rtol": 1e-8, "ksp_initial_guess_nonzero": True}
    }

    def __init__(self, tank: Tank) -> None:
        self._operator = operator = StoredOperator(tank.body)
        self._reference = tank.body.coefficient.x.array.copy()
        rows = np.repeat(operator.free, np.diff(operator.indptr))
        contact = _matrix(_contact(tank, tank.tags.indices))
        self._contact = np.asarray(contact[rows, operator.indices]).ravel()
        self._values = operator.values(self._reference) + self._contact
        pattern = operator.indptr.astype(PETSc.IntType), operator.indices.astype(PETSc.IntType)
        size = len(operator.free)
        self._matrix = PETSc.Mat().createAIJWithArrays(
            size, (*pattern, self._values), comm=MPI.COMM_SELF
        )
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        loads = _loads(tank)[:, :-1]  # The last electrode is the ground.
        self._outputs = scipy.sparse.csr_matrix(loads.T)
        self._diagonal = np.diag(loads.sum(axis=0))
        self._loads = PETSc.Mat().createDense(loads.shape, array=loads, comm=MPI.COMM_SELF)
        self._solutions = self._loads.duplicate()

    def use(self, options: dict[str, Any]) -> None:
        """Switch to these PETSc options, and warm them up."""
        self._ksp = PETSc.KSP().create(MPI.COMM_SELF)
        self._ksp.setOperators(self._matrix)
        self._ksp.setOptionsPrefix(new_prefix())
        database = PETSc.Options(self._ksp.getOptionsPrefix())
        for key, value in options.items():
            database[key] = value
        self._ksp.setErrorIfNotConverged(True)
        self._ksp.setFromOptions()
        self._start = None
        self.voltages(self._reference)
        if self._ksp.getInitialGuessNonzero():
            self._start = self._solutions.copy()
        for key in options:
            del database[key]

    def voltages(self, field: np.ndarray) -> np.ndarray:
        """Return the potentials for every pattern."""
        self._operator.values(field, out=self._values)
        self._values += self._contact
        self._matrix.assemble()
        if self._start is not None:
            self._start.copy(self._solutions)
        self._ksp.matSolve(self._loads, self._solutions)
        admittance = self._diagonal - self._outputs @ self._solutions.getDenseArray(readonly=True)
        potentials = np.pad(CURRENTS[:, :-1] @ np.linalg.inv(admittance), ((0, 0), (0, 1)))
        return potentials - potentials.mean(axis=1, keepdims=True)
