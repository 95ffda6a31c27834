"""Models whose poles are known: by construction, in closed form, or from a dense method."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from oracles import full, plant

import lowrank_riccati as lr


def chain(masses, alpha=0.0, beta=0.0, is_free=False, dashpots=0.0, spin=0.0):
    """Unit masses on springs of 1e4, pushed and watched at the last one."""
    steps = sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(masses, masses), format="csr")[int(is_free) :]
    M, K = sp.eye_array(masses), 1e4 * steps.T @ steps
    uneven = sp.diags_array(dashpots * np.random.default_rng(0).random(steps.shape[0]))
    skew = sp.diags_array([-spin, spin], offsets=[-1, 1], shape=K.shape)
    end = np.eye(1, masses, masses - 1)[0]
    return lr.System.second_order(M, alpha * M + beta * K + steps.T @ uneven @ steps + skew, K, end, Cp=end)


def chain_frequencies(masses, is_free=False):
    k = np.arange(masses)
    return 200 * np.sin(np.pi * k / (2 * masses) if is_free else np.pi * (2 * k + 1) / (4 * masses + 2))


def with_modes(s, poles, coupling, seed=0):
    """Add modes with these poles, turned into the model so that no scaling or ordering tells them apart."""
    rng = np.random.default_rng(seed)
    blocks = [[[p.real, p.imag], [-p.imag, p.real]] if p.imag else [[p.real]] for p in map(complex, poles)]
    extra = la.block_diag(*blocks)
    k, E = len(extra), sp.csr_array(sp.eye_array(s.n) if s.E is None else s.E)
    mass = E.diagonal().max()
    T = sp.eye_array(s.n + k, format="lil")
    for i, j in enumerate(rng.choice(np.flatnonzero(E.diagonal()), k, replace=False), s.n):
        T[[i, i, j, j], [i, j, i, j]] = 0.8, 0.6, -0.6, 0.8
    b, c = (
        coupling * np.abs(M).max() * rng.uniform(0.5, 1, shape)
        for M, shape in [(s.B, (k, s.m)), (s.C, (s.p, k))]
    )
    A, E = sp.block_diag([s.A, mass * extra]), sp.block_diag([E, mass * sp.eye_array(k)])
    return lr.System(T @ A @ T.T, T @ np.r_[s.B, b], np.c_[s.C, c] @ T.T, E=T @ E @ T.T, dt=s.dt)


def dense_rates(s):
    """The finite poles in continuous time, one of each conjugate pair, slowest first."""
    A, E = full(s.A), full(s.E, s.n)
    inverses = la.eigvals(la.solve(A - 0.123 * E, E))
    poles = 0.123 + 1 / inverses[np.abs(inverses) > 1e-12 * np.abs(inverses).max()]
    if not np.iscomplexobj(A):
        poles = poles[poles.imag >= -1e-9 * np.abs(poles)]
    rates = poles if s.dt is None else np.log(poles) / s.dt
    return rates[np.argsort(np.abs(rates))]


#: Each is large enough for the sparse search, and with `size` 0 small enough for the dense one.
KINDS = {
    "heat": lambda size: lr.gallery.fem_heat(6 + 15 * size),
    "unstable": lambda size: lr.gallery.reaction_diffusion(6 + 15 * size),
    "convection": lambda size: lr.gallery.convection_diffusion(6 + 15 * size, velocity=(10, 10)),
    "complex": lambda size: plant(6 + 15 * size, is_complex=True),
    "discrete": lambda size: lr.gallery.sampled_heat(6 + 15 * size),
    "index 1": lambda size: lr.gallery.descriptor_heat(8 + 16 * size),
    "Rayleigh": lambda size: chain(20 + 400 * size, alpha=0.02, beta=1e-4),
    "overdamped": lambda size: chain(20 + 400 * size, alpha=20.0 - 17 * size),
    "dashpots": lambda size: chain(20 + 200 * size, dashpots=3.0),
    "gyroscopic": lambda size: chain(20 + 200 * size, spin=0.5),
}
