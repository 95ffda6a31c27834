"""Seeded engineering plants in wide units, against SLICOT and an exponential in long arithmetic.

A warning counts as a failure. LOWRANK_RICCATI_SEEDS sets the number of plants of each kind and small size.
"""

import os

import numpy as np
import pytest
from control_oracles import central_gain, long_flow, loop_norm, slicot_norm
from engineering import KINDS, draw

import lowrank_riccati as lr

pytestmark = pytest.mark.filterwarnings("error::lowrank_riccati.AccuracyWarning")
SEEDS = int(os.environ.get("LOWRANK_RICCATI_SEEDS", "2"))


def plants(*large):
    quick = [(kind, 20, 100) for kind in KINDS]
    small = [(kind, n, seed) for kind in KINDS for n in (32, 100) for seed in range(SEEDS)]
    slow = [pytest.param(*each, marks=pytest.mark.slow) for each in (*small, *large)]
    return pytest.mark.parametrize(("kind", "n", "seed"), quick + slow)


@plants(("beam", 440, 1), ("thermal", 600, 0))
def test_the_loop_keeps_the_level_and_no_rival_beats_it(kind, n, seed):
    d = draw(kind, n, seed)
    X = lr.hinf_feedback(d.system, d.F)
    assert 1 / 1.0011 < loop_norm(d.A, d.B, d.G, d.C, X.K @ d.states) / X.gamma < 1 + 1e-4
    rival = central_gain(d.A, d.B, d.G, d.C, X.gamma / 1.002)
    assert loop_norm(d.A, d.B, d.G, d.C, rival) > X.gamma / 1.0011


@plants(("beam", 408, 1))
def test_the_gain_at_the_horizon(kind, n, seed):
    d = draw(kind, n, seed)
    s, horizon = d.system, [2, 10, 100][seed % 3] / d.rate
    K = d.B.T @ long_flow(d.A, d.B, d.C, horizon)
    for count in (2, 200 if n < 100 else 20):
        result = lr.differential_riccati(s.A, s.B, s.C, np.linspace(0, horizon, count), E=s.E)
        assert np.linalg.norm(result.K[-1] @ d.states - K) < 5e-7 * np.linalg.norm(K)


@plants()
def test_norm_regulator_and_filter(kind, n, seed):
    d = draw(kind, n, seed)
    s = d.system
    K = d.B.T @ long_flow(d.A, d.B, d.C, 1e8 / d.rate)
    assert np.linalg.norm(lr.lqr(s).K @ d.states - K) < 1e-6 * np.linalg.norm(K)
    L = long_flow(d.A.T, d.C.T, d.B.T, 1e8 / d.rate) @ d.C.T
    filtered = s.E @ (d.states @ L)
    assert np.allclose(lr.kalman(s).L, filtered, rtol=1e-4, atol=1e-6 * np.abs(filtered).max())
    if kind != "tanks":
        assert lr.hinf_norm(s) == pytest.approx(slicot_norm(d.A, d.B, d.C), rel=1e-5)
