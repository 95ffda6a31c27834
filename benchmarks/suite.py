"""The speed suite beside pyMOR, at 1e-10, with compression and verification included. Prints Markdown.

python benchmarks/suite.py [--unseen] [--equation lyapunov|riccati] [--model TEXT] [--brief]
"""

import argparse
import importlib.util
import subprocess
import sys
import time

from catalogue import SUITE, UNSEEN
from harness import geometric_mean, measure, row, table

PHASES = [
    "setup",
    "ordering",
    "factorization",
    "solves",
    "shifts",
    "iteration",
    "stability",
    "compression",
    "verification",
]


#: Seconds that a peer's process may take besides its solve: to start, warm up and form the residual.
START = 6


def faster_peer(recipe, equation):
    """pyMOR on UMFPACK, if scikit-umfpack is installed, and on SuperLU. The loser may be cut short."""
    if importlib.util.find_spec("scikits") is None or importlib.util.find_spec("scikits.umfpack") is None:
        return measure(recipe, equation, "pymor") | {"solver": "SuperLU"}
    first = measure(recipe, equation, "pymor") | {"solver": "UMFPACK"}
    second = measure(recipe, equation, "pymor", limit=max(first["seconds"], 8) + START, umfpack=False)
    return first if second is None or first["seconds"] < second["seconds"] else second | {"solver": "SuperLU"}


def runs_of(recipe, equation, brief):
    """All runs of one problem follow each other, so that a drift in the machine's speed meets them alike."""
    runs = {"own": measure(recipe, equation), "peer": faster_peer(recipe, equation)}
    if not brief:
        runs["floor"] = measure(recipe, equation, "floor", rank=runs["own"]["rank"])
        runs["lean"] = measure(recipe, equation, memory=runs["floor"]["bytes"])
        if importlib.util.find_spec("sksparse"):
            runs["cholmod"] = measure(recipe, equation, cholmod=True)
        if equation == "riccati":
            runs["newton"] = measure(recipe, equation, method="newton_adi")
    return runs


def speed_up(runs, name):
    return runs["peer"]["seconds"] / runs[name]["seconds"] if name in runs else "–"


def compare(problems, brief):
    columns = "seconds", "pyMOR's", "speed-up", "MiB", "pyMOR's", "rank", "pyMOR's", "residual", "pyMOR's"
    table("Defaults, wheels alone", "model", "equation", *columns, "back end", "pyMOR's", "factorizations")
    results = {}
    for key, recipe in problems.items():
        runs = results[key] = runs_of(recipe, key[1], brief)
        own, peer = runs["own"], runs["peer"]
        times = own["seconds"], peer["seconds"], speed_up(runs, "own")
        sizes = own["peak"], peer["peak"], own["rank"], peer["rank"]
        residuals = f"{own['residual']:.0e}", f"{peer['residual']:.0e}"
        row(*key, *times, *sizes, *residuals, own["backend"], peer["solver"], own["factorizations"])
    ratios = {key: speed_up(runs, "own") for key, runs in results.items()}
    print(
        f"\nGeometric mean {geometric_mean(ratios.values()):.1f}, least {min(ratios.values()):.1f}.", end=""
    )
    for kind in dict.fromkeys(equation for _, equation in ratios):
        print(f" {kind}: {geometric_mean(r for (_, e), r in ratios.items() if e == kind):.1f}.", end="")
    print()
    return results


def variants(results):
    columns = "with CHOLMOD", "`memory` of one factorization", "its MiB", "`newton_adi`"
    table("Speed-up over pyMOR with other settings", "model", "equation", *columns)
    for key, runs in results.items():
        cholmod = (
            f"{speed_up(runs, 'cholmod'):.3g} ({runs['cholmod']['backend']})" if "cholmod" in runs else "–"
        )
        row(*key, cholmod, speed_up(runs, "lean"), runs["lean"]["peak"], speed_up(runs, "newton"))
    if with_cholmod := [speed_up(runs, "cholmod") for runs in results.values() if "cholmod" in runs]:
        print(f"\nGeometric mean with CHOLMOD installed: {geometric_mean(with_cholmod):.1f}.")


def phases(results):
    table("Percent of the time by phase", "model", "equation", *PHASES, "time / floor")
    for key, runs in results.items():
        own = runs["own"]
        shares = (round(100 * own["phases"].get(phase, 0) / own["seconds"]) for phase in PHASES)
        row(*key, *shares, own["seconds"] / runs["floor"]["seconds"])


def import_ratio():
    def seconds(module):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", f"import {module}"], check=True)
        return time.perf_counter() - start

    own, scipy = map(
        min,
        zip(*((seconds("lowrank_riccati"), seconds("scipy.sparse.linalg")) for _ in range(9)), strict=True),
    )
    print(
        f"\n`import lowrank_riccati` takes {own / scipy:.2f} times as long as `import scipy.sparse.linalg`."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--unseen", action="store_true", help="the models outside the speed suite")
    parser.add_argument("--equation", choices=["lyapunov", "riccati"])
    parser.add_argument("--model", default="", help="only the models whose name holds this text")
    parser.add_argument("--brief", action="store_true", help="the first table only")
    arguments = parser.parse_args()
    chosen = {
        (name, equation): recipe
        for name, recipe in (UNSEEN if arguments.unseen else SUITE).items()
        for equation in ([arguments.equation] if arguments.equation else ["lyapunov", "riccati"])
        if arguments.model in name
    }
    measured = compare(chosen, arguments.brief)
    if not arguments.brief:
        variants(measured)
        phases(measured)
        import_ratio()
