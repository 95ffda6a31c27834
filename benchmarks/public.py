"""Order, error, outcome and time of reductions of the public and the small hard models. Prints Markdown.

python benchmarks/public.py [COMMIT] [--model TEXT …] [--limit SECONDS]

With a commit of this project, its results stand beside this tree's. The error is the largest that sparse LU
of the full model finds at a few frequencies, over what `tol` is relative to. Times are CPU seconds.
"""

import argparse
import json
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import catalogue
import numpy as np
import scipy.sparse as sp
from catalogue import public, public_path
from harness import apart, geometric_mean, row, table
from scipy.io import loadmat
from scipy.linalg import eigvals
from scipy.sparse.linalg import splu

import lowrank_riccati as lr

HERE = Path(__file__).resolve().parent.parent
#: The frequencies at which the error is measured: on a grid, and at the reduced model's sharpest resonances.
GRID, RESONANCES = 6, 3


def load(name, **keywords):
    return lr.load_system(public_path(name), **keywords)


def circuit(name):
    file = loadmat(public_path(f"slicot/{name}.mat"))
    return lr.System(file["A"], file["B"], file.get("C", file["B"].T), E=file["E"])


def power_system():
    model = load("../field/bips07_3078.mat")
    return lr.System(model.A - 0.08 * model.E, model.B, model.C, E=model.E)


def acoustic_room():
    file = loadmat(public_path("../field/utrecht1331.mat"))
    M, K = (file[name].astype(float) for name in "MK")
    return lr.System.second_order(M, file["D"], K, np.eye(1331, 1), Cp=np.eye(1, 1331, 1330))


def solid_of_two_materials():
    M, D, K, B, Cp, _ = lr.gallery.elastic_solid(3).to_second_order()
    scale = sp.diags_array(1.0 + (np.arange(len(B)) > len(B) / 2))
    return lr.System.second_order(M, D + scale @ M @ scale * 50, K, B, Cp=Cp)


def case(name):
    return partial(load, f"../cases/{name}.mat")


def slicot(name, **keywords):
    return partial(load, f"slicot/{name}.mat", **keywords)


def gallery(name, *arguments, **keywords):
    return lambda: getattr(lr.gallery, name)(*arguments, **keywords)


SMALL = [
    "stiff_source", "penalty_edge", "heat_units", "two_units", "pade_19", "fin", "slow_mode",
    "hidden_unstable", "balanced_bridge", "steel_beam", "mems_beam", "tiny_mass", "butterworth_16",
    "slow_plant", "idle_integrator", "cross_coupled_rotor", "wall_units", "sharp_mode",
]  # fmt: skip
CLOCK_TREE = partial(load, "circuits/clock_tree.sp", inputs=["v_clk_src"], outputs=["V(pt16)"])
BUS = partial(load, "circuits/bus8bit8seg.sp", inputs=["Iin1"], outputs=["V(TDn1a9)", "V(TDn2a9)"])
ROTOR = partial(load, "structures/rotor_ansys", random_inputs=1, rayleigh=catalogue.rayleigh(0.02, 600, 6e3))

#: For each name, the function that makes the model, and the arguments of `balanced_truncation`.
JOBS = {
    **{name: (case(name), {}) for name in SMALL},
    "crystal_band": (case("crystal_band"), {"band": (0, 3e8), "tol": 1e-3}),
    "crystal_axis": (case("crystal_axis"), {"tol": 1e-3}),
    "parasitic_oscillator": (case("parasitic_oscillator"), {"band": (0, 5e8)}),
    "squealing_pad": (case("squealing_pad"), {"band": (0, 620), "keep_unstable": True}),
    "cavity": (case("cavity"), {"band": (4, 9), "keep_unstable": True}),
    **{
        name: (slicot(name), {})
        for name in ("build", "CDplayer", "iss", "heat-cont", "pde", "random", "tline")
    },
    "Orr-Som": (slicot("Orr-Som", B=np.eye(100), C=np.eye(100)), {"order": 20}),
    "heat-disc": (slicot("heat-disc", dt=1.0), {}),
    "MNA_1": (partial(circuit, "MNA_1"), {}),
    "MNA_1, passive": (partial(circuit, "MNA_1"), {"preserve": "passivity", "band": (0, 1e11)}),
    "MNA_5, band": (partial(circuit, "MNA_5"), {"band": (0, 0.3)}),
    "peec, band": (partial(circuit, "peec"), {"band": (0, 10)}),
    "clock tree": (CLOCK_TREE, {}),
    "clock tree, band": (CLOCK_TREE, {"band": (0, 6e10)}),
    "bus, band": (BUS, {"band": (0, 6e10)}),
    "rail 5,177": (partial(public, "rail/rail_5177.mat"), {}),
    "rail 20,209": (partial(public, "rail/rail_20209.mat"), {}),
    "filter2D": (partial(public, "filter2D"), {}),
    "t2dal": (partial(public, "t2dal.mat"), {}),
    "bips98_606": (partial(public, "bips98_606.mat"), {"order": 60}),
    "bips07_3078": (power_system, {"order": 60}),
    "iss12a": (partial(load, "../field/iss12a.mat"), {"order": 100}),
    "utrecht1331, band": (acoustic_room, {"band": (0, 900), "keep_unstable": True}),
    "Navier–Stokes": (partial(public, "navier_stokes_re500.mat"), {"tol": 1e-3, "keep_unstable": True}),
    "triple chain": (partial(load, "triple_chain", B=np.ones(301), C=np.ones(301)), {}),
    "bridge": (catalogue.bridge, {}),
    "sandwich beam": (catalogue.sandwich_beam, {}),
    "shaft": (catalogue.shaft, {}),
    "free rotor": (ROTOR, {"keep_unstable": True}),
    "g6000, band": (partial(public, "structures/g6000.mat"), {"band": (0, 10)}),
    "convection 100²": (gallery("convection_diffusion", 100, 2, 3), {}),
    "convection 100², band": (gallery("convection_diffusion", 100, 2, 3), {"band": (0, 300)}),
    "solid": (gallery("elastic_solid", 2), {"tol": 1e-3}),
    "solid of two materials": (solid_of_two_materials, {"band": (0, 3e4)}),
    "free solid, band": (
        gallery("elastic_solid", 3, clamped=False),
        {"band": (0, 3e4), "keep_unstable": True},
    ),
    "chain, band": (gallery("mass_spring_damper", 60, 2, damping=1e-5), {"band": (0, 0.5)}),
    "chain without low rank": (gallery("mass_spring_damper", 60, 2, damping=1e-5), {}),
}


class TooSlow(BaseException):
    """The limit on one reduction's time has passed."""


def stop(*arguments):
    raise TooSlow


def frequencies(reduction):
    reduced = reduction.system
    poles = eigvals(reduced.A, reduced.E) if reduced.n else np.array([-1.0])
    poles = poles[np.isfinite(poles) & (poles != 0)]
    rates = poles if reduced.dt is None else np.log(poles + 0j) / reduced.dt
    rates = rates[rates.real < -1e-9 * np.median(np.abs(rates))]
    low, high = reduction.band or (0, np.abs(rates).max(initial=1))
    sharpest = rates[np.argsort(np.abs(rates.real / rates))].imag
    peaks = sharpest[(low < sharpest) & (sharpest < high)][:RESONANCES]
    return np.r_[np.geomspace(low or np.abs(rates).min(initial=high / 10) / 2, high, GRID), peaks]


def true_error(system, reduction):
    omega = frequencies(reduction)
    points = 1j * omega if system.dt is None else np.exp(1j * omega * system.dt)
    A, E = sp.csc_array(system.A), sp.csc_array(sp.eye_array(system.n) if system.E is None else system.E)
    G = np.array([system.C @ splu(s * E - A).solve(system.B + 0j) + system.D for s in points])
    error = np.linalg.norm(G - reduction.system.transfer_function(points), 2, axis=(1, 2)).max()
    return error / (np.linalg.norm(G, 2, axis=(1, 2)).max() if reduction.band else reduction.hsv[0])


def run(name, limit):
    make, keywords = JOBS[name]
    with warnings.catch_warnings(action="ignore"):
        system = make()
    reduction, start = None, time.process_time()
    signal.setitimer(signal.ITIMER_PROF, limit)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            reduction = lr.balanced_truncation(system, **keywords)
        outcome = reduction.stats.method + (", warns" if caught else "")
    except (lr.Error, TooSlow) as error:
        outcome = type(error).__name__
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    record = {"outcome": outcome, "seconds": time.process_time() - start, "order": "", "error": ""}
    if reduction is None:
        return record
    with warnings.catch_warnings(action="ignore"):
        return record | {"order": reduction.order, "error": float(true_error(system, reduction))}


def run_all(names, limit):
    signal.signal(signal.SIGPROF, stop)
    # Other reductions first, so that no model is charged for imports and compilation.
    for model in (lr.gallery.heat(101), lr.gallery.convection_diffusion(101)):
        lr.balanced_truncation(model, tol=1e-2)
        model.transfer_function(10j)
    return {name: run(name, limit) for name in names}


def records_of(commit, names, limit):
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", commit, "lowrank_riccati"]
        archive = subprocess.run(command, cwd=HERE, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        return apart(__file__, [names, limit], tree=folder)


def show(own, other):
    fields = ["outcome", "order", "error", "seconds"]
    table("Reductions", "model", *fields, *([f"the other's {field}" for field in fields] if other else []))
    for name, record in own.items():
        row(name, *(each[field] for each in (record, other.get(name)) if each for field in fields))
    both = [name for name in own if name in other and "" not in (own[name]["order"], other[name]["order"])]
    if both:
        ratios = [own[name]["seconds"] / other[name]["seconds"] for name in both]
        print(f"\nRatio of times where both reduce: geometric mean {geometric_mean(ratios):.2f}.")


if __name__ == "__main__" and sys.argv[-1].startswith("["):
    print(json.dumps(run_all(*json.loads(sys.argv[-1]))))
elif __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit", nargs="?")
    parser.add_argument(
        "--model", nargs="+", default=[""], help="only the models whose name holds such a text"
    )
    parser.add_argument(
        "--limit", type=float, default=40, help="the CPU seconds after which a model is given up"
    )
    given = parser.parse_args()
    chosen = [name for name in JOBS if any(text in name for text in given.model)]
    show(
        apart(__file__, [chosen, given.limit], tree=HERE),
        records_of(given.commit, chosen, given.limit) if given.commit else {},
    )
