"""The parametric reduction: refine a surrogate, compress it, and check the result against the full model."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
from scipy.linalg import eigh

from ...core.errors import ConvergenceError, InputError, warn
from ...core.linalg import Matrix, Vector, adjoint, hermitian_part
from ...core.results import Stats
from ...solvers.journal import reporter
from ...solvers.options import LINEAR_METHODS, Options, SharedKeywords
from ...solvers.session import collective, session
from ...systems.box import Box
from ...systems.parametric import ParametricSystem, show_values
from ..balanced import balanced_truncation
from ..request import Request
from ..result import Reduction
from .affine import Affine
from .compression import Compression, Reduced
from .greedy import BATCH, Greedy, Landmarks, relative_error
from .preparation import Prepared, prepare
from .response import Response
from .space import ParametricSpace, Probe
from .stability import blaming, is_dissipative, require_stable_at, weakest_corners
from .surrogate import Miss, Sample, Surrogate, most_doubtful

#: The shares of `tol` that go to the surrogate and to its compression. The rest is for what samples miss.
SURROGATE_SHARE, COMPRESSION_SHARE = 0.1, 0.7
#: For a given order, the first surrogate's accuracy.
FOR_ORDER = 1e-3
#: The most surrogates for one reduction, and the finest accuracy that one is asked for.
ATTEMPTS, FINEST = 5, 1e-12
#: A plain reduction at the centre looks for resonances, down to this share of the peak gain at most.
FINEST_LANDMARKS = 1e-6
#: The most corners at which the full model is solved for the check. They are the worst ones.
CHECKED_CORNERS = 16


@dataclass(eq=False, repr=False)
class ParametricReduction(Reduction):
    """A `Reduction` of a `ParametricSystem`, with errors over the peak gain at the same parameters.

    Attributes
    ----------
    worst_parameters, worst_frequency
        Where `measured_error` was seen: the value of each parameter by name, and the angular frequency.
    is_dissipative
        Whether the reduced model is proved stable on the whole box. If not, it was found so by sampling.
    """

    system: ParametricSystem  # type: ignore[assignment]
    worst_parameters: dict[str, float] = field(default_factory=dict)
    worst_frequency: float = float("nan")
    is_dissipative: bool = False


class _Checked(NamedTuple):
    """A reduced model, the coordinates of its basis in the space, and its error where that was largest."""

    model: Affine
    coordinates: Matrix
    error: float
    values: Vector
    frequency: float
    channels: Matrix


def _telling_points(reduced: Reduced) -> list[tuple[Sample, float]]:
    """The worst frequency of the corners and of the worst other samples, and the surrogate's weak points."""
    corners: dict[bytes, Miss] = {}
    others = []
    for miss in reduced.misses:
        if np.isin(miss.sample.place, (0, 1)).all():
            corners.setdefault(miss.sample.place.tobytes(), miss)
        else:
            others.append(miss)
    worst = [*list(corners.values())[:CHECKED_CORNERS], *others[: BATCH // 2]]
    doubtful = most_doubtful([miss.sample for miss in reduced.misses], BATCH // 2)
    return [(miss.sample, miss.frequency) for miss in worst] + doubtful


def _check(space: ParametricSpace, surrogate: Surrogate, reduced: Reduced) -> tuple[_Checked, list[Probe]]:
    """Measure the reduced model against the full one."""
    chosen = _telling_points(reduced)
    points = [sample.point(frequency, space.model.dt) for sample, frequency in chosen]
    probes = [probe for k in range(0, len(points), BATCH) for probe in space.probe(points[k : k + BATCH])]
    errors = []
    for point, probe in zip(points, probes, strict=True):
        difference = probe.transfer - Response(reduced.model, point.values)(np.array([point.s]))[0]
        errors.append(float(np.linalg.norm(difference, 2)) / point.peak)
    sample, frequency = chosen[np.argmax(errors)]
    channels = np.max([miss.channels for miss in reduced.misses], axis=0)
    coordinates = surrogate.coordinates @ reduced.basis
    return _Checked(reduced.model, coordinates, max(errors), sample.values, frequency, channels), probes


def _least_stable(reduced: Reduced) -> Vector | None:
    """The parameters at which the surrogate grows fastest, if it does anywhere. The full model may too."""
    rates = {miss.sample: miss.sample.response.unstable_rate for miss in reduced.misses}
    growth = {sample: rate.real for sample, rate in rates.items() if rate is not None}
    return max(growth, key=growth.__getitem__).values if growth else None


def _best_model(
    greedy: Greedy, request: Request, generator: np.random.Generator, require_stable: Callable[[Vector], None]
) -> _Checked:
    """Go on to better surrogates while the full model disagrees."""
    space = greedy.space
    tol = None if request.tol is None else COMPRESSION_SHARE * request.tol
    size = None if request.order is None else request.order // space.model.degree
    accuracy = FOR_ORDER if request.tol is None else SURROGATE_SHARE * request.tol
    best = None
    for _ in range(ATTEMPTS):
        accuracy = max(accuracy, FINEST)
        greedy.refine(accuracy)
        with space.resources.phase("compression"):
            surrogate = Surrogate(space, request.band)
            reduced = Compression(surrogate, tol, size, generator).reduced()
        suspect = _least_stable(reduced)
        if suspect is not None:
            require_stable(suspect)
        if np.isinf(reduced.error):
            accuracy /= 10
            continue
        checked, probes = _check(space, surrogate, reduced)
        doubt = relative_error(probes)
        goal = request.tol or reduced.error / COMPRESSION_SHARE
        if reduced.error + doubt <= goal:
            return checked
        best = min(best or checked, checked, key=lambda each: each.error)
        if accuracy == FINEST:
            break
        accuracy = float(np.clip(SURROGATE_SHARE * goal, accuracy / 1000, accuracy / 2))
        greedy.learn(probes, accuracy)
    if best is None:
        where = show_values(space.box.names, reduced.misses[0].sample.values)
        raise ConvergenceError(
            f"No projection is stable at {where}. Either the model is not stable there, or it is far from "
            "dissipative: write it with E ≻ 0 and A + A* ⪯ 0."
        )
    return best


def _in_modes(model: Affine, centre: Vector) -> tuple[Affine, Matrix]:
    """Go over to the modes at the centre, slowest first, in which a definite mass is the identity there."""
    coordinates = np.eye(model.size)
    with suppress(np.linalg.LinAlgError):
        static, mass = (hermitian_part(model.coefficient(power, centre)) for power in (0, model.degree))
        coordinates = eigh(static, mass)[1]
        model = model.projected(coordinates)
        # An ill-conditioned mass has left errors, which a second pass removes.
        root = np.linalg.cholesky(hermitian_part(model.coefficient(model.degree, centre)))
        polish = adjoint(np.linalg.inv(root))
        return model.projected(polish), coordinates @ polish
    return model, coordinates


def _refuse_unfit(system: Any, request: Request, options: Options, model: Affine) -> None:
    if not isinstance(options.backend, str):
        raise InputError(
            "A backend of your own solves with one A and E, so it cannot serve a parametric system."
        )
    if request.order is not None and (not request.order or request.order % model.degree):
        rule = "positive" if model.degree == 1 else "positive and even, with two states for each position"
        raise InputError(f"order must be {rule}, not {request.order}.")
    if not any(term.any() for term in system.B if term is not None):
        raise InputError("B is zero, so no input reaches a state and there is nothing to reduce.")


def _landmarks(
    system: ParametricSystem, prepared: Prepared, request: Request, options: Options
) -> Landmarks | None:
    """A pencil with real poles has no resonances, and needs none."""
    if prepared.model.has_real_poles:
        return None
    box = Box(system.parameters)
    tol = SURROGATE_SHARE * max(request.tol or FOR_ORDER, FINEST_LANDMARKS)
    with blaming(box, box.centre):
        plain = balanced_truncation(
            system._at(box.centre),
            tol=tol,
            band=request.band,
            backend=options.backend,
            memory=options.memory,
            workers=options.workers,
        )
    return Landmarks(plain.system, request.band, prepared.is_transposed)


def _complain(result: ParametricReduction, request: Request) -> None:
    where = show_values(list(result.worst_parameters), list(result.worst_parameters.values()))
    if request.tol is not None and result.measured_error > request.tol:
        warn(
            f"The reduced model is off by {result.measured_error:.1e} of the peak gain at {where} and "
            f"{result.worst_frequency:.4g} rad/s, more than tol. Loosen tol, or narrow the ranges."
        )
    if request.order is not None and result.order < request.order:
        warn(f"The order is {result.order}, not {request.order}: more would add nothing, or be unstable.")


@collective
def parametric_reduction(
    system: ParametricSystem,
    order: int | None = None,
    tol: float | None = None,
    *,
    band: tuple[float, float] | None = None,
    **options: Unpack[SharedKeywords],
) -> ParametricReduction:
    """Reduce a system once for all values of its parameters, by Galerkin projection on one basis.

    The result is checked against the full model at the corners of the box, and at other parameters that did
    not help to build it. A dissipative model stays stable on the whole box; any other is checked by sampling.

    Parameters
    ----------
    system
        A `ParametricSystem` of first or second order, which must be stable on its whole box.
    order
        The number of states to keep. For a structure that is two for each position.
    tol
        Instead of `order`: the error over the peak gain at the same parameters, anywhere in their box. The
        default is 1e-4.
    band
        The angular frequencies (low, high) between which the model is to be accurate.
    **options
        Those of `lyapunov`, but for a backend of your own.

    Returns
    -------
    Reduction
        Its `system` is a small `ParametricSystem` of the same form. `measured_error` is relative like `tol`,
        and was seen at `worst_parameters` and `worst_frequency`. `is_dissipative` says whether stability
        is proved. There is no `error_bound`, and `hsv` is empty.

    Raises
    ------
    UnstableError
        It names the parameters at which the full model is not stable.
    ConvergenceError
        If no small model serves the whole box. A band or narrower ranges usually cure that.
    InputError
        For a system without parameters, or an improper one without a band.

    Examples
    --------
    >>> import numpy as np, lowrank_riccati as lr
    >>> plate = lr.gallery.heat(8)
    >>> cooled = ParametricSystem([plate.A, -np.eye(64)], plate.B, plate.C, parameters={"h": (1, 1e3)})
    >>> reduction = parametric_reduction(cooled, order=6)
    >>> reduction.system.at(h=50), reduction.is_dissipative
    (System(n=6, m=1, p=1), True)
    """
    if not isinstance(system, ParametricSystem):
        raise InputError(
            f"system must be a ParametricSystem, not {type(system).__name__}. Reduce a model without "
            "parameters by balanced_truncation."
        )
    request = Request.parse(order, tol, band, dt=system.dt)
    checked = Options.parse(options, LINEAR_METHODS)
    box = Box(system.parameters)
    generator = np.random.default_rng(0)
    whole = Affine.of(system)
    _refuse_unfit(system, request, checked, whole)
    prepared = prepare(whole, box.centre)
    model = prepared.model
    require_stable = partial(require_stable_at, system, band=request.band, options=checked)
    with session(model.terms[0].matrix, None, checked, min(system.m, system.p)) as operators:
        resources = operators.resources
        with resources.phase("stability"):
            for values in box.values(weakest_corners(model, box, generator)):
                require_stable(values)
            landmarks = _landmarks(system, prepared, request, checked)
        space = ParametricSpace(model, box, operators)
        greedy = Greedy(space, request.band, generator, reporter(checked), landmarks)
        greedy.begin()
        best = _best_model(greedy, request, generator, require_stable)
        reduced, modes = _in_modes(best.model, box.centre)
        V, W = prepared.bases(space.lift(best.coordinates @ modes))
        stats = Stats("parametric", space.factorizations.name, greedy.rounds, *resources.totals())
        stats.reason = f"the model has parameters, so one basis of {space.dimension} vectors was compressed"
    result = ParametricReduction(
        prepared.restored(reduced).as_system(system),
        np.zeros(0),
        None,
        V,
        W,
        measured_error=best.error,
        channel_errors=best.channels.T if prepared.is_transposed else best.channels,
        stats=stats,
        band=request.band,
        worst_parameters=dict(zip(box.names, best.values.tolist(), strict=True)),
        worst_frequency=best.frequency,
        is_dissipative=is_dissipative(reduced, box),
    )
    _complain(result, request)
    return result
