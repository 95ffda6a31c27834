"""Recognize Rayleigh damping, D = α M + β K, also where a few dashpots are added to it."""

from typing import NamedTuple

import numpy as np

from ..core.linalg import EPS, Sparse, Vector, hermitian_part

#: A row of D is proportional up to this relative error in its product with a random vector.
PROPORTIONAL = 1e-13
#: The most unknowns at which dashpots may act. Each adds a column to every solve.
MOST_DASHPOTS = 12


class Rayleigh(NamedTuple):
    """D is α M + β K, but in the rows and columns of the `dashpots`."""

    alpha: float
    beta: float
    dashpots: Vector

    def least_ratio(self, low: float, high: float) -> float:
        """The least ratio of damping that α and β give a mode between two frequencies."""
        weakest = np.clip(np.sqrt(self.alpha / self.beta) if self.beta else np.inf, low, high)
        return float(self.alpha / weakest + self.beta * weakest) / 2


def is_passive(rayleigh: Rayleigh, M: Sparse, D: Sparse, K: Sparse) -> bool:
    """Whether α, β and the dashpots all take energy out."""
    alpha, beta, places = rayleigh
    whole, mass, stiffness = (matrix[places][:, places].toarray() for matrix in (D, M, K))
    dashpots = hermitian_part(whole - alpha * mass - beta * stiffness)
    rounding = PROPORTIONAL * np.abs(whole).max(initial=0)
    return bool(min(alpha, beta) >= 0 and np.linalg.eigvalsh(dashpots).min(initial=0) >= -rounding)


def rayleigh_form(M: Sparse, D: Sparse, K: Sparse) -> Rayleigh | None:
    """Fit α and β on a random vector, leaving out the rows that fit worst."""
    n = M.shape[0]
    most = min(MOST_DASHPOTS, n // 4)
    damped_rows = np.flatnonzero(np.diff(D.indptr))
    if len(damped_rows) <= most:
        return Rayleigh(0.0, 0.0, np.union1d(damped_rows, D.indices))
    root = np.sqrt(np.abs(K.diagonal()))
    root = np.where(root > 0, root, root.max())
    x = np.random.default_rng(0).standard_normal(n) / root
    images = np.column_stack([term @ x / root for term in (M, K, D)])
    terms = abs(D) @ np.abs(x) / root
    trusted = np.arange(n)
    for _ in range(4):
        sizes = np.maximum(np.linalg.norm(images[trusted], axis=0), 1e-300)
        fit = np.linalg.lstsq(images[trusted, :2] / sizes[:2], images[trusted, 2])[0].real / sizes[:2]
        misfit = np.abs(images[:, :2] @ fit - images[:, 2])
        outliers = np.flatnonzero(misfit > PROPORTIONAL * np.maximum(terms, np.median(terms)))
        if len(outliers) <= most:
            # A coefficient that only fits rounding errors is zero.
            alpha, beta = np.where(np.abs(fit) * sizes[:2] > 4 * EPS * sizes[2], fit, 0)
            return Rayleigh(float(alpha), float(beta), outliers)
        trusted = np.argsort(misfit)[: n - most]
    return None
