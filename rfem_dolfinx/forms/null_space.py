"""Finds the constants and the rigid motions that every matrix of a problem takes to zero."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse

from rfem_dolfinx.assembly.any_form import Operator
from rfem_dolfinx.forms.form_parts import FormReader
from rfem_dolfinx.linalg.products import as_sparse

# A sum is zero if it is below this share of its terms' magnitudes: some thousands of roundings,
# since each term is itself a sum over quadrature points.
_ROUNDING = 1e-12
# A row may hold nothing but rounded zeros. So its magnitude counts as this share of the largest
# among its space's rows at least, beside which those are still below `_ROUNDING`.
_LEAST_ROW = 1e-2


def null_vectors(
    reader: FormReader, operator: Operator, free: np.ndarray, probes: np.ndarray
) -> np.ndarray:
    """Return columns that are zero on held dofs, and that a and its adjoint ignore. Collective.

    Args:
        reader: The problem.
        operator: Its matrices.
        free: Whether each dof is free.
        probes: Rows of data, among which is a random one.
    """
    joint, ranks = reader.joint, reader.ranks
    pieces = [each for part in range(len(joint.spaces)) for each in joint.pieces(part)]
    found, matrices = [np.zeros((len(joint), 0))], None
    for space, places in pieces:
        motions = _motions(space)
        columns = np.zeros((len(joint), motions.shape[1] + 1))
        columns[places, :-1], columns[places, -1] = motions, 1.0
        joint.halo.update_ghosts(columns)
        vectors, support = columns[:, :-1], columns[:, -1]
        vectors = vectors @ _vanishing(vectors[~free], ranks)
        if vectors.shape[1]:
            matrices = matrices or list(_matrices(reader, operator, probes))
        for matrix in (each for both in matrices or () for each in (both, both.T)):
            sums = np.column_stack([matrix @ vectors, abs(matrix) @ support])
            joint.halo.add_to_owners(sums)
            sums[joint.owned :], gross = 0.0, sums[:, -1]
            for _, rows in pieces:
                gross[rows] += _LEAST_ROW * ranks.max(gross[rows].max(initial=0.0))
            rows = free & (gross > 0)
            vectors = vectors @ _vanishing(sums[rows, :-1] / gross[rows, None], ranks)
        found.append(vectors)
    return np.hstack(found)


def _vanishing(columns: np.ndarray, ranks: Any) -> np.ndarray:
    """Return an orthonormal basis of the mixtures of some columns that are rounded zeros."""
    count = columns.shape[1]
    if not count:
        return np.eye(0)
    triangle = np.linalg.qr(np.vstack([columns, np.zeros((count, count))]), mode="r")
    mixes = ranks.gather(np.linalg.svd(np.vstack(ranks.gather(triangle)))[2].T)[0]
    return np.asarray(
        mixes[:, ranks.max(np.abs(columns @ mixes).max(axis=0, initial=0)) <= _ROUNDING]
    )


def _motions(space: fem.FunctionSpace) -> np.ndarray:
    """Return, as columns of size 1, the constants, and for a displacement the rotations too."""
    function, domain, element = fem.Function(space), space.mesh, space.ufl_element()
    count, dimension = space.value_size, domain.geometry.dim
    if element.is_real or element.is_quadrature or len(space.value_shape) > 1:
        return np.zeros((len(function.x.array), 0))
    points = domain.geometry.x
    ends = np.array([points.max(axis=0, initial=-np.inf), -points.min(axis=0, initial=np.inf)])
    high, low = np.max(domain.comm.allgather(ends), axis=0)
    centre, radius = (high - low) / 2, (high + low).max() / 2
    # Each motion is a matrix times (x, y, z, 1).
    maps = [np.outer(row, [0, 0, 0, 1]) for row in np.eye(count)]
    for i, j in combinations(range(dimension if count == dimension else 0), 2):
        maps.append(np.zeros((count, 4)))
        maps[-1][i, j], maps[-1][j, i] = -1 / radius, 1 / radius
    columns = []
    for each in maps:
        function.interpolate(lambda x, m=each: m[:, :3] @ (x - centre[:, None]) + m[:, 3:])
        columns.append(function.x.array.copy())
    largest = np.max(domain.comm.allgather(np.abs(columns).max(axis=1, initial=0.0)), axis=0)
    return np.asarray(np.array(columns).T[:, largest > 0] / largest[largest > 0])


def _matrices(
    reader: FormReader, operator: Operator, probes: np.ndarray
) -> Iterator[sparse.csr_array]:
    """Yield the probes' matrices, and one with the branches that they may not have taken."""
    values = np.empty((operator.pattern.length, len(probes)))
    operator.fill(probes, range(len(probes)), values)
    if opened := reader.all_branches:
        loose = operator.fixed + np.nan_to_num(reader.matrix(opened).rows(probes[-1:]).T)
        values = np.hstack([values, operator.ties.constrained(loose) if operator.ties else loose])
    for column in np.where(np.isfinite(values), values, 0.0).T:
        yield as_sparse(operator.pattern, column[:, None])
