"""One entry of each pair, from either triangle and in any order, gives the whole matrix."""

import io
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from lowrank_riccati.io.formats import sparse, threads
from lowrank_riccati.io.source import Reading, Source

ORDER = 6
indices, small = st.integers(0, ORDER - 1), st.integers(-2, 2)


@given(
    entries=st.lists(st.tuples(indices, indices, small, small), max_size=25),
    symmetry=st.sampled_from(list(sparse.MIRRORS)),
    side=st.sampled_from(["lower", "upper", "both"]),
    is_sorted=st.booleans(),
    grain=st.sampled_from([1, 7, threads.GRAIN]),
)
def test_the_whole_has_every_entry_and_its_image_even_if_zero(entries, symmetry, side, is_sorted, grain):
    mirror, listed = sparse.MIRRORS[symmetry], []
    expected, is_stored = np.zeros((ORDER, ORDER), complex), np.zeros((ORDER, ORDER), bool)
    for a, b, real, imaginary in entries:
        i, j = sorted((a, b), reverse=side == "lower" or (side == "both" and (a + b) % 2 == 1))
        value = complex(real, imaginary)
        if i == j:
            value += mirror(value)
        else:
            expected[j, i] += mirror(value)
        expected[i, j] += value
        is_stored[i, j] = is_stored[j, i] = True
        listed.append((i, j, value))
    if is_sorted:
        listed.sort(key=lambda entry: entry[:2])
    i, j, values = np.array(listed, complex).reshape(-1, 3).T

    source = Source("text", io.BytesIO(), 0, Reading(10**6, None, ExitStack()))
    with patch.multiple(threads, GRAIN=grain, _BLOCK=grain):
        whole = sparse.from_triplets(source, expected.shape, i.real, j.real, values, symmetry=symmetry)
    np.testing.assert_array_equal(whole.toarray(), expected)
    pattern = sp.csr_array(is_stored)
    np.testing.assert_array_equal(whole.indptr, pattern.indptr)
    np.testing.assert_array_equal(whole.indices, pattern.indices)
