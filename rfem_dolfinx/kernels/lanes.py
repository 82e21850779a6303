"""The way from rows, one for each field, into lanes and back, and sparse products on lanes.

``starts`` is a tuple that says where each lane's row starts in an array. A *slot* is the place of
one load among those that `substitution` solves for together.
"""

import numpy as np

from rfem_dolfinx.kernels.simd import (
    Width,
    bare_kernel,
    double,
    index,
    load,
    magnitude,
    maximum,
    minimum,
    put,
    splat,
    store,
    take,
    zeros,
)


@bare_kernel
def to_lanes(rows: np.ndarray, starts: Width, out: np.ndarray, slot: int) -> None:
    """Copy a row to each lane of a slot of ``out``."""
    first = slot * len(starts)
    for i in range(len(out)):
        store(out, first + i * out.shape[1], take(rows, i, starts))


@bare_kernel
def to_slot(columns: np.ndarray, out: np.ndarray, slot: int, width: Width) -> None:
    """Copy columns to a slot of ``out``."""
    lanes = len(width)
    for i in range(len(out)):
        store(out, slot * lanes + i * out.shape[1], load(columns, i * lanes, width))


@bare_kernel
def add_sparse_product(
    starts: np.ndarray,
    rows: np.ndarray,
    entries: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    width: Width,
) -> None:
    """Add to ``out`` the product with x of the CSC columns that lie between the ``starts``.

    Cells have equally many entries, so the loop's end is foreseen, as it would not be by rows.
    """
    lanes = len(width)
    for column in range(len(starts) - 1):
        factor = load(x, column * lanes, width)
        for k in range(index(starts, column), index(starts, column + 1)):
            at = index(rows, k) * lanes
            store(out, at, load(out, at, width) + factor * entries[np.uint64(k)])


@bare_kernel
def lift(
    couplings: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    starts: Width,
    offset: np.ndarray,
    out: np.ndarray,
    slot: int,
) -> None:
    """Take the forces of the Dirichlet values in ``rows``, less the offset, off a slot of ``out``.

    Each row of ``couplings`` is an unknown, a Dirichlet dof, and their entry among the ``values``.
    """
    lanes = len(starts)
    for k in range(len(couplings)):
        at = slot * lanes + index(couplings, 3 * k) * out.shape[1]
        held = index(couplings, 3 * k + 1)
        entry = load(values, index(couplings, 3 * k + 2) * lanes, starts)
        force = entry * (take(rows, held, starts) - offset[np.uint64(held)])
        store(out, at, load(out, at, starts) - force)


@bare_kernel
def from_slot(
    steps: np.ndarray,
    slot: int,
    add: bool,
    free: np.ndarray,
    offset: np.ndarray,
    mass: np.ndarray,
    rows: np.ndarray,
    starts: Width,
    sums: np.ndarray,
) -> None:
    """Set the free dofs of the rows to a slot of ``steps`` plus the offset, or ``add`` it to them.

    The first of the four ``sums`` comes with a scale for each lane, and leaves with the sum of the
    rows' magnitudes. The others get the scaled squared norms of the step, of the row less the
    offset, and of the row.
    """
    lanes = len(starts)
    scale = load(sums, 0, starts)
    size = moved = varied = solved = splat(0.0, starts)
    for dof in range(len(free)):
        if free[dof]:
            step = double(load(steps, slot * lanes + dof * steps.shape[1], starts))
            total = step + (take(rows, dof, starts) if add else splat(offset[dof], starts))
            put(rows, dof, starts, total)
            step = step * scale
            moved += step * step * mass[dof]
        else:
            total = take(rows, dof, starts)
        size += magnitude(total)
        variation = (total - offset[dof]) * scale
        varied += variation * variation * mass[dof]
        total = total * scale
        solved += total * total * mass[dof]
    store(sums, 0, size)
    store(sums, lanes, moved)
    store(sums, 2 * lanes, varied)
    store(sums, 3 * lanes, solved)


@bare_kernel
def set_probe(
    diagonal: np.ndarray,
    shares: np.ndarray,
    out: np.ndarray,
    slot: int,
    least: np.ndarray,
    width: Width,
) -> None:
    """Set a slot of ``out`` to the diagonal times a share for each dof, and find its least."""
    lanes = len(width)
    low = splat(np.inf, width)
    for i in range(len(out)):
        entry = load(diagonal, i * lanes, width)
        low = minimum(entry, low)
        store(out, slot * lanes + i * out.shape[1], entry * shares[i])
    store(least, 0, low)


@bare_kernel
def peak(steps: np.ndarray, slot: int, out: np.ndarray, width: Width) -> None:
    """Set ``out`` to the greatest magnitude in each lane of a slot, or NaN if one is not finite."""
    greatest = spoiled = zeros(steps, width)
    for i in range(len(steps)):
        value = load(steps, slot * len(width) + i * steps.shape[1], width)
        greatest = maximum(magnitude(value), greatest)
        spoiled += value - value
    store(out, 0, greatest + spoiled)


@bare_kernel
def scale(columns: np.ndarray, factors: np.ndarray, out: np.ndarray, width: Width) -> None:
    """Set ``out`` to the columns, each times its factor in float64."""
    factor = load(factors, 0, width)
    for at in range(0, out.size, len(width)):
        store(out, at, factor * load(columns, at, width))


@bare_kernel
def add_to_rows(steps: np.ndarray, states: np.ndarray, rows: np.ndarray, starts: Width) -> None:
    """Set the rows to the sum of two sets of columns."""
    for dof in range(len(steps)):
        at = dof * len(starts)
        put(rows, dof, starts, load(states, at, starts) + load(steps, at, starts))
