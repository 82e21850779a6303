"""Fields that are hard on rounding, and their solutions with sixty digits."""

from decimal import Decimal, localcontext

import numpy as np


def precise_solution(case, field, held, values):
    """Assemble and solve the P1 problem with a unit load. ``held`` marks the Dirichlet dofs."""
    exactly = np.vectorize(Decimal, otypes=[object])
    with localcontext(prec=60):
        points = exactly(case.V.tabulate_dof_coordinates()[:, :2])
        rows = [{} for _ in points]
        load = exactly(np.zeros(len(points)))
        for dofs, weight in zip(case.V.dofmap.list.tolist(), exactly(field)):
            edges = np.roll(points[dofs], 1, axis=0) - np.roll(points[dofs], -1, axis=0)
            area = abs(edges[0, 0] * edges[1, 1] - edges[0, 1] * edges[1, 0]) / 2
            load[dofs] += area / 3
            for (i, j), entry in np.ndenumerate(weight * (edges @ edges.T) / (4 * area)):
                rows[dofs[i]][dofs[j]] = rows[dofs[i]].get(dofs[j], 0) + entry
        for dof in np.flatnonzero(held).tolist():
            rows[dof], load[dof] = {dof: 1}, Decimal(values[dof])
        for k, pivot_row in enumerate(rows):
            for i in [i for i in range(k + 1, len(rows)) if k in rows[i]]:
                ratio = rows[i].pop(k) / pivot_row[k]
                load[i] -= ratio * load[k]
                for j in pivot_row.keys() - {k}:
                    rows[i][j] = rows[i].get(j, 0) - ratio * pivot_row[j]
        for k, row in reversed(list(enumerate(rows))):
            load[k] = (load[k] - sum(row[j] * load[j] for j in row.keys() - {k})) / row[k]
    return load.astype(float)


def hard_field(case, kind, contrast, seed):
    x, y, _ = case.midpoints.T
    noise = np.random.default_rng(seed).random(len(x))
    return {
        "island": np.where(np.hypot(x - 0.5, y - noise[0]) < 0.25, contrast, 1.0),
        "moat": np.where(np.abs(np.hypot(x - 0.5, y - 0.5) - 0.3) < 0.12, 1 / contrast, 1.0),
        "specks": np.where(noise < 0.2, contrast, 1.0),
        "noise": contrast ** (noise - 0.5),
    }[kind]
