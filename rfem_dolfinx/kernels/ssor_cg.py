"""The passes of one preconditioned conjugate gradient step, fused, one field to a lane.

The smoother is symmetric over-relaxation on each rank's own dofs. ``inverse`` is the relaxation
over the assembled diagonal. It is zero on Dirichlet and ghost dofs, which the sweeps then ignore.
"""

import numpy as np

from rfem_dolfinx.kernels.simd import (
    AHEAD,
    Width,
    double,
    gather,
    kernel,
    load,
    prefetch,
    splat,
    store,
)


@kernel
def forward(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    inverse: np.ndarray,
    active: np.ndarray,
    step: np.ndarray,
    product: np.ndarray,
    residual: np.ndarray,
    z: np.ndarray,
    width: Width,
) -> np.ndarray:
    """Take ``step * product`` off the residual and sweep forward into z.

    Returns:
        This rank's part of the residual's squared norm in the smoother's inverse.
    """
    lanes, norm, length = len(width), splat(0.0, width), load(step, 0, width)
    for row in range(len(z)):
        at = row * lanes
        rest = (load(residual, at, width) - length * load(product, at, width)) * active[row]
        store(residual, at, rest)
        for k in range(starts[row], starts[row + 1]):
            prefetch(values, (k + AHEAD) * lanes)
            column = np.intp(columns[np.uint64(k)])
            rest -= load(values, k * lanes, width) * load(z, column * lanes, width)
        solved = rest * load(inverse, at, width)
        store(z, at, solved)
        store(product, at, rest)
        norm += double(rest) * solved
    result = np.empty(lanes)
    store(result, 0, norm)
    return result


@kernel
def backward(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    inverse: np.ndarray,
    z: np.ndarray,
    residual: np.ndarray,
    scale: np.ndarray,
    scaled: np.ndarray,
    width: Width,
) -> None:
    """Sweep backward over z, which `forward` left as ``product``, and scale the residual."""
    lanes, factor = len(width), load(scale, 0, width)
    for row in range(len(z) - 1, -1, -1):
        at = row * lanes
        solved = load(z, at, width) * load(inverse, at, width)
        store(z, at, solved)
        store(scaled, at, factor * load(residual, at, width))
        prefetch(z, at - AHEAD * lanes)
        prefetch(inverse, at - AHEAD * lanes)
        prefetch(residual, at - AHEAD * lanes)
        prefetch(scaled, at - AHEAD * lanes)
        for k in range(starts[row + 1] - 1, starts[row] - 1, -1):
            prefetch(values, (k - AHEAD) * lanes)
            there = np.intp(columns[np.uint64(k)]) * lanes
            store(z, there, load(z, there, width) - load(values, k * lanes, width) * solved)


@kernel
def turn(
    z: np.ndarray,
    coarse: np.ndarray,
    scale: np.ndarray,
    keep: np.ndarray,
    direction: np.ndarray,
    width: Width,
) -> None:
    """Set the search direction to ``z + scale * coarse + keep * direction``."""
    lanes, factor, old = len(width), load(scale, 0, width), load(keep, 0, width)
    for at in range(0, z.size, lanes):
        fresh = load(z, at, width) + factor * load(coarse, at, width)
        store(direction, at, fresh + old * load(direction, at, width))


@kernel
def advance(
    step: np.ndarray,
    direction: np.ndarray,
    solution: np.ndarray,
    offset: np.ndarray,
    mass: np.ndarray,
    width: Width,
) -> np.ndarray:
    """Add ``step * direction`` to the solution.

    Returns:
        This rank's part of the squared L2 norms of that move, and of ``solution + offset``.
    """
    lanes, length = len(width), load(step, 0, width)
    moved = solved = splat(0.0, width)
    for row in range(len(mass)):
        move = length * load(direction, row * lanes, width)
        total = load(solution, row * lanes, width) + move
        store(solution, row * lanes, total)
        moved += move * move * mass[row]
        solved += (total + offset[row]) * (total + offset[row]) * mass[row]
    result = np.empty((2, lanes))
    store(result, 0, moved)
    store(result, lanes, solved)
    return result


@kernel
def begin(
    first: np.ndarray,
    scale: np.ndarray,
    active: np.ndarray,
    relaxation: float,
    residual: np.ndarray,
    inverse: np.ndarray,
    width: Width,
) -> None:
    """Scale the first residual into ``residual``, and turn the diagonal into ``inverse``."""
    lanes, factor = len(width), load(scale, 0, width)
    for row in range(len(active)):
        at = row * lanes
        store(residual, at, factor * load(first, at, width))
        if active[row]:
            store(inverse, at, relaxation / load(inverse, at, width))
        else:
            store(inverse, at, splat(0.0, width))


@kernel
def to_lanes(rows: np.ndarray, offset: np.ndarray, out: np.ndarray, width: Width) -> None:
    """Write rows, less the offset, as the columns of ``out``."""
    for dof in range(len(out)):
        store(out, dof * len(width), gather(rows, dof, rows.shape[1], width) - offset[dof])


@kernel
def from_lanes(
    columns: np.ndarray, offset: np.ndarray, free: np.ndarray, targets: np.ndarray, rows: np.ndarray
) -> None:
    """Write each column, plus the offset, to the free dofs of its target row, unless that is -1."""
    for dof in range(len(columns)):
        if free[dof]:
            for lane in range(len(targets)):
                if targets[lane] >= 0:
                    rows[targets[lane], dof] = columns[dof, lane] + offset[dof]
