"""The tests of the paper's Tables 1 and 2, and the values that it prints for them."""

from dataclasses import dataclass, field

COLUMNS = ("sampled_fraction", "projection", "gram", "condition", "simulation", "total")


@dataclass(frozen=True)
class Experiment:
    """One row of a table.

    Attributes:
        name: The paper's letter.
        size: The number rho of Laplacian eigenvectors, or None for the default basis and sketch.
        samples: The number c of rows drawn.
        family: The kind of field, a key of `problems.FAMILIES`.
        published: The paper's value for each of `COLUMNS`.
    """

    name: str
    size: int | None = None
    samples: int | None = None
    family: str = "uniform"
    published: tuple[float, ...] = field(default=(), repr=False)


DEFAULT = Experiment("Default")

DIRICHLET = (
    Experiment("A", 100, 5000, "uniform", (0.0087, 0.0420, 0.1312, 16.3, 0.0796, 0.0914)),
    Experiment("B", 50, 5000, "uniform", (0.0087, 0.0675, 0.1309, 10.9, 0.0783, 0.0913)),
    Experiment("C", 50, 10_000, "uniform", (0.0087, 0.0675, 0.0924, 10.2, 0.0624, 0.0992)),
    Experiment("D", 50, 10_000, "exp", (0.0087, 0.0662, 0.0923, 10.9, 0.0613, 0.0942)),
    Experiment("E", 50, 50_000, "uniform", (0.0806, 0.0675, 0.0292, 10.5, 0.0193, 0.0861)),
    Experiment("F", 50, 100_000, "uniform", (0.1496, 0.0675, 0.0207, 10.8, 0.0137, 0.0854)),
)

NEUMANN = (
    Experiment("A", 100, 5000, "uniform", (0.0087, 0.0040, 0.2079, 1728, 0.4946, 0.4418)),
    Experiment("B", 100, 50_000, "uniform", (0.0814, 0.0039, 0.0649, 1743, 0.1107, 0.1365)),
    Experiment("C", 50, 100_000, "uniform", (0.1539, 0.0053, 0.0293, 1153, 0.0873, 0.1294)),
    Experiment("D", 50, 100_000, "exp", (0.1574, 0.0053, 0.0293, 1062, 0.0792, 0.1204)),
    Experiment("E", 50, 500_000, "exp", (0.5496, 0.0053, 0.0131, 1130, 0.0375, 0.1126)),
    Experiment("F", 50, 500_000, "uniform", (0.5085, 0.0053, 0.0131, 1055, 0.0383, 0.1223)),
)
