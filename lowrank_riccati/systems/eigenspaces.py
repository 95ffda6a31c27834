"""The modes of a system in a range of frequencies, each as a small system of its own."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag, eigh

from ..backends.inertia import is_nearly_hermitian, is_semidefinite
from ..backends.protocol import SingularShift
from ..core.errors import InputError, warn
from ..core.factors import inner
from ..core.linalg import Matrix, Sparse, Vector, adjoint, hermitian_part
from ..core.results import Stats
from ..iterations.clusters import Cluster, decouple
from ..iterations.eigenpairs import zero_radius
from ..iterations.enclosure import Radius, enclose
from ..pencils.base import Pencil
from ..pencils.matrices import multiply
from ..pencils.operators import Operators
from ..pencils.second_order import second_order_form
from ..projection.damping import Rayleigh, rayleigh_form
from ..projection.rigid import rigid_count
from ..solvers.options import Options
from ..solvers.session import session
from .system import System

#: A structure is asked for at least this many modes: six of a rigid body, and three to show the gap.
LEAST_COUNT = 9
#: A singular mass matrix may be indefinite by this fraction of its diagonal, as an export prints it.
PRINTED = 1e-6


@dataclass(frozen=True)
class Selection:
    """The slowest `count` modes of those with frequencies from `low` to `high`."""

    count: int | None
    low: float
    high: float


class Eigenspace(NamedTuple):
    """Invariant subspaces in the user's units, with W* E V = I and W* A V = H. Real for a real system."""

    H: Matrix
    V: Matrix
    W: Matrix
    #: The pole of each mode in it, in the system's own time. Most have one.
    poles: Vector
    #: Their eigenvectors in the coordinates of V, as columns.
    coordinates: Matrix


class Eigenspaces(NamedTuple):
    """All that a selection asks for, and perhaps a few more."""

    spaces: list[Eigenspace]
    is_proved: bool
    stats: Stats


def rates_of(poles: Vector, dt: float | None) -> Vector:
    """The poles in continuous time: s for z = exp(s dt)."""
    if dt is None:
        return poles
    with np.errstate(divide="ignore"):
        return np.log(np.abs(poles)) / dt + 1j * np.angle(poles) / dt


def _highest(frequencies: Vector, selection: Selection) -> float:
    """The frequency up to which modes are needed, given those of some."""
    inside = np.sort(frequencies[frequencies >= selection.low])
    if selection.count is None or len(inside) < selection.count:
        return selection.high
    return min(float(inside[selection.count - 1]), selection.high)


def _stats(method: str, pencil: Pencil) -> Stats:
    factorizations, solves, seconds = pencil.resources.totals()
    return Stats(method, pencil.factorizations.name, 0, factorizations, solves, seconds)


def _definite_modes(operators: Operators, low: float, radius: Radius) -> tuple[Vector, Matrix, bool, Stats]:
    """The eigenvalues of a Hermitian pencil with E ⪰ 0, least modulus first, and E-orthonormal vectors."""
    pencil = operators.pencil()

    @cache
    def below(point: float) -> int | None:
        """The number of eigenvalues below the point, plus a constant."""
        with suppress(SingularShift):
            return pencil.factorizations.count_negative(-point)
        return None

    def counter(inner_radius: float, outer_radius: float) -> int | None:
        counts = [below(outer_radius), below(-outer_radius)]
        counts += [below(inner_radius), below(-inner_radius)] if inner_radius else [0, 0]
        if None in counts:
            return None
        return int(np.array(counts) @ [1, -1, -1, 1])

    enclosure = enclose(pencil, low, radius, counter if pencil.factorizations.engine.exact else None)
    X = enclosure.basis
    workers = pencil.resources.workers
    values = np.zeros(0)
    # On the first pass's eigenvectors, the slow eigenvalues no longer have the errors of the fast ones.
    for _ in range(2 if X.size else 0):
        masses = hermitian_part(inner(X, pencil.apply_E(X), workers))
        stiffnesses = hermitian_part(inner(X, pencil.apply_A_precisely(X), workers))
        values, rotation = eigh(stiffnesses, masses)
        X = X @ rotation
    if X.size:
        values = np.einsum("ij,ij->j", X.conj(), pencil.apply_A_precisely(X)).real
    order = np.argsort(np.abs(values))
    return values[order], X[:, order], enclosure.is_proved, _stats("lanczos", pencil)


def _oscillator(M: Sparse, shape: Matrix, square: float, damping: float) -> Eigenspace:
    """The mode with q'' + damping q' + square q = 0 along an M-normalized shape."""
    discriminant = damping**2 / 4 - square
    if not square:
        poles = [0j]
    elif discriminant <= 0:
        poles = [complex(-damping / 2, np.sqrt(-discriminant))]
    else:
        fast = -damping / 2 - np.copysign(np.sqrt(discriminant), damping)
        poles = [complex(square / fast), complex(fast)]
    # With positions scaled by the frequency, H is nearly normal.
    rate = np.sqrt(abs(square)) or 1.0
    H = np.array([[0, rate], [-square / rate, -damping]])
    V = block_diag(shape / rate, shape)
    W = block_diag(M @ shape * rate, shape)
    return Eigenspace(H, V, W, np.array(poles), np.array([[rate] * len(poles), poles]))


def _structure_spaces(
    M: Sparse, K: Sparse, rayleigh: Rayleigh, selection: Selection, options: Options
) -> Eigenspaces:
    """With the damping α M + β K, each shape of the undamped structure is a mode of the damped one."""
    alpha, beta, _ = rayleigh
    # The poles of an overdamped shape lie on both sides of its undamped frequency, up to α.
    low = selection.low if selection.low > 2 * alpha else 0.0
    count = selection.count and max(selection.count, LEAST_COUNT)

    def radius(values: Vector) -> float:
        high = _highest(np.sqrt(np.abs(values)), replace(selection, count=count))
        return max(high**2, min(2 * alpha * high, alpha**2) if alpha > 0 else 0.0)

    with session(sp.csr_array(-K), M, options, 1) as operators:
        values, shapes, is_proved, stats = _definite_modes(operators, low**2, radius)
    squares = -values
    if len(squares):
        squares[: rigid_count(K, squares, shapes)] = 0
    spaces = [
        _oscillator(M, shape[:, None], square, alpha + beta * square)
        for square, shape in zip(squares, shapes.T, strict=True)
    ]
    return Eigenspaces(spaces, is_proved, stats)


def _hermitian_spaces(A: Sparse, E: Sparse | None, selection: Selection, options: Options) -> Eigenspaces:
    with session(A, E, options, 1) as operators:
        values, X, is_proved, stats = _definite_modes(
            operators, selection.low, lambda values: _highest(np.abs(values), selection)
        )
    if len(values):
        values[: rigid_count(-A, -values, X)] = 0
    one = np.ones((1, 1))
    spaces = [
        Eigenspace(value * one, x[:, None], x[:, None], np.array([value], complex), one)
        for value, x in zip(values, X.T, strict=True)
    ]
    return Eigenspaces(spaces, is_proved, stats)


def _in_users_terms(cluster: Cluster, pencil: Pencil, operators: Operators, dt: float | None) -> Eigenspace:
    """Undo the scaling, and in discrete time the Cayley transform."""
    workers = operators.resources.workers
    V = cluster.right
    W = cluster.left
    if dt is None:
        H = inner(W, pencil.apply_A_precisely(V), workers)
    else:
        W = W @ adjoint(np.linalg.inv(inner(W, multiply(operators.E, V, workers), workers)))
        H = inner(W, multiply(operators.A, V, workers), workers)
    poles = np.full(cluster.vectors.shape[1], pencil.eigenvalue(cluster.value))
    units = operators.units
    return Eigenspace(H, units.from_states(V), units.H.from_states(W), poles, cluster.vectors)


def _general_spaces(system: System, selection: Selection, options: Options) -> Eigenspaces:
    """Enclose the eigenvalues from the right and from the left, and project on both."""
    dt = system.dt

    def radius(values: Vector) -> float:
        # A Jordan block at zero has two eigenvalues for one mode.
        doubles = np.count_nonzero(np.abs(values) < 10 * zero_radius(pencil))
        wanted = replace(selection, count=selection.count and selection.count + int(doubles) // 2)
        if dt is None:
            return _highest(np.abs(values), wanted)
        # The Cayley pencil has the eigenvalues tanh(s dt/2), and tanh|w| ≤ |tanh w| ≤ tan|w|.
        with np.errstate(divide="ignore", invalid="ignore"):
            angle = _highest(np.abs(2 * np.arctanh(values) / dt), wanted) * dt / 2
        return float(np.tan(angle)) if angle < np.pi / 2 else np.inf

    with session(system.A, system.E, options, 1) as operators:
        operators.rescale()
        pencil = operators.pencil(sign=int(dt is not None))
        if pencil.is_unstable_at_infinity():
            raise InputError("(A, E) has the eigenvalue −1, beside which no modes are found. Negate A.")
        low = selection.low if dt is None else float(np.tanh(selection.low * dt / 2))
        enclosure = enclose(pencil, low, radius)
        clusters = decouple(pencil, enclosure)
        spaces = [_in_users_terms(cluster, pencil, operators, dt) for cluster in clusters]
        values = np.array(
            [cluster.value for cluster in clusters for _ in range(cluster.multiplicity)], complex
        )
        if radius(values) > 2 * enclosure.outer:
            warn(
                f"Only {sum(len(space.poles) for space in spaces)} modes were found. The next ones crowd too "
                "closely to be told apart, as do the real poles that the damping β K puts near −1/β."
            )
        return Eigenspaces(spaces, enclosure.is_proved, _stats("arnoldi", pencil))


def _hermitian(M: Sparse) -> Sparse:
    return sp.csr_array((M + M.conj().T) / 2)


def _is_mass(M: Sparse, options: Options) -> bool:
    with session(M, None, options, 1) as operators:
        return is_semidefinite(M, operators.resources, PRINTED)


def eigenspaces(system: System, selection: Selection, options: Options) -> Eigenspaces:
    """Search a Hermitian pencil if the model has one, since inertia can then prove the result complete."""
    if not system.n:
        return Eigenspaces([], True, Stats("dense", "dense"))
    is_stored = all(M is None or isinstance(M, np.ndarray) or sp.issparse(M) for M in (system.A, system.E))
    if not is_stored or system.dt is not None or not isinstance(options.backend, str):
        return _general_spaces(system, selection, options)
    A = sp.csr_array(system.A)
    E = None if system.E is None else sp.csr_array(system.E)
    form = None if E is None else second_order_form(A, E)
    if form is not None:
        M, damping, K = form
        if M.nnz and K.nnz and is_nearly_hermitian(M) and is_nearly_hermitian(K):
            rayleigh = rayleigh_form(M, damping, K)
            if rayleigh is not None and not len(rayleigh.dashpots) and _is_mass(M, options):
                return _structure_spaces(_hermitian(M), _hermitian(K), rayleigh, selection, options)
    elif is_nearly_hermitian(A) and (E is None or (is_nearly_hermitian(E) and _is_mass(E, options))):
        return _hermitian_spaces(_hermitian(A), None if E is None else _hermitian(E), selection, options)
    return _general_spaces(system, selection, options)
