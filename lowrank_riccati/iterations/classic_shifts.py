"""The shift strategies of the literature, and a user's own list. Each new shift costs a factorization."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from ..core.factors import Factored
from ..core.linalg import Matrix, Vector
from ..pencils.feedback import close_loop
from .arnoldi import RationalArnoldi
from .eigenpairs import least_modulus, typical_modulus
from .half_plane import all_eigenpairs
from .problem import Problem
from .ritz import ritz_pairs
from .shifts import mix
from .spectrum import StabilityWatch, require_stable
from .subspace import Subspace

#: The steps towards each end of the spectrum, for the strategies that need its outline.
OUTLINE_STEPS = 20


def usable(values: Vector, is_real: bool) -> list[complex]:
    """Shifts from Ritz values: mirrored into the left half-plane, and one of each conjugate pair."""
    size = np.abs(values)
    real = -np.maximum(np.abs(values.real), 1e-8 * size + 1e-14 * size.max()) * (1 + 0.02 * (values.real > 0))
    shifts = [
        complex(x, -y) if abs(y) > -1e-8 * x else float(x) for x, y in zip(real, values.imag, strict=True)
    ]
    return [s for s in shifts if s.real < 0 and (s.imag >= 0 or not is_real)] or [-1.0]


class CyclicShifts:
    """A fixed list, made at the first step and used round and round."""

    def __init__(self, make: Callable[[Problem], Sequence[complex]]) -> None:
        self._make = make
        self._shifts: deque[complex] = deque()

    def observe(self, blocks: list[Matrix]) -> None:
        pass

    def propose(self, problem: Problem, W: Factored, L: Matrix) -> Sequence[complex]:
        if not self._shifts:
            with problem.pencil.resources.phase("shifts"):
                self._shifts += self._make(problem)
        self._shifts.rotate(-1)
        return [self._shifts[-1]]


def given(shifts: Vector, problem: Problem) -> list[complex]:
    """The user's shifts. For a real problem each complex one brings its conjugate, listed or not."""
    chosen: list[complex] = []
    unmatched: list[complex] = []
    for s in map(complex, shifts):
        partner = next((t for t in unmatched if abs(t.conjugate() - s) <= 1e-12 * abs(s)), None)
        if problem.is_real and partner is not None:
            unmatched.remove(partner)
        else:
            chosen.append(s if s.imag else s.real)
            unmatched += [s] if s.imag else []
    return chosen


def _spectrum_outline(problem: Problem) -> Vector:
    """Ritz values from both ends of the spectrum, as the constant term sees it."""
    pencil = problem.pencil
    if pencil.order <= 4 * OUTLINE_STEPS:
        ritz = all_eigenpairs(pencil)
    else:
        start = pencil.solve_E(mix(problem.constant.Z)).sum(axis=1, keepdims=True)
        top = typical_modulus(pencil)
        arnoldi = RationalArnoldi(pencil, start, top, least_modulus(pencil))
        arnoldi.repeat(complex(10 * top), OUTLINE_STEPS)
        arnoldi.repeat(complex(arnoldi.floor), OUTLINE_STEPS)
        ritz = arnoldi.ritz()
    if problem.watch_stability and (ritz.values.real >= 0).any():
        require_stable(pencil, ritz.vectors(np.array([ritz.values.real.argmax()])))
    return ritz.values if pencil.is_complex else np.r_[ritz.values, ritz.values[ritz.values.imag > 0].conj()]


def penzl(problem: Problem, count: int = 20) -> list[complex]:
    """Penzl's heuristic: from the Ritz values, add again and again the one that is damped least."""
    points = np.array(usable(_spectrum_outline(problem), problem.is_real), complex)[:, None]
    damping = np.abs((points - points.T) / (points.conj() + points.T))
    if problem.is_real:
        damping *= np.where(points.imag != 0, np.abs((points.conj() - points.T) / (points + points.T)), 1)
    chosen = [int(damping.max(axis=1).argmin())]
    while len(chosen) < count:
        left = damping[chosen].prod(axis=0)
        if not left.any():
            break
        chosen.append(int(left.argmax()))
    return [s if s.imag else s.real for s in map(complex, points[chosen, 0])]


def wachspress(problem: Problem) -> list[complex]:
    """The optimal real shifts for a spectrum in [−b, −a], as many as the target takes in one sweep."""
    from scipy.special import ellipj, ellipkm1

    size = np.abs(usable(_spectrum_outline(problem), True))
    a = size.min()
    b = 1.05 * size.max()
    reduction = min(problem.target / problem.constant.norm(), 0.5)
    count = int(np.ceil(np.log(4 * b / a) * np.log(4 / reduction) / np.pi**2))
    # dn(K − u) = (a/b)/dn(u) gives the small shifts, at which dn itself is inaccurate.
    u = (2 * np.arange((count + 1) // 2) + 1) * ellipkm1((a / b) ** 2) / (2 * count)
    dn = ellipj(u, 1 - (a / b) ** 2)[2]
    return [-float(s) for s in np.r_[b * dn, a / dn[: count // 2][::-1]]]


class ProjectionShifts:
    """The Ritz values on the latest columns, renewed whenever they are used up."""

    def __init__(self) -> None:
        self._blocks: deque[Matrix] = deque(maxlen=6)
        self._queue: deque[complex] = deque()
        self._watch = StabilityWatch()

    def observe(self, blocks: list[Matrix]) -> None:
        self._blocks += blocks

    def propose(self, problem: Problem, W: Factored, L: Matrix) -> Sequence[complex]:
        if not self._queue:
            with problem.pencil.resources.phase("shifts"):
                space = Subspace(close_loop(problem.pencil, L, problem.G), problem.dtype)
                if self._blocks:
                    space.extend(np.hstack([mix(block) for block in self._blocks]), rough=True)
                space.seed(mix(W.Z), 1 if self._blocks else 3)
                values, vectors = ritz_pairs(space.A, space.E)
                if problem.watch_stability:
                    self._watch.check(space.pencil, space, values, vectors)
                self._queue += usable(values, problem.is_real)
        return [self._queue.popleft()]
