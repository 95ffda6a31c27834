"""The H∞ norm, the gradient of the H₂ norm and IRKA, against SLICOT, finite differences and pyMOR."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from disguises import factors, rescaled
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import H, dense_gramian, distance, full, plant, response
from support import require

import lowrank_riccati as lr

MODELS = {
    "small": lambda: plant(5),
    "complex": lambda: plant(5, is_complex=True),
    "discrete": lambda: plant(5, discrete=True),
    "sparse": lambda: plant(21),
    "index 1": lambda: lr.gallery.descriptor_heat(8, inputs=2),
    "index 2": lambda: lr.gallery.stokes(6, 2),
    "structure": lambda: lr.gallery.mass_spring_damper(20, damping=0.01),
}


def explicit(s):
    E = full(s.E, s.n)
    return la.solve(E, full(s.A)), la.solve(E, s.B), s.C, s.D


def slicot_norm(s):
    A, B, C, D = explicit(s)
    if np.iscomplexobj(A):
        A, B, C, D = (np.block([[M.real, -M.imag], [M.imag, M.real]]) for M in (A, B, C, D))
    time = "C" if s.dt is None else "D"
    return require("slycot").ab13dd(time, "I", "S", "D", *B.shape, len(C), A, np.eye(len(A)), B, C, D)[0]


def squared_h2(A, B, C, discrete=False):
    return np.trace(C @ dense_gramian(A, B, discrete=discrete) @ H(C)).real


def h2_error(s, reduced):
    (A, B, C, _), (Ar, Br, Cr, _) = explicit(s), explicit(reduced)
    return np.sqrt(squared_h2(la.block_diag(A, Ar), np.r_[B, Br], np.c_[C, -Cr], s.dt is not None))


@pytest.mark.parametrize("backend", ["auto", "superlu"])
@pytest.mark.parametrize("name", ["small", "complex", "discrete", "structure"])
def test_the_hinf_norm_is_slicots(name, backend):
    s = MODELS[name]()
    s = lr.System(s.A, s.B, s.C, 0.01 * np.ones((s.p, s.m)), s.E, s.dt)
    assert lr.hinf_norm(s, backend=backend) == pytest.approx(slicot_norm(s), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["iss", "CDplayer", "build"])
def test_the_hinf_norm_of_public_models_is_slicots(data, name):
    s = lr.load_system(data / f"models/slicot/{name}.mat")
    assert lr.hinf_norm(s) == pytest.approx(slicot_norm(s), rel=1e-7)


@pytest.mark.parametrize("ratio", [1e-4, 1e-7])
def test_a_needle_of_a_resonance_in_a_large_diffusion_is_not_missed(ratio):
    heat, omega = lr.gallery.heat(30), 777.0
    static = abs(response(heat, [0])[0, 0, 0])
    A = sp.block_diag([heat.A, omega * np.array([[-ratio, 1], [-1, -ratio]])])
    port = np.array([[np.sqrt(6 * static * ratio * omega)], [0]])
    s = lr.System(A, np.r_[heat.B, port], np.c_[heat.C, port.T])
    around = 1j * omega * (1 + ratio * np.linspace(-0.1, 0.1, 41))
    assert lr.hinf_norm(s) == pytest.approx(np.abs(response(s, around)).max(), rel=1e-5)


def test_the_hinf_norm_of_flows_improper_and_unstable_models():
    s = MODELS["index 2"]()
    gains = np.linalg.norm(response(s, 1j * np.r_[0, np.geomspace(1, 1e4, 30)]), 2, axis=(1, 2))
    assert gains.argmax() == 0
    assert lr.hinf_norm(s) == pytest.approx(gains[0], rel=1e-8)
    with pytest.warns(UserWarning, match="improper"):
        assert lr.hinf_norm(lr.System(np.eye(2), [0, 1], [1, 0], E=np.eye(2, k=1))) == np.inf
    with pytest.raises(lr.UnstableError):
        lr.hinf_norm(lr.gallery.reaction_diffusion(21))


def coupled_descriptor(discrete):
    """Index 1, with inputs and outputs that act through different algebraic unknowns."""
    rng, A = np.random.default_rng(0), np.diag([-3.0, -2, -1, 1, 1]) / (4 if discrete else 1)
    A[:3] += 0.1 * rng.normal(size=(3, 5))
    A[3:, :3] = 0.1 * rng.normal(size=(2, 3))
    B, C, E = np.r_[rng.normal(size=4), 0], np.r_[rng.normal(size=3), discrete, 1], np.diag([1.0, 1, 1, 0, 0])
    return lr.System(sp.csr_array(A), B, C, E=sp.csr_array(E), dt=1.0 if discrete else None)


@pytest.mark.parametrize(
    "make",
    [*MODELS.values(), lambda: coupled_descriptor(False), lambda: coupled_descriptor(True)],
    ids=[*MODELS, "coupled", "coupled, discrete"],
)
def test_the_gradient_agrees_with_finite_differences(make):
    s, rng = make(), np.random.default_rng(1)
    gradient, step = lr.h2_gradient(s), 1e-5
    assert gradient.value == pytest.approx(lr.h2_norm(s) ** 2, rel=1e-8)
    for name in "AEBC":
        M = getattr(s, name)
        change = M * (rng.normal(size=M.shape) + (1j * rng.normal(size=M.shape) if np.iscomplexobj(M) else 0))
        ahead, behind = (
            lr.h2_norm(lr.System(**{**{k: getattr(s, k) for k in "ABCDE"}, name: M + h * change}, dt=s.dt))
            ** 2
            for h in (step, -step)
        )
        derivative = getattr(gradient, name)
        assert not sp.issparse(M) or derivative.nnz == M.nnz
        terms = (derivative.conj() * change).real
        assert terms.sum() == pytest.approx((ahead - behind) / (2 * step), abs=2e-4 * abs(terms).sum())


def test_an_infinite_norm_has_no_gradient():
    with pytest.raises(lr.InputError, match="infinite"):
        lr.h2_gradient(lr.System([[-1.0]], [1], [1], [[1]]))


@pytest.mark.parametrize("name", MODELS)
def test_irka_interpolates_at_the_mirrored_poles(name):
    s = MODELS[name]()
    reduction = lr.irka(s, 4)
    A, B, C, D = explicit(rom := reduction.system)
    poles, vectors = np.linalg.eig(A)
    assert reduction.order == 4
    assert (poles.real < 0).all() if s.dt is None else (abs(poles) < 1).all()
    points = -poles.conj() if s.dt is None else 1 / poles.conj()
    for G, Gr, b, c in zip(
        response(s, points), response(rom, points), la.solve(vectors, B), (C @ vectors).T, strict=True
    ):
        assert distance((Gr - D) @ b.conj(), (G - D) @ b.conj()) < 1e-5
        assert distance(c.conj() @ (Gr - D), c.conj() @ (G - D)) < 1e-5
    assert distance(H(reduction.W) @ s.A @ reduction.V, rom.A) < 1e-6
    if "index" not in name:
        assert h2_error(s, rom) <= h2_error(s, lr.balanced_truncation(s, 4).system)


def test_irka_ends_where_pymors_does_from_the_same_start():
    require("pymor")
    from pymor.reductors.h2 import IRKAReductor

    s = plant(6)
    s = lr.System(s.A, s.B[:, 0], s.C[0], E=s.E)
    start = lr.interop.to_pymor(lr.balanced_truncation(s, 4).system)
    theirs = lr.interop.from_pymor(IRKAReductor(lr.interop.to_pymor(s)).reduce(start, tol=1e-9, maxit=300))
    assert distance(*(response(rom, [0, 30j, 300j]) for rom in (lr.irka(s, 4).system, theirs))) < 1e-6


@pytest.mark.filterwarnings("ignore:IRKA found no optimum")
@settings(max_examples=12)
@given(seed=st.integers(0, 2**32), order=st.integers(1, 7))
def test_irka_is_never_unstable_nor_worse_than_its_start(seed, order):
    rng = np.random.default_rng(seed)
    A = 5 * rng.normal(size=(12, 12))
    s = lr.System(A - (la.eigvals(A).real.max() + 0.2) * np.eye(12), *rng.normal(size=(2, 12)))
    rom = lr.irka(s, order).system
    assert la.eigvals(rom.A).real.max() < 0
    assert h2_error(s, rom) <= (1 + 1e-6) * h2_error(s, lr.balanced_truncation(s, order).system)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["small", "discrete", "sparse", "index 1"])
@settings(max_examples=2)
@given(seed=st.integers(0, 2**32))
def test_norm_gradient_and_optimum_have_no_units(name, seed):
    s, rng = MODELS[name](), np.random.default_rng(seed)
    left, right = factors(s.n, rng, "blocks", 6), factors(s.n, rng, "random", 6)
    t = rescaled(s, left, right)
    assert lr.hinf_norm(t) == pytest.approx(lr.hinf_norm(s), rel=1e-6)
    assert distance(full(lr.h2_gradient(t).A) * np.outer(left, right), full(lr.h2_gradient(s).A)) < 1e-6
    assert distance(*(response(lr.irka(each, 4).system, [0.5j]) for each in (t, s))) < 1e-6
