"""The flow of the Riccati differential equation Y' = A* Y + Y A − Y B B* Y + Q, by doubling.

Over any time it is a recursion Y ← Q + Φ* Y (I + G Y)⁻¹ Φ with other matrices Φ, G and Q. Over a time short
for A these come from a Taylor series, and two such steps in a row are again one (Anderson, 1978). Unlike the
exponential of the Hamiltonian, nothing in them grows with the fast modes.

G, Q and Y are carried as factors, so that a large Y costs only the digits of its square root. Φ is carried as
Φ − I, as by expm1, so that the slow modes keep their digits through the short steps.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...core.errors import ConvergenceError, NoSolutionError
from ...core.factors import Factored, column_norms
from ...core.linalg import EPS, Matrix, Vector, adjoint

#: The norm of the Hamiltonian times the first step.
FIRST_STEP = 1 / 16
#: The terms of the series, and the nodes of the quadrature, that give all digits over that step.
TERMS = 9
NODES = 6
#: A factor loses the directions of less than this relative size, and its product the square of that.
NEGLIGIBLE = 1e-13
#: An unstable mode that no feedback has caught yet magnifies errors. A step that would let it grow more than
#: this is repeated instead of doubled.
GROWTH = 1e3
#: The most repetitions of one step.
REPEATS = 2**15


def _compressed(Z: Matrix) -> Matrix:
    """A factor of Z Z* without needless columns. Each row keeps its own relative accuracy."""
    sizes = column_norms(Z.T)[:, None]
    if not sizes.any():
        return Z[:, :0]
    sizes[sizes == 0] = 1
    R, order = scipy.linalg.qr(adjoint(Z / sizes), mode="r", pivoting=True, check_finite=False)
    rank = np.count_nonzero(np.abs(R.diagonal()) > NEGLIGIBLE)
    return sizes * adjoint(R[:rank, np.argsort(order)])


def _compressed_by_sign(Y: Factored) -> Factored:
    positive, negative = (Factored.positive(_compressed(Y.Z[:, Y.signs == sign])) for sign in (1, -1))
    return positive - negative


class _Coupling(NamedTuple):
    """With T = (I + G Y)⁻¹: a factor of T G, the product Y T, and T = I + `left` `right`*."""

    G_factor: Matrix
    Y: Factored
    left: Matrix
    right: Matrix


def _coupled(L: Matrix, Y: Factored) -> _Coupling:
    """Couple G = L L* with the positive part of Y and then with the negative, each by an SVD of L* Z."""
    damped = Y[:0]
    left = right = L[:, :0]
    for sign in sorted(set(Y.signs.tolist()), reverse=True):
        Z = Y.Z[:, Y.signs == sign]
        U, values, Vh = np.linalg.svd(adjoint(L) @ Z)
        if sign < 0 and values.max(initial=0) >= 1:
            raise NoSolutionError(
                "X escapes to infinity before the last time: with this S the cost has no minimum on so long "
                "a horizon. Shorten it, or raise R."
            )
        count = len(values)
        roots = np.sqrt(1 + sign * values**2)
        L = L @ U
        L[:, :count] /= roots
        Z = (Z + right @ (adjoint(left) @ Z)) @ adjoint(Vh)
        Z[:, :count] /= roots
        damped = damped + sign * Factored.positive(Z)
        left = np.hstack([left, -sign * values * L[:, :count]])
        right = np.hstack([right, Z[:, :count]])
    return _Coupling(L, damped, left, right)


class Flow(NamedTuple):
    """The recursion over one time, with `change` = Φ − I and G = L L*."""

    change: Matrix
    L: Matrix
    Q: Factored

    def _carried(self, Y: Factored) -> Factored:
        """Q + Φ* Y Φ."""
        return _compressed_by_sign(self.Q + Factored(Y.Z + adjoint(self.change) @ Y.Z, Y.signs))

    def __call__(self, Y: Factored) -> Factored:
        """Where the flow takes Y."""
        return self._carried(_coupled(self.L, Y).Y) if Y.rank else self.Q

    def doubled(self) -> "Flow":
        """The flow over twice the time: Φ T Φ, G + Φ T G Φ* and Q + Φ* Q T Φ."""
        change = self.change
        L, Q, left, right = _coupled(self.L, self.Q)
        feedback = (left + change @ left) @ adjoint(right + adjoint(change) @ right)
        return Flow(
            change=2 * change + change @ change + feedback,
            L=_compressed(np.hstack([self.L, L + change @ L])),
            Q=self._carried(Q),
        )

    @property
    def is_steady(self) -> bool:
        """Whether Φ has died away, so that all longer times have the same flow."""
        return bool(np.abs(self.change + np.eye(len(self.change))).max(initial=0) < 100 * EPS)

    @property
    def is_tame(self) -> bool:
        """Whether no mode has grown beyond `GROWTH`. Large entries alone may be a matter of units."""
        if np.abs(self.change).sum(axis=0).max(initial=0) < GROWTH:
            return True
        return bool(np.abs(np.linalg.eigvals(self.change)).max() < GROWTH)

    @np.errstate(over="ignore", invalid="ignore")
    def repeated(self, count: int, Y: Factored) -> Factored:
        """Apply the flow `count` times, or until Y stands still."""
        sizes = column_norms(Y.Z.T)
        for repetitions in range(1, min(count, REPEATS) + 1):
            Y = self(Y)
            before = sizes
            sizes = column_norms(Y.Z.T)
            largest = sizes.max(initial=0)
            if not largest < 1e75:
                raise ConvergenceError(
                    "X outgrows floating point before the last time: an unstable mode that C sees is beyond "
                    "the reach of B. Shorten the horizon."
                )
            if repetitions == count or np.allclose(sizes, before, rtol=NEGLIGIBLE, atol=10 * EPS * largest):
                return Y
        raise ConvergenceError("X keeps growing over a horizon far longer than the model's own. Shorten it.")


class DifferentialEquation(NamedTuple):
    """Y' = A* Y + Y A − Y B B* Y + Q."""

    A: Matrix
    B: Matrix
    Q: Factored

    def _first(self, step: float) -> Flow:
        """The flow over a short step.

        Φ⁻¹ is the leading block of the exponential of [−A, B B*; Q, A*]. Since G' = Φ B B* Φ* and
        Q' = Φ* Q Φ, Gauss's quadrature gives their factors.
        """
        A, B, Q = self
        identity = np.eye(len(A))
        upper, lower = identity, np.zeros_like(identity)
        terms = []
        for k in range(1, TERMS + 1):
            upper, lower = (
                step / k * (B @ (adjoint(B) @ lower) - A @ upper),
                step / k * (Q @ upper + adjoint(A) @ lower),
            )
            terms.append(upper)

        def change_until(fraction: float) -> Matrix:
            series = sum(fraction**k * term for k, term in enumerate(terms, 1))
            return -np.linalg.solve(identity + series, series)

        L, integral = B[:, :0], Q[:0]
        for node, weight in zip(*np.polynomial.legendre.leggauss(NODES), strict=True):
            change = change_until((1 + node) / 2)
            root = np.sqrt(weight * step / 2)
            L = np.hstack([L, root * (B + change @ B)])
            integral = integral + Factored(root * (Q.Z + adjoint(change) @ Q.Z), Q.signs)
        return Flow(change_until(1.0), _compressed(L), _compressed_by_sign(integral))

    def flows(self, time: float) -> Iterator[tuple[Flow, int]]:
        """Yield flows over ever longer times, each with how often it goes into `time`."""
        rate = np.linalg.norm(self.A, 1) + np.linalg.norm(self.B) * np.linalg.norm(self.Q.Z)
        count = 2 ** int(np.ceil(np.log2(max(rate * time / FIRST_STEP, 1))))
        flow = self._first(time / count)
        yield flow, count
        while count > 1:
            try:
                flow = flow if flow.is_steady else flow.doubled()
            except NoSolutionError:
                return  # The solution from zero escapes, but that from another start need not.
            if not flow.is_tame:
                return
            count //= 2
            yield flow, count

    def longest_flow(self, time: float) -> tuple[Flow, int]:
        """The last of the `flows`."""
        return deque(self.flows(time), maxlen=1)[0]

    def rescaled(self, units: Vector) -> "DifferentialEquation":
        """The equation for the Y whose rows and columns are multiplied by `units`."""
        A, B, Q = self
        column = units[:, None]
        return DifferentialEquation(A / column * units, B / column, Factored(column * Q.Z, Q.signs))
