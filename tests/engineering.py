"""Seeded plants of five everyday kinds, each in its natural coordinates and as a user might bring it."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import lowrank_riccati as lr


class Draw(NamedTuple):
    """The user's `system` and `F`, and the same as x' = A x + B u + G w, y = C x in well-scaled states.

    A gain K of the user's is K @ `states` there. `rate` is that of the plant's main motion.
    """

    system: lr.System
    F: np.ndarray
    A: np.ndarray
    B: np.ndarray
    G: np.ndarray
    C: np.ndarray
    states: np.ndarray
    rate: float


def spread(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def places(rng, n, count):
    return np.eye(n)[:, rng.choice(n, count, replace=False)]


def _weighted(rng, A, B, G, C, rate):
    """Factors for u, w and y that make the feedback matter, from mildly to very much, and γ of any size."""
    responses = la.solve((1 + 1j) * rate * np.eye(len(A)) - A, B)
    return spread(rng, 1e-3, 1e3), spread(rng, 1e-6, 1e6), spread(rng, 0.1, 100) / la.norm(C @ responses)


def _first_order(rng, A, masses, B, F, C, rate):
    root = np.sqrt(masses)
    natural = A / np.outer(root, root), B / root[:, None], F / root[:, None], C / root
    u, w, y = _weighted(rng, *natural, rate)
    left, right = spread(rng, 1e-4, 1e4, (2, 4))[:, np.arange(len(A)) * 4 // len(A)]
    system = lr.System(
        sp.csr_array(left[:, None] * A * right),
        u * left[:, None] * B,
        y / u * C * right,
        E=sp.diags_array(left * masses * right, format="csr"),
    )
    ports = u * natural[1], w * natural[2], y / u * natural[3]
    return Draw(system, w * left[:, None] * F, natural[0], *ports, np.diag(1 / (root * right)), rate)


def _laplacian(n, edges, conductances):
    incidence = np.eye(n)[edges[:, 0]] - np.eye(n)[edges[:, 1]]
    return incidence.T @ (conductances[:, None] * incidence)


def thermal(rng, n):
    """A network with a few leaks to the ambient."""
    tree = [(k, rng.integers(max(k - 5, 0), k)) for k in range(1, n)]
    edges = np.array(tree + [rng.choice(n, 2, replace=False) for _ in range(n // 4)])
    K = _laplacian(n, edges, spread(rng, 0.1, 100, len(edges)))
    K += np.diag(places(rng, n, 3) @ spread(rng, 0.01, 1, 3))
    capacities = spread(rng, 1e-3, 1e3) * spread(rng, 1, 1e3, n)
    rate = 10 * la.eigvalsh(K, np.diag(capacities))[0]
    return _first_order(rng, -K, capacities, places(rng, n, 2), places(rng, n, 2), places(rng, n, 2).T, rate)


def tanks(rng, n):
    """Communicating tanks. Without a drain, their total volume is an integrator."""
    edges = np.array([(k, rng.integers(max(k - 3, 0), k)) for k in range(1, n)])
    K = _laplacian(n, edges, spread(rng, 1e-4, 1e-3, n - 1))
    K[-1, -1] += rng.choice([0, 1e-9, 1e-4])
    areas = spread(rng, 0.5, 20, n)
    rate = la.eigvalsh(K, np.diag(areas))[1]
    return _first_order(rng, -K, areas, places(rng, n, 1), places(rng, n, 2), places(rng, n, 2).T, rate)


def pipe(rng, n):
    """Upwinded transport with diffusion and loss. The disturbance enters with the flow."""
    speed, loss, diffusion = spread(rng, 0.01, 100), spread(rng, 0.1, 8), spread(rng, 1e-3, 0.1)
    shift = np.eye(n, k=-1)
    A = speed * (
        n * (shift - np.eye(n)) + diffusion * n**2 * (shift + shift.T - 2 * np.eye(n)) - loss * np.eye(n)
    )
    cells = np.eye(n)
    return _first_order(rng, A, np.ones(n), cells[:, [rng.integers(n // 2)]], cells[:, :1], cells[-1:], speed)


def _second_order(rng, M, drag, K, alpha, beta, B, F, C):
    """The damping is α M + β K + `drag`, with α and β as ratios at the first frequency."""
    # Scaled to a unit diagonal and inverted, a slender structure keeps the digits of its slow modes.
    unit = 1 / np.sqrt(K.diagonal())
    compliances, shapes = la.eigh(M * np.outer(unit, unit), K * np.outer(unit, unit))
    omega = 1 / np.sqrt(compliances)
    shapes = unit[:, None] * shapes * omega
    rate = omega.min()
    alpha, beta = 2 * alpha * rate, 2 * beta / rate
    damping = np.diag(alpha + beta * omega**2) + shapes.T @ drag @ shapes
    A = np.block([[0 * M, np.diag(omega)], [-np.diag(omega), -damping]])
    natural = np.r_[0 * B, shapes.T @ B], np.r_[0 * F, shapes.T @ F], np.c_[C @ shapes / omega, 0 * C]
    u, w, y = _weighted(rng, A, *natural, rate)
    matrices = map(sp.csr_array, (M, alpha * M + beta * K + drag, K))
    system = lr.System.second_order(*matrices, u * B, Cp=y / u * C)
    ports = u * natural[0], w * natural[1], y / u * natural[2]
    return Draw(system, w * np.r_[0 * F, F], A, *ports, la.block_diag(shapes / omega, shapes), rate)


def cantilever(elements, length, stiffness, density):
    """M and K of a clamped Euler–Bernoulli beam, with a deflection and a slope at each free node."""
    h = length / elements
    lengths = np.outer(*[[1, h, 1, h]] * 2)
    k = lengths * [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]] * stiffness / h**3
    m = (
        lengths
        * [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
        * density
        * h
        / 420
    )
    M, K = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for first in range(0, 2 * elements, 2):
        M[first : first + 4, first : first + 4] += m
        K[first : first + 4, first : first + 4] += k
    return M[2:, 2:], K[2:, 2:]


def beam(rng, n):
    """From a micromachined cantilever to a mast, in SI units."""
    length = spread(rng, 1e-4, 30)
    side = length / spread(rng, 20, 100)
    M, K = cantilever(n // 4, length, 2e11 * side**4 / 12, 7800 * side**2)
    deflections = np.eye(len(M))[:, ::2]
    B, F = (deflections[:, [rng.integers(n // 16, n // 4)]] for _ in "uw")
    ratios = spread(rng, 1e-3, 0.02), spread(rng, 1e-4, 0.01)
    return _second_order(rng, M, 0 * M, K, *ratios, B, F, deflections[:, -1:].T)


def rotor(rng, n):
    """A spinning shaft that bends in two planes, with a gyroscopic disc and a bearing's damper."""
    elements, length = max(n // 8, 2), spread(rng, 0.1, 3)
    side = length / 30
    M, K = cantilever(elements, length, 2e11 * side**4 / 12, 7800 * side**2)
    mass = 7800 * side**2 * length
    inertia = mass * (length / 8) ** 2
    M[-2:, -2:] += np.diag([mass, inertia])
    rate = np.sqrt(2e11 * side**4 / 4 / length**3 / mass)
    spin, damper = np.zeros((2, *M.shape))
    spin[-1, -1] = 2 * inertia * rate * spread(rng, 0.3, 5)
    damper[elements // 2 * 2, elements // 2 * 2] = mass * rate * spread(rng, 0.01, 1)
    drag = np.block([[damper, spin], [-spin, damper]])
    unknowns = np.eye(len(M))
    actuators, disc = (
        np.kron(np.eye(2), unknowns[:, [k]]) for k in (2 * rng.integers(elements // 2, elements), -2)
    )
    ratios = spread(rng, 1e-3, 0.01), spread(rng, 1e-4, 0.01)
    M, K = (np.kron(np.eye(2), matrix) for matrix in (M, K))
    return _second_order(rng, M, drag, K, *ratios, actuators, disc, disc.T)


KINDS = {make.__name__: make for make in (beam, rotor, tanks, pipe, thermal)}


def draw(kind, n, seed):
    return KINDS[kind](np.random.default_rng([seed, n]), n)
