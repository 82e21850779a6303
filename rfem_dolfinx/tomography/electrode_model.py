"""`ElectrodeModel`: the complete electrode model of Somersalo, Cheney and Isaacson (1992).

With A and B the matrix and loads of `ElectrodeForms`, and D the diagonal of its conductances, the
body's potential u and the electrodes' potentials U for currents I solve

    A u = B U,    D U - B' u = I.

So Y U = I, for the admittance matrix Y = D - G with G = B' A^-1 B, and a change in the conductivity
changes U by Y^-1 dG U, where Y^-1 grounds one electrode.
G is the outputs of a problem whose loads and outputs are both B.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from numbers import Real
from typing import Any

from mpi4py import MPI  # noqa: F401  Some builds of DOLFINx need MPI to be loaded first.

import numpy as np
from dolfinx import fem
from scipy.sparse.linalg import LinearOperator

from rfem_dolfinx.discrete.fields import real_array
from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.problem import SketchedProblem
from rfem_dolfinx.query.operator import CheckedOperator
from rfem_dolfinx.tomography.electrodes import electrode_forms

# A pattern may miss a sum of zero by this share of its absolute sum, as single precision does.
_IMBALANCE = 1e-6
# No solve is asked for more than this, which is what conjugate gradients can vouch for.
_TIGHTEST_RTOL = 1e-10
# Every call first allows for so much amplification, which covers the contacts of a saline tank.
# To allow for too much costs a factorisation nothing, and to allow for too little a second solve.
_USUAL_AMPLIFICATION = 1e4
# An admittance matrix whose condition number is above this is singular but for rounding.
_LARGEST_CONDITION = 1e13


class ElectrodeModel:
    """The potentials of E electrodes on a body, for the currents that they inject.

    Every answer is the full finite element model's. A field costs one factorisation and E solves,
    however many current patterns there are. Every call is collective, and takes the same currents
    on every rank.

    Args:
        V: A scalar Lagrange space, for the potential in the body.
        conductivity: A ``Function``: a scalar, a symmetric tensor, or that tensor's diagonal.
        facet_tags: Tags of the mesh's facets.
        electrodes: The E electrodes' tags, in order.
        contact_impedance: One positive number, or E. It is a resistance times an area.
        rtol: The tolerance of the solves.

    Raises:
        ValueError: If a tag has no facets or some inside the mesh, or an impedance is not positive.
    """

    _problem: SketchedProblem
    _conductances: np.ndarray
    _rtol: float

    def __init__(
        self,
        V: fem.FunctionSpace,
        conductivity: fem.Function,
        facet_tags: Any,
        electrodes: Sequence[int],
        contact_impedance: Any,
        rtol: float = 1e-8,
    ) -> None:
        self._set_up(
            SketchedProblem, V, conductivity, facet_tags, electrodes, contact_impedance, rtol=rtol
        )

    def voltages(self, currents: Any, p: Any = None) -> np.ndarray:
        """Return the electrodes' potentials, which sum to zero for each pattern.

        Args:
            currents: Shape ``(P, E)``, or ``(E,)`` for one pattern: the current into each
                electrode. Each pattern must sum to zero.
            p: A field of conductivities, or N of them. By default the present values.

        Returns:
            The shape of ``currents``, after an axis of length N if there are several fields.
        """
        currents = self._patterns(currents, "currents", balanced=True)
        with self._ranks.together():
            if isinstance(p, Iterator):  # The fields may be needed twice, and may share one array.
                p = [np.array(f.x.array if isinstance(f, fem.Function) else f) for f in p]
        potentials = currents @ self._resistances(p)[0]
        return np.asarray(potentials - potentials.mean(axis=-1, keepdims=True))

    def jacobian(self, currents: Any, measure: Any, p: Any = None) -> np.ndarray:
        """Return the derivative of ``voltages(currents, p) @ measure.T`` in one field.

        Args:
            currents: Shape ``(P, E)``.
            measure: Shape ``(Q, E)``: each measurement's weights on the potentials.
            p: One field.

        Returns:
            Shape ``(P, Q, c)``, with the last axis laid out like ``conductivity.x.array``.

        Raises:
            ValueError: If it is above the size limit of `SketchedProblem.jacobian`.
        """
        drive, sense, rtol = self._mixtures(currents, measure, p)
        jacobian = self._problem._mixed_jacobian(
            p, rtol, np.atleast_2d(drive), np.atleast_2d(sense)
        )
        return np.asarray(
            jacobian.reshape(*drive.shape[:-1], *sense.shape[:-1], jacobian.shape[-1])
        )

    def linearise(self, currents: Any, measure: Any, p: Any = None) -> LinearOperator:
        """Return `jacobian` as a SciPy operator of shape ``(P Q, c)``, which never forms it."""
        drive, sense, rtol = self._mixtures(currents, measure, p)
        drive = np.atleast_2d(drive)
        sense = np.atleast_2d(sense)
        of_transfer = self._problem.linearise(p, rtol=rtol)

        def forward(changes: np.ndarray) -> np.ndarray:
            transfers = (of_transfer @ changes.T).T.reshape(len(changes), drive.shape[1], -1)
            return np.asarray(drive @ transfers @ sense.T).reshape(len(changes), -1)

        def backward(weights: np.ndarray) -> np.ndarray:
            mixed = drive.T @ weights.reshape(len(weights), len(drive), len(sense)) @ sense
            return np.asarray(of_transfer.T @ mixed.reshape(len(weights), -1).T).T

        shape = len(drive) * len(sense), of_transfer.shape[1]
        return CheckedOperator(shape, forward, backward, self._ranks)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the offline stage to one file, which loads on any number of ranks."""
        self._problem.save(path)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        V: fem.FunctionSpace,
        conductivity: fem.Function,
        facet_tags: Any,
        electrodes: Sequence[int],
        contact_impedance: Any,
        rtol: float = 1e-8,
    ) -> "ElectrodeModel":
        """Make a model from a saved one. The other arguments are the constructor's.

        Raises:
            ValueError: If the file is damaged, or was saved for another mesh or other electrodes.
        """
        model = cls.__new__(cls)
        make = partial(SketchedProblem.load, path)
        model._set_up(make, V, conductivity, facet_tags, electrodes, contact_impedance, rtol=rtol)
        return model

    def __repr__(self) -> str:
        return f"ElectrodeModel: {len(self._conductances)} electrodes, rtol={self._rtol:g}"

    def _set_up(
        self,
        make: Callable[..., SketchedProblem],
        V: fem.FunctionSpace,
        conductivity: fem.Function,
        *electrodes: Any,
        rtol: float,
    ) -> None:
        forms = electrode_forms(V, conductivity, *electrodes)
        self._ranks = Ranks(V.mesh.comm)
        with self._ranks.together("rtol", rtol):
            if not isinstance(rtol, Real) or not 0 < rtol < 1:
                raise ValueError(f"rtol must be a number between 0 and 1, not {rtol!r}")
        self._rtol = float(rtol)
        self._conductances = forms.conductances
        self._problem = make(
            forms.a,
            None,
            coefficient=conductivity,
            loads=forms.loads,
            outputs=forms.loads,
            rtol=rtol,
        )

    def _resistances(self, p: Any) -> tuple[np.ndarray, float]:
        """Return Y^-1 for each field, and the tolerance that its solves needed.

        A good contact makes D much larger than Y, and amplifies a solve's error by their ratio.
        """
        rtol = self._tolerance(_USUAL_AMPLIFICATION)
        while True:
            admittance = _admittance(self._problem.output(p, rtol=rtol))
            diagonal = np.abs(np.einsum("...ee->...e", admittance))
            with np.errstate(divide="ignore"):
                ratio = np.max(self._conductances / diagonal, initial=1.0)
            # In powers of ten, so that the next solve's ratio seldom asks for yet another.
            needed = self._tolerance(10 ** np.ceil(np.log10(ratio)))
            if not needed < rtol:
                return _grounded_inverse(admittance), rtol
            rtol = needed

    def _tolerance(self, amplification: float) -> float:
        return float(max(self._rtol / amplification, min(self._rtol, _TIGHTEST_RTOL)))

    def _mixtures(
        self, currents: Any, measure: Any, p: Any
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the potentials for the currents, and for the measurements taken as currents."""
        currents = self._patterns(currents, "currents", balanced=True)
        measure = self._patterns(measure, "measure", balanced=False)
        resistances, rtol = self._resistances(p)
        if resistances.ndim > 2:
            raise ValueError(f"a Jacobian is taken at one field, but p holds {len(resistances)}")
        # The potentials that are measured sum to zero.
        measure = measure - measure.mean(axis=-1, keepdims=True)
        return currents @ resistances, measure @ resistances, rtol

    def _patterns(self, values: Any, name: str, balanced: bool) -> np.ndarray:
        with self._ranks.together():
            patterns = _read_patterns(values, name, len(self._conductances), balanced)
        if self._ranks.size > 1:
            self._ranks.require_same(name, (patterns.shape, patterns.tobytes()))
        return patterns


def _read_patterns(values: Any, name: str, count: int, balanced: bool) -> np.ndarray:
    patterns = real_array(values, name).astype(np.float64)
    if patterns.ndim not in (1, 2) or patterns.shape[-1] != count:
        hint = ": transpose it" if patterns.ndim == 2 and len(patterns) == count else ""
        raise ValueError(
            f"{name} has shape {patterns.shape}, but each row needs {count} values, one for each "
            f"electrode{hint}"
        )
    rows = np.atleast_2d(patterns)
    for row in np.flatnonzero(~np.isfinite(rows).all(axis=1)):
        raise ValueError(f"{name} must be finite, but pattern {row} is not")
    sums = rows.sum(axis=1)
    for row in np.flatnonzero(balanced & (np.abs(sums) > _IMBALANCE * np.abs(rows).sum(axis=1))):
        raise ValueError(f"{name} must sum to zero, but pattern {row} sums to {sums[row]:.3g}")
    return patterns


def _admittance(transfer: np.ndarray) -> np.ndarray:
    """Return Y. Its rows sum to zero, which gives its diagonal with no cancellation in D - G."""
    admittance = -0.5 * (transfer + transfer.swapaxes(-1, -2))
    diagonal = np.einsum("...ee->...e", admittance)
    diagonal[:] = 0.0
    diagonal[:] = -admittance.sum(axis=-1)
    return np.asarray(admittance)


def _grounded_inverse(admittance: np.ndarray) -> np.ndarray:
    """Invert Y with its best connected electrode grounded, and its diagonal scaled to 1.

    An idle electrode's huge resistance then stays in its own entry, and costs the others no digits.
    """
    count = admittance.shape[-1]
    diagonal = np.einsum("...ee->...e", admittance)
    grounded = np.arange(count) == diagonal.argmax(axis=-1)[..., None]
    with np.errstate(all="ignore"):
        roots = np.where(grounded, 0.0, diagonal**-0.5)
        scales = roots[..., None] * roots[..., None, :]
        try:
            inverse = np.linalg.inv(admittance * scales + grounded[..., None] * np.eye(count))
        except np.linalg.LinAlgError:
            inverse = np.full_like(admittance, np.nan)
    if not (np.abs(inverse) < _LARGEST_CONDITION).all():
        raise ValueError(
            "no current can flow between some of the electrodes: the mesh is in separate pieces, "
            "or the conductivity between them is next to zero"
        )
    return np.asarray(inverse * scales)
