"""Textbook models that are no discretized diffusion."""

import numpy as np
import scipy.sparse as sp

from ..core.checks import positive_number, whole_number
from ..systems.system import System


def mass_spring_damper(size: int = 100, dim: int = 1, inputs: int = 1, damping: float = 0.5) -> System:
    """A chain or a net of masses. Springs join neighbours, and weaker ones tie each mass to the ground.

    Parameters
    ----------
    size
        The number of masses on each axis.
    dim
        The number of axes: 1 for a chain, 2 for a net.
    inputs
        The number of forces. They act on evenly spaced masses, whose positions are the outputs.
    damping
        The damping matrix is `damping`·(M + K)/2.

    Returns
    -------
    System
        In second-order form, with two states for each mass.

    Raises
    ------
    InputError
        If an argument is not positive, or a count not whole.

    Examples
    --------
    >>> mass_spring_damper(10, dim=2).to_second_order().M.shape
    (100, 100)
    """
    size, inputs = whole_number("size", size), whole_number("inputs", inputs)
    chain = springs = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    for _ in range(whole_number("dim", dim) - 1):
        springs = sp.kronsum(springs, chain)
    n = springs.shape[0]
    M = sp.diags_array(1 + np.arange(n) / n)
    K = 4 * springs + 0.01 * sp.eye_array(n)
    B = np.zeros((n, inputs))
    B[(2 * np.arange(inputs) + 1) * (n - 1) // (2 * inputs + 1), np.arange(inputs)] = 1
    return System.second_order(M, positive_number("damping", damping) * (M + K) / 2, K, B, Cp=B.T)


def penzl_fom(size: int = 1000) -> System:
    """Penzl's FOM: the poles −1 ± 100i, −1 ± 200i, −1 ± 400i and −1, −2, …, −size.

    Parameters
    ----------
    size
        The number of real poles.

    Returns
    -------
    System
        With `size` + 6 states, one input and one output.

    Raises
    ------
    InputError
        If `size` is not a positive whole number.

    Examples
    --------
    >>> penzl_fom()
    System(n=1006, m=1, p=1)
    """
    size = whole_number("size", size)
    resonances = [sp.csr_array([[-1.0, w], [-w, -1.0]]) for w in (100, 200, 400)]
    A = sp.block_diag([*resonances, sp.diags_array(-np.arange(1.0, size + 1))])
    B = np.r_[np.full(6, 10.0), np.ones(size)]
    return System(A, B, B)
