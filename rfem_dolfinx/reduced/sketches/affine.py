"""No sketch at all: where only Constants change, the reduced system is an exact short sum."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rfem_dolfinx.discrete.admissibility import Admissible
from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.kernels.dense_cholesky import bilinear_probe
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.reduced.sketches.protocol import Sketched
from rfem_dolfinx.reduced.sketches.region_means import FEATURES


@dataclass(frozen=True)
class AffineSum:
    """The system ``fixed + theta @ table``, where theta holds the weights of a few cells.

    Everything here is the same on every rank.

    Attributes:
        witnesses: The weights on one cell of each kind. What holds for these holds for all.
        picks: Shape ``(2, Q)``: the term and the witness of each entry of theta.
        table: Shape ``(Q, system)``.
        fixed: The part of the system that no query changes.
        reference: Shape ``(terms, witnesses)``: the weights at the reference.
        leads: Whether this is the rank that gives the derivative.
    """

    witnesses: Admissible
    picks: np.ndarray
    table: np.ndarray
    fixed: np.ndarray
    reference: np.ndarray
    leads: bool

    kind: ClassVar[str] = "affine"
    uses_blas: ClassVar[bool] = True

    def weights(self, block: Block) -> np.ndarray:
        """Check a block, and return its witnesses' weights: ``(terms, fields, witnesses)``."""
        return np.array(self.witnesses.check(block.data, block.numbers, Ranks()))

    def theta(self, weights: np.ndarray) -> np.ndarray:
        """Return a row of theta for each field."""
        return np.asarray(weights[self.picks[0], :, self.picks[1]].T)

    def assemble(self, block: Block) -> Sketched:
        """Check a block's fields, and return their systems."""
        theta = self.theta(self.weights(block))
        reference = np.abs(self.reference[self.picks[0], self.picks[1]])
        features = np.zeros((len(theta), theta.shape[1], FEATURES))
        features[:, :, 0] = np.arcsinh(theta / np.where(reference > 0, reference, 1.0))
        features[:, :, 1] = -features[:, :, 0]
        return Sketched(self.fixed + theta @ self.table, features)

    def mend(self, sketched: Sketched, row: int, number: int) -> None:
        """Do nothing: the system is exact."""

    def pull_back(
        self, block: Block, sketched: Sketched, adjoints: np.ndarray, states: np.ndarray
    ) -> np.ndarray:
        """Return this rank's part of a derivative. See `Sketcher.pull_back`."""
        by_weight = np.zeros(self.reference.shape)
        by_weight[self.picks[0], self.picks[1]] = self.table @ bilinear_probe(adjoints, states)
        return self.witnesses.weights.pull_back(block.data[0], list(by_weight)) * self.leads

    def describe(self) -> str:
        """Say how many terms the sum has."""
        return f"<exact sum of {len(self.table)} terms>"
