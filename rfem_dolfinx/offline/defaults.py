"""Default sizes, and the refusal of those that cannot fit."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from rfem_dolfinx.errors import TooLargeError
from rfem_dolfinx.forms.discretise import Discretisation
from rfem_dolfinx.options import Basis, EnrichedBasis, RegionSketch, RowSampling, Sketch
from rfem_dolfinx.reduced.sketches.galerkin import samples_advice

# On a large P1 mesh the basis is half of a query's time. Elsewhere more vectors cost little beside
# a full solve, and richer problems need them.
_LEAN_BASIS, _RICH_BASIS, _LARGE_MESH = 64, 96, 10_000
# A flow carries each change in the field downstream, so its solutions are more varied.
_FLOWING_BASIS = 128
# A displacement in a large solid has three components to span, and its audits are the dearest.
_ELASTIC_BASIS = 160
# The most vectors that are added for the outputs' adjoints, one for each.
_MOST_ADJOINTS = 16
# The vectors that are added for each load after the first, and the most for all of them.
_PER_LOAD, _MOST_FOR_LOADS = 8, 96
# The regions of the default sketch, and of the others, which need them only for checks and audits.
_REGIONS, _AUDIT_REGIONS = 512, 256
# For a rough prior: the vectors that are added to the default, and the regions. Each step makes a
# query five times dearer, and the last still costs less than an audit.
_LADDER = ((48, 1024), (128, 2048))


@dataclass(frozen=True)
class Sizes:
    """The sizes of the offline stage.

    Attributes:
        basis: The number of basis vectors.
        adjoints: How many of them come from the outputs' adjoint solutions.
        regions: The number of regions.
        samples: The rows that `RowSampling` draws, else 0.
    """

    basis: int
    adjoints: int
    regions: int
    samples: int


def choose_sizes(model: Discretisation, basis: Basis, sketch: Sketch, tagged: int | None) -> Sizes:
    """Fill in the defaults and check the rest. ``tagged`` counts the user's own regions."""
    system, ranks = model.system, model.system.ranks
    unknowns = system.unknowns - (system.mean is not None)
    outputs, loads = len(model.outputs or ()), len(model.loads or ())
    if isinstance(basis, EnrichedBasis):
        more = min(outputs, _MOST_ADJOINTS) + min(_PER_LOAD * max(0, loads - 1), _MOST_FOR_LOADS)
        size = basis.size or min(unknowns, _usual_basis(model) + more)
        adjoints = min(outputs, size // 3)
    else:
        size, adjoints = basis.size or min(unknowns, 50), 0
    regions = _AUDIT_REGIONS
    if isinstance(sketch, RegionSketch):
        regions = tagged or sketch.regions or _REGIONS
    samples = (sketch.samples or 100 * max(size, 1)) if isinstance(sketch, RowSampling) else 0
    size, regions, samples = int(size), int(regions), int(samples)
    terms, entries = len(system.admissible.support), size * (size + 3) // 2
    needs = {
        f"a basis of {size} vectors": 8 * 6 * len(system.free) * size + 8 * 300 * entries,
        f"{regions} regions with a basis of {size}": regions * terms * (12 * entries + 8 * 1280),
        f"{samples} samples": 32 * samples,
    }
    with ranks.together():
        if sum(needs.values()) > (room := _free_memory() // ranks.on_node):
            raise TooLargeError(
                f"{max(needs, key=needs.__getitem__)} would take about "
                f"{sum(needs.values()) / 1e9:.3g} GB of memory, "
                f"but this rank has {room / 1e9:.3g} GB: ask for a smaller size"
            )
    if size > unknowns:
        raise ValueError(
            f"a basis of {size} vectors is larger than the problem, which has {unknowns} unknowns: "
            "ask for fewer, or leave the size out"
        )
    if isinstance(sketch, RowSampling) and samples < size:
        raise ValueError(
            f"{samples} samples cannot give an invertible sketch for a basis of {size} vectors: "
            + samples_advice(size)
        )
    return Sizes(size, adjoints, min(regions, int(ranks.sum(len(model.cells.index)))), samples)


def _usual_basis(model: Discretisation) -> int:
    system = model.system
    if system.unknowns > _LARGE_MESH and system.block == system.dimension == 3:
        return _ELASTIC_BASIS
    if model.operator.transport:
        return _FLOWING_BASIS
    is_p1 = system.terms.dofs.shape[1] == system.dimension + 1
    return _LEAN_BASIS if is_p1 and system.unknowns > _LARGE_MESH else _RICH_BASIS


def larger_sizes(
    model: Discretisation, basis: Basis, sketch: Sketch, first: Sizes
) -> Iterator[Sizes]:
    """Yield the sizes to try after the first, if the user has chosen none, while they fit."""
    if basis != EnrichedBasis() or sketch != RegionSketch():
        return
    for more, regions in _LADDER:
        try:
            yield choose_sizes(
                model, EnrichedBasis(first.basis + more), RegionSketch(regions), None
            )
        except ValueError:  # Too large for the memory, or for the mesh.
            return


def _free_memory() -> int:
    """Return the bytes that this machine, or its container, can still give."""
    room = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path, key, unit in (
        ("/proc/meminfo", "MemAvailable:", 1024),
        ("/sys/fs/cgroup/memory.max", None, 1),
    ):
        try:
            words = Path(path).read_text().split()
            room = min(room, unit * int(words[words.index(key) + 1 if key else 0]))
        except (OSError, ValueError, IndexError):  # Not Linux, or no limit.
            continue
    return room
