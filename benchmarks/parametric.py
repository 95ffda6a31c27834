"""Time a parametric reduction beside a plain one, and a transient beside pyMOR's time stepping.

    python benchmarks/parametric.py                  the gallery's chip package, and the bridge
    python benchmarks/parametric.py --package FILE   a package with K, E, B and the films H1, H2, H3 instead
    python benchmarks/parametric.py --size 6         a quick trial

The bridge is public data, in the folder that LOWRANK_RICCATI_DATA names.
"""

import argparse
import json
import sys

import catalogue
import numpy as np
from harness import apart, peak_mebibytes, row, table, timed

import lowrank_riccati as lr

TOL = 1e-3
FILMS = {"top": (1, 1e4), "bottom": (1, 1e4), "sides": (1, 1e4)}
USUAL = {"top": 1000, "bottom": 50, "sides": 10}
#: The bridge's response to a sudden load is wanted at so many times, up to this one.
OUTPUT_TIMES, END = 401, 20.0
PYMOR_STEPS = (400, 1600, 6400)


def package(source):
    if isinstance(source, int):
        return lr.gallery.parametric_chip_package(source)
    return lr.io.load_parametric_system(source, FILMS, ["A = -K - top*H1 - bottom*H2 - sides*H3", "C = B'"])


def reduce_package(source, is_parametric):
    """One reduction, after a smaller one has loaded the compiled kernels."""
    warm_up = lr.gallery.parametric_chip_package(7)
    model = package(source)
    if not is_parametric:
        lr.balanced_truncation(warm_up.at(**USUAL), tol=TOL)
        reduction, seconds = timed(lr.balanced_truncation, model.at(**USUAL), tol=TOL)
        return {"n": model.n, "order": reduction.order, "seconds": seconds, "memory": peak_mebibytes()}
    lr.parametric_reduction(warm_up, tol=TOL)
    reduction, seconds = timed(lr.parametric_reduction, model, tol=TOL)
    times = np.geomspace(1e-4, 1e3, 200)
    uses = [
        timed(lambda top=top: lr.step_response(reduction.system.at(top=top, bottom=5, sides=200), times))[1]
        for top in np.geomspace(1, 1e4, 9)
    ]
    record = {"order": reduction.order, "seconds": seconds, "memory": peak_mebibytes()}
    return record | {"error": reduction.measured_error, "use": float(np.median(uses))}


def compare_reductions(source):
    plain, parametric = (apart(__file__, [source, is_parametric]) for is_parametric in (False, True))
    title = f"The package of {plain['n']:,} states, to {TOL:g}"
    table(title, "job", "order", "seconds", "peak MiB", "measured error", "ratio of times")
    row("one plain reduction", plain["order"], plain["seconds"], plain["memory"], "", "")
    ratio = f"{parametric['seconds'] / plain['seconds']:.1f} plain reductions"
    figures = (parametric[name] for name in ("order", "seconds", "memory", "error"))
    row("three film coefficients in [1, 1e4]", *figures, ratio)
    ratio = f"1/{parametric['seconds'] / parametric['use']:.0f} of that"
    row("`at` and a step response at 200 times", "", parametric["use"], "", "", ratio)


def pymor_transient(system, steps):
    """The implicit midpoint rule, which is pyMOR's best for oscillations, with one factorization."""
    from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
    from pymor.models.iosys import LTIModel

    model = LTIModel.from_matrices(
        system.A.tocsc(),
        system.B,
        system.C,
        E=system.E.tocsc(),
        T=END,
        time_stepper=ImplicitMidpointTimeStepper(steps),
        num_values=OUTPUT_TIMES,
    )
    return model.output(input=np.array([1.0, 0.0])).T


def compare_transients(counts):
    """The reference is our own at 1e-9. That pyMOR's error falls with its step confirms it."""
    from pymor.core.logger import set_log_levels

    set_log_levels({"pymor": "ERROR"})
    bridge = catalogue.bridge()
    times = np.linspace(0, END, OUTPUT_TIMES)
    load = np.tile([1.0, 0.0], (OUTPUT_TIMES, 1))
    reference = lr.simulate(bridge, times, load, tol=1e-9)

    def error(outputs):
        return float((np.abs(outputs - reference).max(axis=0) / np.abs(reference).max(axis=0)).max())

    title = f"The bridge of {bridge.n:,} states, for {END:g} s after a sudden load"
    table(title, "pyMOR's steps", "its error", "its seconds", "our error", "our seconds", "times as fast")
    for steps in counts:
        theirs, their_seconds = timed(pymor_transient, bridge, steps)
        ours, our_seconds = timed(lr.simulate, bridge, times, load, tol=error(theirs))
        row(steps, error(theirs), their_seconds, error(ours), our_seconds, their_seconds / our_seconds)
    ours, our_seconds = timed(lr.simulate, bridge, times, load)
    row("none: our default tol", "", "", error(ours), our_seconds, "")


if __name__ == "__main__":
    if sys.argv[1:2] and sys.argv[1].startswith("["):
        print(json.dumps(reduce_package(*json.loads(sys.argv[1]))))
        sys.exit()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--package", help="a MAT file to reduce instead of the gallery's package")
    parser.add_argument("--size", type=int, default=18, help="that of the gallery's package")
    parser.add_argument("--only", choices=("package", "bridge"))
    arguments = parser.parse_args()
    if arguments.only != "bridge":
        compare_reductions(arguments.package or arguments.size)
    if arguments.only != "package":
        compare_transients(PYMOR_STEPS)
