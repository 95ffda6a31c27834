"""The pool of workers, and the tall products that it shares out."""

import time
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowrank_riccati.core.factors import gram, inner
from lowrank_riccati.core.parallel import Workers


@given(st.integers(1, 4), st.lists(st.sampled_from([0, 0, 0.001]), max_size=9), st.sets(st.integers(0, 20)))
def test_results_and_the_error_do_not_depend_on_timing(count, delays, failing):
    def task(index):
        time.sleep(delays[index])
        if index in failing:
            raise KeyError(index)
        return index**2

    indices = range(len(delays))
    with closing(Workers(count)) as workers:
        if failed := failing & set(indices):
            with pytest.raises(KeyError, match=f"^{min(failed)}$"):
                workers.map(task, indices)
        else:
            assert workers.map(task, indices) == [index**2 for index in indices]


@given(
    st.sampled_from([3, 1024, 5001, 40_000]),
    st.tuples(st.integers(1, 40), st.integers(1, 30)),
    st.tuples(*[st.sampled_from("CF")] * 2),
    st.tuples(*[st.sampled_from([1, 1 + 2j])] * 2),
)
def test_tall_products_in_slabs_and_threads_equal_the_plain_ones(n, widths, layouts, phases):
    rng = np.random.default_rng(n)
    X, Y = (
        np.asarray(phase * rng.random((n, width)), order=layout)
        for width, layout, phase in zip(widths, layouts, phases, strict=True)
    )
    weights = rng.random(n)
    with closing(Workers(2)) as workers:
        np.testing.assert_allclose(inner(X, Y, workers), X.conj().T @ Y, rtol=1e-12)
        np.testing.assert_allclose(gram(X, workers, weights), X.conj().T * weights @ X, rtol=1e-12)
