"""Time pyMOR's BTReductor on rail_20209, with its own solvers and with this toolkit's.

    LOWRANK_RICCATI_DATA=/path/to/data python benchmarks/pymor_plugin.py

Both runs solve to a residual of 1e-10, and differ only in the model's `matrix_equation_solvers`.
"""

import argparse
import os
import time
from pathlib import Path

import numpy as np
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor

import lowrank_riccati as lr

FREQUENCIES = np.geomspace(1e-7, 1e3, 200)
#: The two reduced transfer functions count as the same within this share of their peak.
AGREEMENT = 1e-6


def reduce(system, solvers, order):
    """Return the seconds, the error bound and the reduced frequency response of one run."""
    # A new model each time, because a model caches its Gramians.
    fom = LTIModel.from_matrices(
        system.A.tocsc(), system.B, system.C, E=system.E.tocsc(), matrix_equation_solvers=solvers
    )
    reductor = BTReductor(fom)
    start = time.perf_counter()
    rom = reductor.reduce(order)
    seconds = time.perf_counter() - start
    return seconds, reductor.error_bounds()[order - 1], rom.transfer_function.freq_resp(FREQUENCIES)


def peak(response):
    return np.linalg.svdvals(response).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", default="rail_20209", help="a MAT file in models/rail, without its suffix")
    parser.add_argument("--order", type=int, default=40)
    arguments = parser.parse_args()
    path = Path(os.environ.get("LOWRANK_RICCATI_DATA", ""), "models", "rail", f"{arguments.model}.mat")
    if not path.is_file():
        parser.error(f"{path} does not exist. Set LOWRANK_RICCATI_DATA to the folder of public data.")
    set_log_levels({"pymor": "ERROR"})
    system = lr.load_system(path)

    runs = {
        "pyMOR's own": reduce(system, None, arguments.order),
        "`pymor_solvers()`": reduce(system, lr.interop.pymor_solvers(), arguments.order),
    }
    (baseline, _, reference), (_, _, response) = runs.values()
    print(f"`BTReductor(fom).reduce({arguments.order})` on {arguments.model}:\n")
    print("| solvers | seconds | speed-up | error bound |\n|---|---:|---:|---:|")
    for name, (seconds, bound, _) in runs.items():
        print(f"| {name} | {seconds:.2f} | {baseline / seconds:.1f} | {bound:.4e} |")
    difference = peak(response - reference) / peak(reference)
    print(f"\nThe reduced transfer functions differ by {difference:.1e} of their peak.")
    if not difference <= AGREEMENT:
        raise SystemExit(f"That is more than {AGREEMENT:g}.")


if __name__ == "__main__":
    main()
