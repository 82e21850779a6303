"""How much a run measures."""

from dataclasses import dataclass

from benchmarks.ball import LARGE_SIZE, SIZE


@dataclass(frozen=True)
class Scale:
    """Mesh sizes and counts.

    Attributes:
        size: The cell size of the ball.
        large_size: That of the large ball.
        p2_size: That of the ball for P2 elements.
        elastic_size: That of the elastic ball.
        batch: Fields in a batch. The large ball takes a quarter as many.
        repeats: Batches timed. On a solid they are a stream of about a thousand fields.
        sample: Fields on which an error is measured. Costly problems take a quarter as many.
        training: Training fields for pyMOR.
        budget: Seconds spent timing each promising setting of a peer.
        stride: Every `stride`-th block of an SPE10 layer is kept, in each direction.
        half_width: The Monte Carlo interval's half-width, relative to the mean.
        darcy: Cells along a side of the Darcy problem. Other planes are scaled with it.
    """

    size: float
    large_size: float
    p2_size: float
    elastic_size: float
    batch: int
    repeats: int
    sample: int
    training: int
    budget: float
    stride: int
    half_width: float
    darcy: int


FULL = Scale(SIZE, LARGE_SIZE, 0.0645, 0.06, 256, 4, 32, 200, 1.0, 1, 0.005, 256)
# The quick ball is still too large to be solved directly by default.
QUICK = Scale(0.12, 0.1, 0.3, 0.2, 32, 3, 20, 24, 0.02, 5, 0.05, 64)
