"""Units for the inputs and outputs in which every port has a like gain, whatever units the user chose."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.linalg import Matrix, Vector
from ..projection.sweep import axis, gains, judged_frequencies
from ..solvers.options import Options
from ..systems.system import System
from .attempts import Attempt
from .plan import planned
from .request import Request
from .result import Reduction

#: The accuracy of the surrogate that shows the channels' peak gains.
ROUGH = 1e-3
#: The sweeps of the equilibration. Each halves the logarithm of what is left of the imbalance.
SWEEPS = 30


class PortScaling(NamedTuple):
    """The scaled model is diag(outputs) G diag(inputs)."""

    outputs: Vector
    inputs: Vector

    def of(self, values: Matrix) -> Matrix:
        """Scale a value of the transfer function, or a stack of them."""
        return self.outputs[:, None] * values * self.inputs

    @property
    def inverse(self) -> "PortScaling":
        """The scaling that undoes this one."""
        return PortScaling(1 / self.outputs, 1 / self.inputs)

    def applied(self, system: System) -> System:
        """The scaled model."""
        return System(
            system.A,
            system.B * self.inputs,
            self.outputs[:, None] * system.C,
            self.of(system.D),
            system.E,
            system.dt,
            input_names=system.input_names,
            output_names=system.output_names,
        )

    def undone(self, reduction: Reduction, attempt: Attempt) -> Reduction:
        """Take a reduction of the scaled model, and its errors, back to the user's units."""
        back = self.inverse
        reduction.system = back.applied(reduction.system)
        if reduction._reference is not None:
            reduction._reference = back.applied(reduction._reference)
        if reduction.error_bound is not None:
            reduction.error_bound *= float(back.outputs.max(initial=1e-300) * back.inputs.max(initial=1e-300))
        assert attempt.gaps is not None
        reduction.measured_error = float(gains(back.of(attempt.gaps)).max(initial=0))
        reduction.stats.reason += "; the ports were scaled to like gains"
        return reduction


def _reciprocal(sizes: Vector) -> Vector:
    return 1 / np.where(sizes > 0, sizes, 1)


def _peak_gains(system: System, request: Request, options: Options) -> Matrix:
    """Each channel's, from a rough surrogate and from the full model, which shows the smallest too."""
    with planned(system, request, options, None) as plan:
        surrogate = plan.approximate(ROUGH)
        grid = judged_frequencies([surrogate.sweep], request.band)
        heights = np.abs(surrogate.sweep(axis(grid, system.dt)))
        highest = grid[[gains(heights).argmax()]]
        evidence = plan.route.evaluate(highest, off_axis=request.band is None)
    return np.concatenate([heights, np.abs(evidence.values)]).max(axis=0)


def port_scaling(system: System, request: Request, options: Options) -> PortScaling:
    """Make the largest peak gain in each row and each column one (Ruiz, 2001).

    That has many solutions, so it begins from unit columns of B and rows of C, which no port's unit changes.
    A passive model stays passive only if each input and its output are scaled alike.
    """
    outputs = _reciprocal(np.linalg.norm(system.C, axis=1))
    inputs = _reciprocal(np.linalg.norm(system.B, axis=0))
    if request.preserve == "passivity":
        outputs = inputs = np.sqrt(outputs * inputs)
    start = PortScaling(outputs, inputs)
    # With an order, the plan returns a surrogate even for a model without low rank.
    rough = replace(request, tol=ROUGH, order=None) if request.order is None else request
    peaks = start.inverse.of(_peak_gains(start.applied(system), rough, options))
    for _ in range(SWEEPS):
        scaled = PortScaling(outputs, inputs).of(peaks)
        outputs = outputs * np.sqrt(_reciprocal(scaled.max(axis=1, initial=0)))
        inputs = inputs * np.sqrt(_reciprocal(scaled.max(axis=0, initial=0)))
        if request.preserve == "passivity":
            outputs = inputs = np.sqrt(outputs * inputs)
    return PortScaling(outputs, inputs)
