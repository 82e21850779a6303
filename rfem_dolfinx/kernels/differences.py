"""A residual that loses no digits to the level of the solution.

``(A x)[i] = sum(a[i, j] * (x[j] - x[i]) for j != i) + row_sum[i] * x[i]``. The diagonal, which is a
rounded sum of the other entries, takes no part. So a stiff island at any level exerts no force.
With several components, ``x[i]`` is the value at i's node of j's component.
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
    spread,
    store,
    zeros,
)


@bare_kernel
def subtract_product(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    row_sums: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    energies: np.ndarray,
    components: Width,
    width: Width,
    wide: Width,
) -> None:
    """Take ``A x`` off ``out``, in float64. The values have a column for each matrix.

    Args:
        starts: Where each row's entries below the diagonal start.
        columns: Their columns.
        values: Their values.
        row_sums: Each row's sum over each component's columns. It is empty if all are zero.
        x: Shape ``(dofs, lanes)``.
        out: The same shape.
        energies: Its two rows get ``x @ A @ x``, and the sum of the magnitudes of its terms.
        components: As long as a node has components.
        width: As long as there are matrices: one, or one for each lane.
        wide: As long as there are lanes.
    """
    each = len(width)
    lanes = len(wide)
    block = len(components)
    energy = gross = zeros(x, wide)
    for row in range(len(x)):
        mine = row % block
        here = load(x, row * lanes, wide)
        force = zeros(x, wide)
        for k in range(index(starts, row), index(starts, row + 1)):
            column = index(columns, k)
            other = column % block
            entry = double(spread(values, k * each, width, wide))
            there = load(x, column * lanes, wide)
            pull = entry * (there - load(x, (row - mine + other) * lanes, wide))
            back = here - load(x, (column - other + mine) * lanes, wide)
            force += pull
            store(out, column * lanes, load(out, column * lanes, wide) - entry * back)
            energy += pull * back
            gross += magnitude(pull * back)
        if len(row_sums):
            for other in range(block):
                entry = double(spread(row_sums, (row * block + other) * each, width, wide))
                pull = entry * load(x, (row - mine + other) * lanes, wide)
                force += pull
                energy += pull * here
                gross += magnitude(pull * here)
        store(out, row * lanes, load(out, row * lanes, wide) - force)
    store(energies, 0, energy)
    store(energies, lanes, gross)


@bare_kernel
def raise_to_cell_energy(
    dofs: np.ndarray,
    sizes: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    energies: np.ndarray,
    components: Width,
    width: Width,
) -> None:
    """Raise the second of the energies to what it is if each cell is as stiff in all directions.

    A cell matrix is rounded relative to its largest entry. Along a thin cell, that rounding may
    outweigh the true stiffness, and no residual shows it.

    Args:
        dofs: Each cell's dofs, with the components of a node next to each other.
        sizes: Shape ``(terms, cells)``: the largest entry of each cell matrix.
        weights: Shape ``(terms * cells, lanes)``.
        x: Shape ``(dofs, lanes)``.
        energies: As `subtract_product` leaves them.
        components: As long as a node has components.
        width: As long as there are lanes.
    """
    lanes = len(width)
    block = len(components)
    cells, corners = dofs.shape
    total = zeros(x, width)
    for cell in range(cells):
        stiffness = rise = zeros(x, width)
        for at in range(cell, sizes.size, cells):
            size = sizes.flat[np.uint64(at)]
            if size != 0.0:  # Outside a term's cells its weight may be anything.
                stiffness += magnitude(load(weights, at * lanes, width)) * size
        for i in range(block, corners):
            here = load(x, index(dofs, cell * corners + i) * lanes, width)
            first = load(x, index(dofs, cell * corners + i % block) * lanes, width)
            rise = maximum(magnitude(here - first), rise)
        total += stiffness * rise * rise
    store(energies, lanes, maximum(total * 0.5, load(energies, lanes, width)))
