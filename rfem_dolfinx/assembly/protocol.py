"""What the full model asks of an assembler.

*Rows* have shape ``(fields, loads, dofs)``. Loads and vectors are unassembled, and values and
derivatives are this rank's part: in each case the ranks' parts add up.
"""

from typing import Protocol, runtime_checkable

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.linalg.layout import Layout
from rfem_dolfinx.linalg.pattern import Pattern
from rfem_dolfinx.linalg.protocol import Matrices


class Systems(Matrices, Protocol):
    """``A(p) u = b(p)``, and the outputs, for each query of a block. Methods are collective."""

    data: np.ndarray  # The row of data of each.
    numbers: np.ndarray  # The index of each in the user's batch, for messages.

    def take(self, rows: np.ndarray) -> "Systems":
        """Return those of some of the queries."""

    def moved(self, block: Block) -> "Systems":
        """Return the same matrices with another block's Dirichlet values and outputs.

        This is local, and checks nothing. The result must not be asked for its `loads`.
        """

    def matrix_data(self) -> list[np.ndarray]:
        """Return arrays whose rows determine this rank's part of each matrix. This is local."""

    def loads(self) -> np.ndarray:
        """Return the loads as rows, with one field if the fields share them. Only read them."""

    def start(self, rows: np.ndarray, guessed: bool) -> None:
        """Write the Dirichlet values into rows, and unless they hold a guess, a level elsewhere."""

    def row_sums(self) -> np.ndarray | None:
        """Return each matrix times each component's constant, ``(fields or 1, block, dofs)``.

        None stands for zero. It is asked for only if the assembler `has_levels`.
        """

    def rounding(self, rows: np.ndarray, rtol: float) -> np.ndarray | float:
        """Return the relative error that rounding in assembly leaves, and no residual shows.

        It has an entry for each field, or is zero where it is sure to be far below ``rtol``.
        """

    def outputs(self, rows: np.ndarray, absolute: bool = False) -> np.ndarray:
        """Return shape ``(fields, loads, m)``. If ``absolute``, add the terms' magnitudes.

        An output that is a functional counts as zero, here and below: see `Outputs`.
        """

    def output_norms(self) -> np.ndarray:
        """Bound each output on vectors of L2 norm 1, over all ranks: ``(fields or 1, m)``."""

    def output_vectors(self, mixes: np.ndarray) -> np.ndarray:
        """Return rows: the vectors of mixtures of the outputs, ``(fields or 1, j, m)``."""


@runtime_checkable
class Slopes(Protocol):
    """`Systems` that have their own derivatives in the coefficient.

    For a few fields they are quicker than the `Lagrangian`'s, and need no compilation.
    """

    @property
    def reads_points(self) -> bool:
        """Whether they go through a Function's values at quadrature points, which is slow."""

    def pull_back(self, states: np.ndarray, adjoints: np.ndarray, mixes: np.ndarray) -> np.ndarray:
        """Differentiate ``sum(mixes * outputs + adjoints * (b - A states))`` in the coefficient.

        The states and the adjoints are held still. The result has a row for each field, or for
        each of one field's adjoints.
        """

    def push_forward(
        self, states: np.ndarray, direction: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the change in ``b - A states``, as rows, and in the outputs, for one field.

        The states are held still, and the coefficient changes by ``direction``.
        """

    def jacobian(
        self,
        states: np.ndarray,
        adjoints: np.ndarray,
        of_loads: np.ndarray | None,
        of_outputs: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Do as `pull_back` for one field, and each pair of a load and an output by itself.

        Args:
            states: Shape ``(loads, dofs)``.
            adjoints: Shape ``(j, dofs)``: one for each of ``of_outputs``.
            of_loads: Mixtures of the loads, ``(i, loads)``, or None for the loads themselves.
            of_outputs: Mixtures of the outputs, ``(j, m)``.
            out: Shape ``(i, j, values)``. It is C-contiguous, and comes as zero.
        """


class Assembler(Protocol):
    """One problem's way from data to systems.

    Attributes:
        pattern: That of the matrices.
        layout: That of the vectors.
        load_count: The number of loads, which is 1 without any.
        output_count: The number of outputs.
        loads_change: Whether the loads depend on a query's data.
        has_levels: Whether the solution may ride on a constant, such as a wall's temperature,
            which must not hide the errors in its variation.
        is_reciprocal: Whether the loads are the outputs' own vectors and the matrix is symmetric,
            so that the solutions are the adjoints.
        numbers: How many numbers a query's `Systems` hold, on this rank.
        lifted: The dofs whose values a parameter gives, and their places in a row of data.
    """

    pattern: Pattern
    layout: Layout
    load_count: int
    output_count: int
    loads_change: bool
    has_levels: bool
    is_reciprocal: bool
    numbers: int
    lifted: tuple[np.ndarray, np.ndarray] | None

    def at(self, block: Block) -> Systems:
        """Return a block's systems, or raise ValueError for a bad field. Collective."""

    @property
    def inverse_mass(self) -> np.ndarray:
        """The weights of a vector's squared dual norm, zero on Dirichlet dofs. Collective."""

    def folded(self, rows: np.ndarray) -> np.ndarray:
        """Return unassembled vectors with each tied dof's entry moved to its partners."""
