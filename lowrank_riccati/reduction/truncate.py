"""The third step, on the whole axis: square-root balancing (Tombs and Postlethwaite), and truncation.

Residualization, which keeps the static gain, is that of Liu and Anderson (1989).
"""

from collections.abc import Callable

import numpy as np

from ..core.errors import InputError
from ..core.linalg import EPS, Matrix, Vector, adjoint
from ..projection.surrogate import Surrogate
from .request import Request

#: The surrogate's share of the error. The states beyond it are not even formed.
SURROGATE_SHARE = 0.01


def tails(values: Vector) -> Vector:
    """Entry r is 2 (σᵣ₊₁ + σᵣ₊₂ + …): the bound of Enns and of Glover for the order r."""
    return 2 * np.r_[np.cumsum(values[::-1])[::-1], 0.0]


def resolved(hsv: Vector) -> int:
    """The number of singular values above the rounding errors of the largest."""
    return int(np.count_nonzero(hsv > 10 * EPS * hsv.max(initial=0)))


def order_for(costs: Vector, request: Request, allowance: float = 0.0) -> int:
    """The order asked for, or the least whose bound with the `allowance` meets `tol`, or the most there is.

    Dropping a state adds twice its entry of `costs` to the bound.
    """
    if request.order is not None:
        return min(request.order, resolved(costs))
    assert request.tol is not None
    wanted = request.tol * costs.max(initial=0)
    # Where the allowance alone is too large, states that are far below it would gain nothing.
    allowed = max(wanted - allowance, min(wanted, allowance) / 2)
    return min(int(np.argmax(tails(costs) <= allowed)), resolved(costs))


def balancing_bases(
    hankel: Matrix, request: Request, cost: Callable[[Vector], Vector] = np.abs
) -> tuple[Matrix, Matrix, Vector]:
    """From Zq* E Zp, return the coefficients of Zp and Zq in the balanced bases, and all singular values."""
    U, hsv, Vh = np.linalg.svd(hankel, full_matrices=False)
    bounds = tails(cost(hsv))
    order = order_for(cost(hsv), request)
    enough = int(np.argmax(bounds <= SURROGATE_SHARE * bounds[order]))
    k = min(max(enough, order) + 2, resolved(hsv))
    if k < resolved(hsv) and hsv[k] > 0.9 * hsv[k - 1]:
        # Two values that are nearly equal belong to one resonance, and stay together.
        k += 1
    root = 1 / np.sqrt(hsv[:k])
    return adjoint(Vh[:k]) * root, U[:, :k] * root, hsv


def balance(surrogate: Surrogate, request: Request) -> tuple[Surrogate, Matrix, Matrix]:
    """Balance a stable surrogate by doubling. Return it with the factors of its Gramians."""
    Zp, Zq = surrogate.gramian_factors()
    right, left, hsv = balancing_bases(adjoint(Zq) @ Zp, request)
    return surrogate.projected(Zp @ right, Zq @ left, hsv), Zp, Zq


def truncate(surrogate: Surrogate, order: int, match_dc: bool = False) -> Surrogate:
    """Keep the first states. With `match_dc` the others follow them at once (Liu and Anderson)."""
    A, B, C, D, dt = surrogate.model
    identity = np.eye(surrogate.order)
    V = W = identity[:, :order]
    if not match_dc or order == surrogate.order:
        return surrogate.projected(V, W, surrogate.hsv)
    rest = slice(order, None)
    fast = A if dt is None else A - identity
    try:
        follow = -np.linalg.solve(fast[rest, rest], np.hstack([A[rest, :order], B[rest]]))
    except np.linalg.LinAlgError:
        raise InputError(
            f"match_dc fails at order {order}, which parts two equal Hankel singular values."
        ) from None
    states, direct = np.hsplit(follow, [order])
    reduced = surrogate.projected(np.vstack([np.eye(order), states]), W, surrogate.hsv)
    return reduced.changed(B=B[:order] + A[:order, rest] @ direct, D=D + C[:, rest] @ direct)
