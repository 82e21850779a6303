"""Each aggregate as a network of conductances, which shows how well it holds together.

A coarse grid cannot move one part of an aggregate against another, and a sweep hardly does if the
two are heavy and their link is weak. The worst ratio of weight to link is the aggregate's Poincaré
constant, and the greatest of those bounds the condition number of a two-grid method: see Napov and
Notay, SIAM J. Sci. Comput. 34 (2012). It is large where an aggregate lies across a soft wall or
joins two stiff islands, and not at a plain jump.
"""

from dataclasses import dataclass

import numpy as np

from rfem_dolfinx.linalg.pattern import Pattern


@dataclass(frozen=True)
class Networks:
    """Where the values of a matrix go in a packed triangle for each aggregate.

    Attributes:
        sizes: Each aggregate's number of nodes.
        starts: Where its values start in the two lists.
        places: Their places in the matrix.
        slots: Their places in the triangle, whose diagonal takes the nodes' weights.
    """

    sizes: np.ndarray
    starts: np.ndarray
    places: np.ndarray
    slots: np.ndarray


def networks(pattern: Pattern, labels: np.ndarray, components: int) -> Networks:
    """Return the networks among a rank's own nodes, which have these labels or -1.

    A link is the entries between like components, of a node's first ``components``.
    """
    block, dofs = pattern.block, np.arange(len(labels) * pattern.block, dtype=np.int32)
    inner = pattern.starts[len(dofs)]
    rows = np.append(pattern.rows()[:inner], dofs)
    columns = np.append(pattern.columns[:inner], dofs)
    places = np.append(np.arange(inner), pattern.diagonal.start + dofs)
    kept = (rows % block == columns % block) & (rows % block < components)
    rows, columns, places = rows[kept] // block, columns[kept] // block, places[kept]
    kept = (labels[rows] == labels[columns]) & (labels[rows] >= 0)
    rows, columns, places = rows[kept], columns[kept], places[kept]
    # The best linked nodes come first and are eliminated last, so the weight gathers at the centre.
    degrees = np.bincount(np.append(rows, columns), minlength=len(labels))
    order = np.lexsort((-degrees, labels))
    position = np.empty(len(labels), dtype=np.int64)
    position[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    high = np.maximum(position[rows], position[columns])
    slots = high * (high + 1) // 2 + np.minimum(position[rows], position[columns])
    names, sizes = np.unique(labels[labels >= 0], return_counts=True)
    order = np.lexsort((places, labels[rows]))
    starts = np.append(np.searchsorted(labels[rows][order], names), len(order))
    places, slots = places[order].astype(np.int32), slots[order].astype(np.int32)
    return Networks(sizes.astype(np.int32), starts, places, slots)
