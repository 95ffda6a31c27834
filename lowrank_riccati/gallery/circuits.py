"""Circuits, by modified nodal analysis and in SI units."""

import numpy as np
import scipy.sparse as sp

from ..core.checks import positive_number, whole_number
from ..core.errors import InputError
from ..systems.system import System


def rlc_ladder(
    size: int = 100,
    ports: int = 2,
    resistance: float = 25.0,
    inductance: float = 2.5e-9,
    capacitance: float = 1e-12,
    skin: float = 250.0,
    load: float = 50.0,
) -> System:
    """A lossy transmission line of RLC sections: passive, with a singular E, in SI units.

    Parameters
    ----------
    size
        The number of sections.
    ports
        Currents enter at this many evenly spaced taps, the first at one end and the last at the other. The
        outputs are the voltages there.
    resistance, inductance, capacitance
        Those of the whole line: the first two in series, and the third to ground.
    skin
        The whole resistance across the inductance, by which the loss grows with the frequency. The larger it
        is, the more modes ring, and the higher the rank.
    load
        The resistance from each tap to ground.

    Returns
    -------
    System
        With E = Eᵀ ⪰ 0, A + Aᵀ ⪯ 0 and C = Bᵀ. The 3 `size` + 1 states are the voltages at the ends of the
        sections; those between each resistor and its inductor, which have no capacitor and make E singular;
        and the currents of the inductors.

    Raises
    ------
    InputError
        Unless all arguments are positive and `ports` is at most `size` + 1.

    Examples
    --------
    >>> line = rlc_ladder(10, ports=1)
    >>> line, round(float(line.transfer_function(0).real[0, 0]), 9)
    (System(n=31, m=1, p=1), 50.0)
    """
    size, ports = whole_number("size", size), whole_number("ports", ports)
    if ports > size + 1:
        raise InputError(f"ports must be at most {size + 1}, the number of taps of {size} sections.")
    R = positive_number("resistance", resistance) / size
    R_skin = positive_number("skin", skin) / size
    L = positive_number("inductance", inductance) / size
    C = np.full(size + 1, positive_number("capacitance", capacitance) / size)
    C[[0, -1]] /= 2  # Each section has half of its capacitance at either end.
    taps = np.arange(ports) * size // max(ports - 1, 1)

    nodes = 2 * size + 1
    near, far, middle = (sp.eye_array(nodes, size, k=-first) for first in (0, 1, size + 1))
    resistors, inductors = near - middle, middle - far
    loads = sp.coo_array((np.full(ports, 1 / positive_number("load", load)), (taps, taps)), (nodes, nodes))
    G = resistors @ resistors.T / R + inductors @ inductors.T / R_skin + loads
    A = sp.block_array([[-G, -inductors], [inductors.T, None]])
    E = sp.diags_array(np.r_[C, np.zeros(size), np.full(size, L)])
    B = np.zeros((nodes + size, ports))
    B[taps, np.arange(ports)] = 1
    input_names, output_names = ([f"{quantity}(n{tap})" for tap in taps] for quantity in "IV")
    return System(A, B, B.T, E=E, input_names=input_names, output_names=output_names)
