"""The passes of conjugate gradients with a multigrid V-cycle, fused to read the matrix twice.

An entry of the matrix is ``width`` numbers and one of a vector ``wide``: one system to a lane, with
a matrix each or with one for all. The matrix is L + D + L', given by the rows of L. ``inverse`` is
that of D, and is zero on Dirichlet dofs, which the sweeps then leave at zero.
"""

from typing import NamedTuple

import numpy as np

from rfem_dolfinx.kernels.simd import (
    AHEAD,
    Width,
    bare_kernel,
    double,
    index,
    load,
    prefetch,
    splat,
    spread,
    store,
    zeros,
)


class Level(NamedTuple):
    """One level of the hierarchy, with its vectors.

    Attributes:
        starts: Where each row of L starts.
        columns: The column of each of its entries.
        labels: Each dof's aggregate, which is a dof of the next level.
        values: The entries of L, and then D.
        inverse: The inverse of D.
        right: The right-hand side.
        x: The cycle's solution.
        upper: ``(D + L') x``, after the cycle.
    """

    starts: np.ndarray
    columns: np.ndarray
    labels: np.ndarray
    values: np.ndarray
    inverse: np.ndarray
    right: np.ndarray
    x: np.ndarray
    upper: np.ndarray


@bare_kernel
def sweep_down(
    level: Level,
    coarse: np.ndarray,
    z: np.ndarray,
    product: np.ndarray,
    steps: np.ndarray,
    width: Width,
    wide: Width,
) -> None:
    """Solve ``(L + D) x = right``, and add the residual over each aggregate to ``coarse``.

    If there are ``steps``, alpha and beta, first finish a step of conjugate gradients whose cycle
    gave z: ``product = A z + beta * product``, and ``right -= alpha * product``.
    """
    starts, columns, labels, values, inverse, right, x, upper = level
    each = len(width)
    lanes = len(wide)
    for row in range(len(x)):
        at = row * lanes
        entries = range(index(starts, row), index(starts, row + 1))
        rest, below = load(right, at, wide), zeros(x, wide)
        if len(steps):
            total = load(upper, at, wide) + load(product, at, wide) * load(steps, lanes, wide)
            for k in entries:
                prefetch(values, (k + AHEAD) * each)
                there = index(columns, k) * lanes
                entry = spread(values, k * each, width, wide)
                total += entry * load(z, there, wide)
                below += entry * load(x, there, wide)
            store(product, at, total)
            rest -= total * load(steps, 0, wide)
            store(right, at, rest)
        else:
            for k in entries:
                prefetch(values, (k + AHEAD) * each)
                entry = spread(values, k * each, width, wide)
                below += entry * load(x, index(columns, k) * lanes, wide)
        solved = (rest - below) * spread(inverse, row * each, width, wide)
        store(x, at, solved)
        for k in entries:
            there = index(labels, index(columns, k)) * lanes
            entry = spread(values, k * each, width, wide)
            store(coarse, there, load(coarse, there, wide) - entry * solved)


@bare_kernel
def sweep_up(
    level: Level, coarse: np.ndarray, weight: float, sums: np.ndarray, width: Width, wide: Width
) -> None:
    """Add the weighted coarse solution to x, and sweep backward.

    The three ``sums`` get the products of the new x with ``right``, ``A x`` and ``D x``.
    """
    starts, columns, labels, values, inverse, right, x, upper = level
    each = len(width)
    lanes = len(wide)
    for row in range(len(x)):
        correction = load(coarse, index(labels, row) * lanes, wide) * weight
        store(x, row * lanes, load(x, row * lanes, wide) + correction)
        store(upper, row * lanes, zeros(x, wide))
    for k in range(3):
        store(sums, k * lanes, splat(0.0, wide))
    for row in range(len(x) - 1, -1, -1):
        at = row * lanes
        entries = range(index(starts, row), index(starts, row + 1))
        prefetch(right, at - AHEAD * lanes)
        prefetch(inverse, (row - AHEAD) * each)
        given = rest = load(right, at, wide)
        for k in entries:
            prefetch(values, (k - 2 * AHEAD) * each)
            rest -= spread(values, k * each, width, wide) * load(x, index(columns, k) * lanes, wide)
        above = load(upper, at, wide)
        solved = (rest - above) * spread(inverse, row * each, width, wide)
        store(x, at, solved)
        store(upper, at, rest)
        for k in entries:
            there = index(columns, k) * lanes
            entry = spread(values, k * each, width, wide)
            store(upper, there, load(upper, there, wide) + entry * solved)
        store(sums, 0, load(sums, 0, wide) + solved * given)
        store(sums, lanes, load(sums, lanes, wide) + solved * (rest + above))
        store(sums, 2 * lanes, load(sums, 2 * lanes, wide) + solved * (rest - above))


@bare_kernel
def advance(
    z: np.ndarray,
    steps: np.ndarray,
    direction: np.ndarray,
    correction: np.ndarray,
    guess: np.ndarray,
    mass: np.ndarray,
    sums: np.ndarray,
    wide: Width,
) -> None:
    """Set ``direction = z + beta * direction``, and add alpha times that to the correction.

    The three ``sums`` get the squared norms of the direction and of ``guess + correction``, and
    the mean of the latter.
    """
    lanes = len(wide)
    alpha = load(steps, 0, wide)
    beta = load(steps, lanes, wide)
    length = solved = mean = splat(0.0, wide)
    for row in range(len(mass)):
        at = row * lanes
        turned = load(z, at, wide) + beta * load(direction, at, wide)
        total = load(correction, at, wide) + alpha * turned
        store(direction, at, turned)
        store(correction, at, total)
        length += double(turned) * turned * mass[row]
        state = double(total + load(guess, at, wide))
        solved += state * state * mass[row]
        mean += state * mass[row]
    store(sums, 0, length)
    store(sums, lanes, solved)
    store(sums, 2 * lanes, mean)


@bare_kernel
def aggregate(
    starts: np.ndarray, columns: np.ndarray, strengths: np.ndarray, labels: np.ndarray
) -> None:
    """Label the nodes of a graph by aggregate. ``labels`` comes as -1, which a lone node keeps.

    A node whose neighbours are all unlabelled founds an aggregate with them. Each node that is left
    joins its strongest neighbour's. See Vaněk, Mandel and Brezina, Computing 56 (1996).
    """
    count = 0
    for node in range(len(labels)):
        apart = labels[node] < 0 and starts[node] < starts[node + 1]
        for k in range(starts[node], starts[node + 1]):
            apart = apart and labels[columns[k]] < 0
        if apart:
            labels[node] = count
            for k in range(starts[node], starts[node + 1]):
                labels[columns[k]] = count
            count += 1
    # Those that join are marked below -1 at first, so that no other joins through them.
    for node in range(len(labels)):
        if labels[node] == -1:
            strongest = 0.0
            for k in range(starts[node], starts[node + 1]):
                if labels[columns[k]] >= 0 and strengths[k] > strongest:
                    strongest = strengths[k]
                    labels[node] = -2 - labels[columns[k]]
    for node in range(len(labels)):
        if labels[node] < -1:
            labels[node] = -2 - labels[node]
