"""The part of a load that is linear in some parameters, as a stored matrix."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from rfem_dolfinx.assembly.lane_form import LaneForm
from rfem_dolfinx.kernels import native
from rfem_dolfinx.kernels.simd import aligned


class LoadMatrix:
    """The B of ``b(data) = b(rest) + B(rest) data``. All its work is local.

    ``rest`` is a row of data with zeros in place of those parameters, such as the last time step.
    B is unassembled, as loads are.

    Attributes:
        parts: Where those parameters stand in a row of data.
        reads: The parts of the row on which B depends.
        is_all: Whether ``b(rest)`` is zero, as in a transient without sources.
        places: The entry of a row of data that each column reads: all those of the parts, rising.
    """

    def __init__(
        self,
        links: sparse.csr_array,
        form: LaneForm,
        parts: Sequence[slice],
        reads: Sequence[slice],
        is_all: bool,
    ) -> None:
        """``links`` is the pattern, with a column for each entry of a row of data."""
        self._form, self.parts, self.reads, self.is_all = form, parts, reads, is_all
        self.places, self._shape = np.r_[*parts].astype(np.int32), links.shape
        self._starts = links.indptr.astype(np.int64)
        self._columns = np.searchsorted(self.places, links.indices).astype(np.int32)
        self._lanes = native.register_bytes() // 8

    def at(self, data: np.ndarray) -> native.Record:
        """Return B for some rows of data, as the ``load_matrix`` of ``kernels/load_matrix.c``."""
        shared = all((data[:, part] == data[:1, part]).all() for part in self.reads)
        (count, lanes), size = (1, 1) if shared else (len(data), self._lanes), self._form.size
        groups = -(-count // lanes)
        values = aligned(groups * size, lanes).reshape(groups, size, lanes)
        for first, group in zip(range(0, count, lanes), values):
            self._form.add([(data, np.minimum(np.arange(first, first + lanes), count - 1))], group)
        return native.Record(
            height=self._shape[0],
            width=len(self.places),
            stride=self._shape[1],
            lanes=lanes,
            starts=self._starts,
            columns=self._columns,
            places=self.places,
            values=values,
        )

    def loads(self, b: native.Record, data: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Return ``fixed + B data``, shaped ``(queries, 1, dofs)``. ``fixed`` may be shared."""
        out, lanes = np.empty((len(data), 1, b.height)), self._lanes if len(data) > 1 else 1
        kernels = native.library("load_matrix", REGISTER=8 * self._lanes, PRECISION=8, LANES=lanes)
        rows = len(data), data, np.ascontiguousarray(fixed), b.height * (len(fixed) > 1)
        native.call(kernels.multiply, b, *rows, aligned(b.width + b.height, lanes), out)
        return out
