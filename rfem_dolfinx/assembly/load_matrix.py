"""The part of a load that is linear in some parameters, as a stored matrix."""

import ctypes
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from rfem_dolfinx.assembly.lane_form import LaneForm
from rfem_dolfinx.kernels import native
from rfem_dolfinx.kernels.simd import aligned

# LANES in ``kernels/load_matrix.c``.
_LANES = 8


class LoadMatrix:
    """The B of ``b(data) = b(rest) + B(rest) data``. All its work is local.

    ``rest`` is a row of data with zeros in place of those parameters, such as the last time step.
    B is unassembled, as loads are.

    Attributes:
        parts: Where those parameters stand in a row of data.
        reads: The parts of the row on which B depends.
    """

    def __init__(
        self,
        links: sparse.csr_array,
        form: LaneForm,
        parts: Sequence[slice],
        reads: Sequence[slice],
    ) -> None:
        """``links`` is the pattern, with a column for each entry of a row of data."""
        self._form, self.parts, self.reads = form, parts, reads
        places, columns = np.unique(links.indices, return_inverse=True)
        self._record = native.Record(
            height=links.shape[0],
            width=len(places),
            starts=links.indptr.astype(np.int64),
            columns=columns.astype(np.int32),
            places=places.astype(np.int32),
            entries=links.indices.astype(np.int32),
            packed=aligned(len(places), _LANES),
        )
        library, word = native.library("load_matrix"), ctypes.c_int64
        self._one, self._lanes = library.multiply_one, library.multiply_lanes
        self._one.argtypes = [ctypes.c_void_p, *[word] * 4]
        self._lanes.argtypes = [ctypes.c_void_p, *[word] * 8]

    def values(self, data: np.ndarray) -> list[np.ndarray]:
        """Return B for some rows of data: one column if they share it, else groups of lanes."""
        shared = all((data[:, part] == data[:1, part]).all() for part in self.reads)
        count, lanes = (1, 1) if shared else (len(data), _LANES)
        groups = []
        for first in range(0, count, lanes):
            groups.append(aligned(self._form.size, lanes))
            groups[-1][:] = 0.0
            rows = np.minimum(np.arange(first, first + lanes), count - 1)
            self._form.add([(data, rows)], groups[-1])
        return groups

    def loads(self, values: list[np.ndarray], data: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Return ``fixed + B data``, shaped ``(queries, 1, dofs)``, as ``fixed`` is or broadcasts.

        Both arrays are C-contiguous float64.
        """
        (count, width), size = data.shape, fixed.shape[2]
        out = np.empty((count, 1, size))
        source, base, target = data.ctypes.data, fixed.ctypes.data, out.ctypes.data
        if count == 1:
            self._one(self._record, values[0].ctypes.data, source, base, target)
            return out
        shared, stride = values[0].shape[1] == 1, size * (len(fixed) > 1)
        for first in range(0, count, _LANES):
            self._lanes(
                self._record,
                values[0 if shared else first // _LANES].ctypes.data,
                *(shared, min(_LANES, count - first)),
                *(source + 8 * first * width, width, base + 8 * first * stride, stride),
                target + 8 * first * size,
            )
        return out
