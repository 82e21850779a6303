"""The Galerkin solve: sketch a block's systems, and solve them for each load."""

from dataclasses import dataclass, replace

import numpy as np

from rfem_dolfinx.discrete.block import Block
from rfem_dolfinx.errors import ConvergenceError
from rfem_dolfinx.kernels import dense_cholesky
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.parallel.threads import in_parts, limited_blas
from rfem_dolfinx.reduced.linear_forms import ProjectedForms
from rfem_dolfinx.reduced.sketches.protocol import Sketched, Sketcher
from rfem_dolfinx.reduced.subspace import Subspace
from rfem_dolfinx.reduced.transport import ProjectedTransport

# What is added in turn to the diagonal of an indefinite G, as a share of its largest entry. The
# least is the rounding of a float32 table.
_SHIFTS = np.append(0, np.logspace(-7, 2, 10))


@dataclass(frozen=True)
class ReducedSolution:
    """What the reduced solver has computed for a block of fields.

    Attributes:
        coordinates: Shape ``(fields, loads, width)``: the reduced solutions r.
        sketched: The systems that they solve.
    """

    coordinates: np.ndarray
    sketched: Sketched

    def take(self, rows: slice | np.ndarray) -> "ReducedSolution":
        """Return the solutions of some of the fields. They cannot be differentiated."""
        whole = self.sketched
        part = Sketched(whole.systems[rows], whole.features[rows])
        return ReducedSolution(self.coordinates[rows], part)


@dataclass(frozen=True)
class ReducedSolver:
    """The plain sketch, from fields to solutions, outputs and gradients. It is collective.

    Attributes:
        sketch: The way from a field to its system.
        subspace: The lift and the basis.
        ranks: The processes that share the mesh.
        loads: The loads that are added to L, on the subspace's columns.
        outputs: The outputs, on the subspace's columns.
        transport: What is added to the sketch's systems, if the form is not symmetric.
    """

    sketch: Sketcher
    subspace: Subspace
    ranks: Ranks
    loads: ProjectedForms | None = None
    outputs: ProjectedForms | None = None
    transport: ProjectedTransport | None = None

    def solve(self, block: Block) -> ReducedSolution:
        """Solve the reduced problem for each field of a block, and each load."""
        sketched = self.sketch.assemble(block)
        found = self._solve(block, sketched.systems)
        if not np.isfinite(found).all():
            for row in np.flatnonzero(~np.isfinite(found).all(axis=(1, 2))).tolist():
                found[row] = self._mended(block, sketched, row)
        return ReducedSolution(found, sketched)

    def expand(self, coordinates: np.ndarray, out: np.ndarray) -> None:
        """Write the solutions, ``(fields, loads, dofs)``, into ``out``, which is C-contiguous."""
        count = len(out) * out.shape[1]
        coordinates, out = coordinates.reshape(count, -1), out.reshape(count, out.shape[2])
        if self.sketch.uses_blas:
            with limited_blas(self.ranks):
                self.subspace.expand(coordinates, out)
        else:
            in_parts(
                lambda part: self.subspace.expand(coordinates[part], out[part]), count, self.ranks
            )

    def output(self, block: Block, coordinates: np.ndarray) -> np.ndarray:
        """Return the outputs, ``(fields, loads, m)``."""
        assert self.outputs is not None
        with limited_blas(self.ranks, len(block)):
            return outputs_of(self.outputs.project(block), coordinates)

    def adjoints(self, block: Block, found: ReducedSolution, weights: np.ndarray) -> np.ndarray:
        """Solve one field's system for each row of weights of the outputs."""
        assert self.outputs is not None
        size = self.subspace.size
        rights = (weights @ self.outputs.project(block)[0, :, :size])[None]
        self._in_place(block, found.sketched.systems, rights, slice(None), transpose=True)
        return np.hstack([rights[0], np.zeros((len(weights), self.subspace.width - size))])

    def gradient(self, block: Block, found: ReducedSolution, weights: np.ndarray) -> np.ndarray:
        """Return this rank's part of the derivative of one field's weighted outputs."""
        assert self.outputs is not None
        states, adjoints = found.coordinates[0], self.adjoints(block, found, weights)
        result = self.sketch.pull_back(block, found.sketched, adjoints, states)
        if self.outputs.weighted:
            with_lift = np.column_stack([states, np.ones(len(states))])
            result = result + self.outputs.pull_back(block, weights.T @ with_lift)
        if self.loads is not None and self.loads.weighted:
            result = result + self.loads.pull_back(block, np.pad(adjoints, ((0, 0), (0, 1))))
        return result

    def with_sketch(self, sketch: Sketcher) -> "ReducedSolver":
        """Return the solver with another sketch on the same subspace."""
        return replace(self, sketch=sketch)

    def _solve(self, block: Block, systems: np.ndarray) -> np.ndarray:
        subspace = self.subspace
        size, width = subspace.size, subspace.width
        rights = systems[:, None, systems.shape[1] - width :][:, :, :size]
        if self.loads is not None:
            with limited_blas(self.ranks, len(block)):
                rights = rights + self.loads.project(block)[:, :, :size]
        if self.transport is not None:
            weights = self.transport.terms.weights(block)
            rights = rights - self.transport.forces(weights, subspace.prescribed(block))[:, None]
        if size == width:
            return self._substituted(block, systems, rights)
        given = subspace.prescribed(block)
        coupling = dense_cholesky.unpack(systems, width, slice(size, None))[:, :, :size]
        free = self._substituted(block, systems, rights - given[:, None] @ coupling)
        return np.concatenate([free, given[:, None].repeat(free.shape[1], axis=1)], axis=2)

    def _substituted(self, block: Block, systems: np.ndarray, rights: np.ndarray) -> np.ndarray:
        """Return the solutions. The ranks share out a block, eight systems at a time."""
        groups = -(-len(rights) // 8)
        if groups == 1:
            solutions = rights.copy()
            self._in_place(block, systems, solutions, slice(None))
            return solutions
        share, solutions = self.ranks.share(groups), np.zeros(rights.shape)
        rows = slice(8 * share.start, 8 * share.stop)
        own, grams, mine = block.take(rows), systems[rows], solutions[rows]
        mine[:] = rights[rows]
        in_parts(lambda part: self._in_place(own, grams, mine, part), len(mine), self.ranks)
        self.ranks.sum_in_place(solutions)
        return solutions

    def _in_place(
        self,
        block: Block,
        systems: np.ndarray,
        rights: np.ndarray,
        part: slice,
        transpose: bool = False,
    ) -> None:
        """Overwrite a part of the right-hand sides with solutions, or with NaN."""
        if self.transport is None:
            dense_cholesky.solve_in_place(systems[part], rights[part])
        else:
            weights = self.transport.terms.weights(block.take(part))
            self.transport.solve_in_place(systems[part], weights, rights[part], transpose)

    def _mended(self, block: Block, sketched: Sketched, row: int) -> np.ndarray:
        """Solve a system that rounding has made indefinite, and mark it for an audit."""
        number, only = int(block.numbers[row]), slice(row, row + 1)
        self.sketch.mend(sketched, row, number)
        sketched.features[row] = np.inf
        system, diagonal = sketched.systems[only], dense_cholesky.diagonal_of(self.subspace.size)
        for shift in np.abs(system[0, diagonal]).max() * _SHIFTS:
            system[0, diagonal] += shift
            if np.isfinite(found := self._solve(block.take(only), system)).all():
                return np.asarray(found[0])
        raise ConvergenceError(
            f"field {number} is too far from the reference field for floating point: "
            "its reduced system overflows; pass a nearer reference"
        )


def outputs_of(projected: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """Return the outputs, given their values on the columns: the basis, and last the lift."""
    if len(projected) > 1:
        return np.asarray(coordinates @ projected[:, :, :-1].mT + projected[:, None, :, -1])
    count, loads, width = coordinates.shape
    values = (
        coordinates.reshape(count * loads, width) @ projected[0, :, :-1].T + projected[0, :, -1]
    )
    return np.asarray(values.reshape(count, loads, projected.shape[1]))
