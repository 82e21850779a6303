"""The hash that notices changed data."""

import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from rfem_dolfinx.forms.changes import _bits, _hash


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 700), st.integers(0, 63))
def test_one_changed_bit_shows(seed, length, bit):
    rng = np.random.default_rng(seed)
    words = _bits(rng.choice([0.0, 5.0, rng.random()], length))
    before = _hash(words)
    words[rng.integers(length)] ^= np.uint64(1 << bit)
    assert _hash(words) != before


def test_a_load_that_moves_or_changes_sign_shows():
    hashes = []
    for pair, sign in itertools.product(itertools.combinations(range(260), 2), (5.0, -5.0)):
        load = np.zeros(260)
        load[list(pair)] = sign
        hashes.append(_hash(_bits(load)))
    assert len(set(hashes)) == len(hashes)
