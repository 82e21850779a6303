"""Cholesky solves of small packed systems, one field to a lane.

A matrix G is a row that starts with its lower triangle, row by row. The sketches' tables follow it
with the part of the right-hand side that they give, and call the two a *system*.
"""

from functools import cache

import numpy as np

from rfem_dolfinx.kernels.simd import EIGHT, ONE, Width, gather, kernel, load, sqrt, store


@cache
def triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the column of each packed entry."""
    rows, columns = np.tril_indices(size)
    return rows, columns


def diagonal_of(size: int) -> np.ndarray:
    """Return where the diagonal's entries stand among the packed ones."""
    return np.flatnonzero(np.equal(*triangle(size)))


def pack(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the system of a symmetric matrix and a right-hand side."""
    return np.concatenate([gram[triangle(len(gram))], right])


def unpack(packed: np.ndarray, size: int, part: slice = slice(None)) -> np.ndarray:
    """Return the symmetric matrices whose packed entries start the last axis, or some rows."""
    rows, columns = triangle(size)
    place = np.empty((size, size), dtype=np.intp)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return np.asarray(packed[..., place[part]])


def bilinear_probe(adjoints: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return what multiplies a system in the sum over rows of ``adjoint @ (right - G @ state)``."""
    rows, columns = triangle(states.shape[1])
    outer = adjoints.T @ states
    by_entry = outer[rows, columns] + outer[columns, rows] * (rows != columns)
    return np.concatenate([-by_entry, adjoints.sum(axis=0)])


def factorise(systems: np.ndarray, size: int) -> np.ndarray:
    """Factorise one system to a lane. A lane that is not positive definite ends in NaN."""
    factor = np.empty((size * (size + 1) // 2, len(systems)))
    _factorise(systems, size, factor, (0,) * len(systems))
    return factor


def substitute(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve with a factor, for right-hand sides of shape ``(size, lanes)``."""
    solution = np.array(right, dtype=np.float64, order="C")
    _substitute(factor, solution, (0,) * factor.shape[1])
    return solution


def solve_in_place(grams: np.ndarray, rights: np.ndarray) -> None:
    """Overwrite right-hand sides, ``(fields, k, size)``, with solutions, or NaN where G fails."""
    whole = len(rights) // 8 * 8
    if whole:
        _solve(grams[:whole], rights[:whole], EIGHT)
    if whole < len(rights):
        _solve(grams[whole:], rights[whole:], ONE)


@kernel
def _factorise(systems: np.ndarray, size: int, factor: np.ndarray, width: Width) -> None:
    # Column by column, two rows at a time, so that sums do not wait for one another.
    # The diagonal holds the reciprocals of the pivots.
    lanes, stride = len(width), systems.shape[1]
    for j in range(size):
        top = j * (j + 1) // 2
        pivot = gather(systems, top + j, stride, width)
        for k in range(j):
            entry = load(factor, (top + k) * lanes, width)
            pivot -= entry * entry
        inverse = 1.0 / sqrt(pivot)
        store(factor, (top + j) * lanes, inverse)
        for i in range(j + 1, size, 2):
            upper = i * (i + 1) // 2
            lower = upper + i + 1 if i + 1 < size else upper
            a = gather(systems, upper + j, stride, width)
            b = gather(systems, lower + j, stride, width)
            for k in range(j):
                entry = load(factor, (top + k) * lanes, width)
                a -= entry * load(factor, (upper + k) * lanes, width)
                b -= entry * load(factor, (lower + k) * lanes, width)
            store(factor, (upper + j) * lanes, a * inverse)
            store(factor, (lower + j) * lanes, b * inverse)


@kernel
def _substitute(factor: np.ndarray, x: np.ndarray, width: Width) -> None:
    lanes = len(width)
    for i in range(len(x)):
        row = i * (i + 1) // 2
        value = load(x, i * lanes, width)
        for k in range(i):
            value -= load(factor, (row + k) * lanes, width) * load(x, k * lanes, width)
        store(x, i * lanes, value * load(factor, (row + i) * lanes, width))
    for i in range(len(x) - 1, -1, -1):
        row = i * (i + 1) // 2
        value = load(x, i * lanes, width) * load(factor, (row + i) * lanes, width)
        store(x, i * lanes, value)
        for k in range(i):
            rest = load(x, k * lanes, width) - load(factor, (row + k) * lanes, width) * value
            store(x, k * lanes, rest)


@kernel
def _solve(grams: np.ndarray, rights: np.ndarray, width: Width) -> None:
    _, loads, size = rights.shape
    lanes = len(width)
    factor = np.empty((size * (size + 1) // 2, lanes))
    x = np.empty((size, lanes))
    for first in range(0, len(grams), lanes):
        _factorise(grams[first : first + lanes], size, factor, width)
        for j in range(loads):
            for i in range(size):
                at = (first * loads + j) * size + i
                store(x, i * lanes, gather(rights, at, loads * size, width))
            _substitute(factor, x, width)
            for lane in range(lanes):
                for i in range(size):
                    rights[first + lane, j, i] = x[i, lane]
