"""The multigrid's coarse matrices and cycle, against SciPy's products."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import Case
from scipy import sparse
from systems import Full

from rfem_dolfinx.linalg import aggregation
from rfem_dolfinx.linalg.hierarchy import Hierarchy
from rfem_dolfinx.linalg.v_cycle import VCycle


@pytest.fixture(
    params=[
        ("hexahedron", 12, False),
        ("tetrahedron", 6, True),
        ("triangle", 20, True),
        ("tetrahedron", 12, False),
    ]
)
def multigrid(request, monkeypatch):
    """A layout, three grids or more, and the numbers of a field on them."""
    monkeypatch.setattr(aggregation, "_FACTOR_WORK", 0.1)
    cell, n, vector = request.param
    case = Case(cell, n, vector=vector, comm=MPI.COMM_SELF)
    if vector:
        strains = (ufl.sym(ufl.grad(each)) for each in (case.u, case.v))
        case.a = case.p * ufl.inner(*strains) * case.dx
        case.bcs[1] = case.held(0, 1.0, 0.0, component=1)
    elif cell == "tetrahedron":  # No entry is then zero, and the rows are near `HEAD` in length.
        case.a += case.u * case.v * case.dx
    full = Full(case)
    matrices, values = full.matrices(case.fields(1, 1.0)), np.empty((full.pattern.length, 1))
    matrices.fill([0], values)
    grids = aggregation.coarsen(full.pattern, full.layout, values[:, 0])
    numbers = Hierarchy(grids, full.layout, 1, np.float64)
    numbers.set_up(matrices, [0])
    assert len(grids) > 2
    assert vector or isinstance(grids[0].record.heads, np.ndarray) == (cell == "tetrahedron")
    return full.layout, grids, numbers


def matrix_of(pattern, values):
    arrays = values[: len(pattern.columns), 0], pattern.columns, pattern.starts
    lower = sparse.csr_array(arrays, (pattern.size, pattern.size))
    return lower + lower.T + sparse.diags_array(values[pattern.diagonal, 0])


def prolongation(fine, coarse):
    targets, factors = fine.transfer.targets, fine.transfer.factors.astype(float)
    rows = np.repeat(np.arange(len(targets)), targets.shape[1])
    shape = len(targets), coarse.pattern.size
    return sparse.csr_array((factors.ravel(), (rows, targets.ravel())), shape)


def test_each_coarse_matrix_is_the_galerkin_product(multigrid):
    _, grids, numbers = multigrid
    matrices = [matrix_of(grid.pattern, each) for grid, each in zip(grids, numbers.values)]
    for fine, coarse, matrix, found in zip(grids, grids[1:], matrices, matrices[1:]):
        way = prolongation(fine, coarse)
        assert abs(way.T @ matrix @ way - found).max() < 1e-13 * abs(found).max()


def test_the_coarsest_grid_holds_the_rigid_motions(multigrid):
    layout, grids, _ = multigrid
    span = np.eye(grids[-1].pattern.size)[:, grids[-1].unknown]
    for fine, coarse in zip(grids[-2::-1], grids[::-1]):
        span = prolongation(fine, coarse) @ span
    motions = layout.motions() * layout.free[:, None]
    assert np.abs(span @ np.linalg.lstsq(span, motions)[0] - motions).max() < 1e-6


def test_the_cycle_is_symmetric_and_its_sums_are_its_products(multigrid):
    layout, grids, numbers = multigrid
    cycle, run = VCycle(grids, layout, 1, np.float64), numbers.kernels("cycle", 1)
    matrix = matrix_of(grids[0].pattern, numbers.values[0])
    loads, solved = np.random.default_rng(0).normal(size=(2, len(layout.free))), []
    for load in loads:
        cycle.right[:, 0] = load
        sums = np.append(cycle.down(run, numbers, None), cycle.up(run, numbers))
        solved.append(z := cycle.z[:, 0].copy())
        assert sums == pytest.approx([z @ load, z @ matrix @ z, z @ (matrix.diagonal() * z)])
    assert loads[0] @ solved[1] == pytest.approx(loads[1] @ solved[0])
