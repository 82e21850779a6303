"""The exchange of ghosts, against DOLFINx's own."""

import numpy as np
import pytest
from cases import COMM, Case
from dolfinx import fem, la

from rfem_dolfinx.forms import halo
from rfem_dolfinx.forms.spaces import lengths

pytestmark = [
    pytest.mark.ranks,
    pytest.mark.skipif(COMM.size == 1, reason="one rank has no ghosts"),
]


@pytest.mark.parametrize("shape", [(), (11,), (3, 2)])
@pytest.mark.parametrize("vector", [False, True])
def test_two_ranks_or_more_exchange_as_dolfinx_does(shape, vector, monkeypatch):
    monkeypatch.setattr(halo, "_MESSAGE_VALUES", 100)
    space = Case(n=4, degree=2, vector=vector).V
    function, (owned, padded) = fem.Function(space), lengths(space)
    rows = np.random.default_rng(COMM.rank).normal(size=(*shape, padded))
    updated, summed = rows.copy(), rows.copy()
    halo.Halo(space).update_ghosts(updated.T)
    halo.Halo(space).add_to_owners(summed.T)
    for index in np.ndindex(shape):
        function.x.array[:] = rows[index]
        function.x.scatter_forward()
        np.testing.assert_array_equal(updated[index], function.x.array)
        function.x.array[:] = rows[index]
        function.x.scatter_reverse(la.InsertMode.add)
        np.testing.assert_allclose(summed[index][:owned], function.x.array[:owned], atol=1e-14)


def test_more_halos_than_mpi_has_communicators_can_live_at_once():
    space = Case(n=2).V
    halos = [halo.Halo(space) for _ in range(1100)]
    owners = np.full(lengths(space)[1], float(COMM.rank))
    halos[-1].update_ghosts(owners)
    np.testing.assert_array_equal(owners[lengths(space)[0] :], space.dofmap.index_map.owners)
