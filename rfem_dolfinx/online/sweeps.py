"""The passes of one preconditioned conjugate gradient step, fused, one field to a lane.

The smoother is symmetric Gauss-Seidel on each rank's own dofs. ``inverse`` is the reciprocal of the
assembled diagonal, and zero on Dirichlet and ghost dofs, which takes them out of the sweeps.
"""

import numpy as np

from rfem_dolfinx.online.lanes import Width, kernel, load, splat, store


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
            column = np.intp(columns[np.uint64(k)])
            rest -= load(values, k * lanes, width) * load(z, column * lanes, width)
        solved = rest * load(inverse, at, width)
        store(z, at, solved)
        store(product, at, rest)
        norm += rest * solved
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
        store(scaled, at, load(residual, at, width) * factor)
        for k in range(starts[row], starts[row + 1]):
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
    correction: np.ndarray,
    start: np.ndarray,
    offset: np.ndarray,
    mass: np.ndarray,
    width: Width,
) -> np.ndarray:
    """Add ``step * direction`` to the correction.

    Returns:
        This rank's part of the squared L2 norms of that move, of the correction and of the
        solution ``start + correction + offset``.
    """
    lanes, length = len(width), load(step, 0, width)
    moved = corrected = solved = splat(0.0, width)
    for row in range(len(mass)):
        move = length * load(direction, row * lanes, width)
        total = load(correction, row * lanes, width) + move
        store(correction, row * lanes, total)
        solution = load(start, row * lanes, width) + total + offset[row]
        moved += move * move * mass[row]
        corrected += total * total * mass[row]
        solved += solution * solution * mass[row]
    result = np.empty((3, lanes))
    store(result, 0, moved)
    store(result, lanes, corrected)
    store(result, 2 * lanes, solved)
    return result
