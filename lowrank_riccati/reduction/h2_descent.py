"""Local minima of the H₂ error of a small model in continuous time, by IRKA with a line search.

A step of IRKA (Gugercin, Antoulas and Beattie, 2008) interpolates G at the mirrored poles of Gᵣ. It is a step
of length 1 down the gradient, and a shorter one interpolates α G + (1 − α) Gᵣ instead (Mlinarić, Beattie,
Drmač and Gugercin, 2023). So every iterate can be made stable, and better than the last.

The tangential Krylov bases solve two Sylvester equations, which need no eigenvectors. G is brought to Schur
form once, so a step costs next to nothing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, get_lapack_funcs, schur

from ..core.linalg import Matrix, Vector, adjoint
from ..projection.sweep import StateSpace, Sweep, gains, local_maxima

#: The most steps from one start.
STEPS = 1000
#: The full steps that are taken whether or not they gain, in search of another valley.
BOLD_STEPS = 30
#: The mean movement of the poles in a full step, relative to their damping, that ends the steps.
SETTLED = 1e-9
#: The shortest step.
SHORTEST = 1e-6
#: Squared errors that differ by less than this share of ‖G‖₂² cannot be told apart.
NOISE = 1e-13
#: The places at which an added pole is tried, and how many of the best give a start.
PLACES = 200
ADDED_POLES = 2


class Optimum(NamedTuple):
    """Bases with W* V = I, and whether their projection is a fixed point or just the best that was met."""

    V: Matrix
    W: Matrix
    has_settled: bool


class _Iterate(NamedTuple):
    """A stable model in Schur form, with its Gramians P and Q below the mixed ones X and Y."""

    A: Matrix
    B: Matrix
    C: Matrix
    poles: Vector
    right: Matrix
    left: Matrix
    #: ‖G − Gᵣ‖₂² − ‖G‖₂².
    error: float
    #: Whether unstable poles had to be reflected, so that it is no projection of G.
    is_reflected: bool


def _sylvester(first: Matrix, second: Matrix, constant: Matrix, dual: bool = False) -> Matrix:
    """Solve A X + X S* + constant = 0 for A and S in Schur form, or if `dual` A* X + X S + constant = 0."""
    (trsyl,) = get_lapack_funcs(["trsyl"], [first, second, constant])
    X, scale, _ = trsyl(first, second, -constant, *(("C", "N") if dual else ("N", "C")))
    return X / scale


class Descent:
    """Approximates one stable `model`."""

    def __init__(self, model: StateSpace) -> None:
        self._dtype = np.result_type(model.A, model.B, model.C)
        self._A, self._U = schur(model.A.astype(self._dtype))
        self._B = adjoint(self._U) @ model.B
        self._C = model.C @ self._U

    def _iterate(self, A: Matrix, B: Matrix, C: Matrix) -> _Iterate | None:
        """Reflect the unstable poles. None stands for a model with a pole on the axis."""
        A, U = schur(A.astype(self._dtype))
        growth = A.diagonal().real
        if not growth.all():
            return None
        A = A - np.diag(2 * np.maximum(growth, 0))
        B = adjoint(U) @ B
        C = C @ U
        X = _sylvester(self._A, A, self._B @ adjoint(B))
        Y = _sylvester(self._A, A, adjoint(self._C) @ C, dual=True)
        P = _sylvester(A, A, B @ adjoint(B))
        Q = _sylvester(A, A, adjoint(C) @ C, dual=True)
        error = np.vdot(C, C @ P - 2 * self._C @ X).real
        right = np.vstack([X, P])
        left = np.vstack([Y, Q])
        return _Iterate(A, B, C, np.linalg.eigvals(A), right, left, float(error), bool(growth.max() > 0))

    def _step(self, current: _Iterate, length: float) -> tuple[_Iterate | None, Matrix, Matrix]:
        """Project the sum of the two models. Return the new one, and the bases' parts in the states of G."""
        k = len(self._A)
        roots = np.sqrt(np.where(np.arange(len(current.right)) < k, length, 1 - length))[:, None]
        V = np.linalg.qr(roots * current.right).Q
        W = np.linalg.qr(roots * current.left).Q
        try:
            W = adjoint(np.linalg.solve(adjoint(W) @ V, adjoint(W)))
            A = adjoint(W) @ np.vstack([self._A @ V[:k], current.A @ V[k:]])
            B = adjoint(roots * W) @ np.vstack([self._B, current.B])
            C = np.hstack([self._C, current.C]) @ (roots * V)
            return self._iterate(A, B, C), V[:k], W[:k]
        except np.linalg.LinAlgError:
            return None, V[:k], W[:k]

    def optima(self, start: StateSpace) -> list[Optimum]:
        """Descend from `start`, and from the best model that plain IRKA meets after it has gone uphill."""
        first = current = self._iterate(start.A, start.B, start.C)
        beyond: list[_Iterate] = []
        for _ in range(BOLD_STEPS):
            new = None if current is None else self._step(current, 1.0)[0]
            if current is None or new is None:
                break
            if beyond or new.error > current.error + NOISE * abs(current.error):
                beyond.append(new)
            current = new
        origins = first, min(beyond, key=lambda iterate: iterate.error, default=None)
        optima = (self._descend(origin) for origin in origins if origin is not None)
        return [optimum for optimum in optima if optimum is not None]

    def _descend(self, current: _Iterate) -> Optimum | None:
        """Return None if no stable projection was met."""
        best = None
        least_error = np.inf
        length = 1.0
        earlier = current.poles
        for _ in range(STEPS):
            noise = NOISE * abs(current.error)
            whole, V, W = self._step(current, 1.0)
            if whole is not None and not whole.is_reflected:
                has_settled = _movement(current.poles, whole.poles) < SETTLED
                if has_settled or whole.error < least_error:
                    best = Optimum(self._U @ V, self._U @ W, has_settled)
                    least_error = whole.error
                if has_settled:
                    break
            new = whole if length == 1 else self._step(current, length)[0]
            while new is None or not new.error <= current.error + noise:
                length /= 2
                if length < SHORTEST:
                    return best
                new = self._step(current, length)[0]
            # Near the end the error is too blurred to show an overshoot, but the poles then turn back.
            if new.error < current.error - 100 * noise:
                length = min(2 * length, 1.0)
            elif _movement(earlier, new.poles) < _movement(current.poles, new.poles):
                length = max(length / 2, SHORTEST)
            earlier = current.poles
            current = new
        return best


def _movement(old: Vector, new: Vector) -> float:
    """The mean distance of the new poles from the old ones, relative to their damping."""
    return float(np.mean(np.abs(new[:, None] - old).min(axis=1) / -new.real))


def with_real_poles(model: StateSpace, reduced: StateSpace, order: int) -> Iterator[StateSpace]:
    """Fill up a stable `reduced` to `order` states, with the terms R/(s + σ) that lower its error most.

    The best residue R is 2σ times the leading part of G(σ) − Gᵣ(σ). The last pole is tried in several places.
    """
    sweep = Sweep(model)
    moduli = np.abs(sweep.poles)
    places = np.geomspace(moduli.min() / 10, 10 * moduli.max(), PLACES)
    errors = sweep(places + 0j) - Sweep(reduced)(places + 0j)
    errors = errors if sweep.is_complex else errors.real
    is_last = len(reduced.A) + 1 == order
    for index in local_maxima(places * gains(errors) ** 2, ADDED_POLES if is_last else 1):
        U, values, Vh = np.linalg.svd(errors[index])
        root = np.sqrt(2 * places[index] * values[0])
        larger = reduced._replace(
            A=block_diag(reduced.A, -places[index]),
            B=np.vstack([reduced.B, root * Vh[:1]]),
            C=np.hstack([reduced.C, root * U[:, :1]]),
        )
        yield from [larger] if is_last else with_real_poles(model, larger, order)
