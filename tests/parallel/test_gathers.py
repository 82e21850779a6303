"""Arrays that travel between ranks in pieces."""

import numpy as np
import pytest
from cases import COMM

from rfem_dolfinx.parallel import comm

pytestmark = pytest.mark.ranks
RANKS = comm.Ranks(COMM)


@pytest.fixture(params=[20, 200, 2**26])
def piece_bytes(request, monkeypatch):
    """Pieces of less than a row, of a few rows, and of everything."""
    monkeypatch.setattr(comm, "_PIECE_BYTES", request.param)


@pytest.mark.parametrize("everywhere", [False, True])
@pytest.mark.parametrize("count", [0, 1, 23])
def test_rows_land_in_their_places(piece_bytes, count, everywhere):
    generator = np.random.default_rng(0)
    whole = generator.normal(size=(count, 2, 3))
    places = generator.permutation(count)[RANKS.share(count)]
    gathered = RANKS.gather_rows(places, np.asfortranarray(whole[places]), everywhere)
    stacked = RANKS.stack_rows(whole[RANKS.share(count)] > 0, everywhere)
    if everywhere or RANKS.rank == 0:
        assert np.array_equal(gathered, whole)
        assert np.array_equal(stacked, whole > 0)
    else:
        assert gathered is None and stacked is None


@pytest.mark.parametrize("count", [1, 17])
def test_each_rank_gets_its_share_of_the_sums(piece_bytes, count):
    generator = np.random.default_rng(1)
    parts = generator.integers(1, 9, (RANKS.size, count, 2, 3)).astype(np.float32)
    parts[generator.random(parts.shape[:2]) < 0.4] = 0
    rows = {index: row for index, row in enumerate(parts[RANKS.rank]) if row.any()}
    found = RANKS.sum_to_owners(rows, (2, count, 3))
    assert np.array_equal(found, parts.sum(axis=0)[RANKS.share(count)].swapaxes(0, 1))
