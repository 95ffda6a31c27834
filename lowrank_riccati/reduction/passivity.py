"""Reduced models that generate no energy: G(iω) + G(iω)* ⪰ 0, and stable.

A surrogate is passive with the stored energy ‖x‖²/2 if the Hermitian part of [A B; −C −D] is not positive:
the inequality of Kalman, Yakubovich and Popov. Orthogonal projections inherit that. Positive-real balancing
(Desai and Pal) finds an energy by itself and is more compact, but needs D + D* ≻ 0.
"""

import warnings
from collections.abc import Callable

import numpy as np

from ..core.errors import Error, InputError
from ..core.factors import Factored
from ..core.linalg import Matrix, adjoint, hermitian_part
from ..projection.surrogate import Surrogate
from ..projection.sweep import UNDAMPED, Band, axis, gains, judged_frequencies
from .families import Balanced, Family, one_sided
from .measure import Evidence

#: A negative part of G + G* below this fraction of the peak gain is a rounding error.
ROUNDING = 1e-11
#: D + D* serves the Riccati equations if it is no smaller than this fraction of the peak gain.
REGULAR = 1e-7


def _least_real_parts(values: Matrix) -> np.ndarray:
    return np.linalg.eigvalsh(values + values.conj().transpose(0, 2, 1))[:, 0] / 2


def _weakest(model: Surrogate, band: Band | None) -> tuple[float, float, float]:
    """Return the frequency at which (G + G*)/2 has its least eigenvalue, that value, and the peak gain."""
    grid = judged_frequencies([model.sweep], band)
    values = model.sweep(axis(grid, None))
    least = _least_real_parts(values)
    return float(grid[least.argmin()]), float(least.min()), float(gains(values).max())


def stores_its_norm(surrogate: Surrogate) -> bool:
    """Whether the KYP inequality holds with the identity, up to rounding."""
    A, B, C, D, _ = surrogate.model
    # Each state and the ports are scaled by their own losses, or by what rounding adds to those.
    rates = np.abs(A).max(axis=1, initial=0) + 1e-300
    gain = np.abs(D).max(initial=0) + (np.abs(B) ** 2 / rates[:, None]).sum() + 1e-300
    scale = 1 / np.sqrt(np.r_[rates, np.full(len(D), gain)])
    losses = hermitian_part(np.block([[A, B], [-C, -D]])) * np.outer(scale, scale)
    return bool(np.linalg.eigvalsh(losses)[-1] <= 1e-8)


def _refuse(where: str) -> InputError:
    return InputError(
        f'The model is not passive, so preserve="passivity" has nothing to keep: {where}. Each output must '
        "be the flow or effort that belongs to its input, with the sign for which their product is the power "
        "supplied."
    )


def require_passive(
    surrogate: Surrogate,
    polynomial: list[Matrix],
    evaluate: Callable[[np.ndarray, bool], Evidence],
    error: float,
) -> None:
    """Refuse a model that its surrogate of this `error` shows not to be passive, if the full one agrees."""
    frequency, least, peak = _weakest(surrogate, None)
    if least < -ROUNDING * peak - error:
        least = _least_real_parts(evaluate(np.array([frequency]), False).values)[0]
        if least < -100 * ROUNDING * peak:
            raise _refuse(
                f"at ω = {frequency:.6g} rad/s the Hermitian part of G has the eigenvalue {least:.3g}"
            )
    if len(polynomial) > 2:
        raise _refuse(f"G grows like s^{len(polynomial) - 1}, and so fails at all high frequencies")
    for M in polynomial[1:]:
        size = np.abs(M).max()
        is_hermitian = np.abs(M - adjoint(M)).max() <= 1e-8 * size
        if not is_hermitian or np.linalg.eigvalsh(hermitian_part(M))[0] < -1e-8 * size:
            raise _refuse(
                f"G grows like s M₁ beyond ω = {peak / size:.3g} rad/s, and M₁ is not Hermitian semidefinite"
            )


def _positive_real(surrogate: Surrogate, padding: float) -> Family | None:
    """Balance the two extremal solutions of the KYP inequality, with `padding` added to D."""
    from ..dense import care

    surrogate = surrogate.changed(D=surrogate.model.D + padding * np.eye(len(surrogate.model.D)))
    if padding:
        surrogate = surrogate.noting(f"{padding:.1e} was added to the diagonal of D")
    A, B, C, D, _ = surrogate.model
    factors = []
    try:
        with warnings.catch_warnings(action="ignore"):
            for F, G, H in ((adjoint(A), adjoint(C), B), (A, B, adjoint(C))):
                X = Factored.graded(care(F, np.zeros_like(F), B=G, R=-D - adjoint(D), S=-H).X)
                factors.append(X[X.signs > 0].Z)
    except Error:
        return None
    V, W, _ = Balanced.of(*factors)
    return Family(lambda order: surrogate.projected(V[:, :order], W[:, :order]), 0, V.shape[1])


def _verified(family: Family) -> Family:
    def member(order: int) -> Surrogate | None:
        model = family.member(order)
        if model is None:
            return None
        _, least, peak = _weakest(model, None)
        rates = model.sweep.rates
        return model if least >= -ROUNDING * peak and (rates.real <= UNDAMPED * np.abs(rates)).all() else None

    return family._replace(member=member)


def passive_families(
    surrogate: Surrogate, balanced: Balanced, band: Band | None, match_dc: bool, spare: float
) -> list[Family]:
    """The families that apply. If none does as it is, up to `spare` is added to D, as a series resistor."""
    families = one_sided(surrogate, balanced, match_dc) if stores_its_norm(surrogate) else []
    D = surrogate.model.D
    peak = _weakest(surrogate, band)[2]
    is_regular = np.linalg.eigvalsh(hermitian_part(D))[0] > REGULAR * peak
    if not match_dc and (not families or (is_regular and band is None)):
        families[:0] = filter(None, [_positive_real(surrogate, 0.0 if is_regular else spare)])
    if not families:
        cause = (
            "match_dc needs that form" if match_dc else "its positive-real Riccati equations have no solution"
        )
        raise InputError(
            "No passive reduced model was found: the model is not in the form E ⪰ 0, A + A* ⪯ 0, C = B*, and "
            f"{cause}."
        )
    return [_verified(family) for family in families]
