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


def compare(problems):
    columns = "seconds", "pyMOR's", "speed-up", "MiB", "pyMOR's", "rank", "pyMOR's", "residual", "pyMOR's"
    table("Defaults, wheels alone", "model", "equation", *columns, "back end", "factorizations")
    results = {}
    for (name, equation), recipe in problems.items():
        own, peer = results[name, equation] = measure(recipe, equation), measure(recipe, equation, "pymor")
        times = own["seconds"], peer["seconds"], peer["seconds"] / own["seconds"]
        sizes = own["peak"], peer["peak"], own["rank"], peer["rank"]
        row(
            name,
            equation,
            *times,
            *sizes,
            f"{own['residual']:.0e}",
            f"{peer['residual']:.0e}",
            own["backend"],
            own["factorizations"],
        )
    ratios = {key: peer["seconds"] / own["seconds"] for key, (own, peer) in results.items()}
    print(
        f"\nGeometric mean {geometric_mean(ratios.values()):.1f}, least {min(ratios.values()):.1f}.", end=""
    )
    for kind in dict.fromkeys(equation for _, equation in ratios):
        print(f" {kind}: {geometric_mean(r for (_, e), r in ratios.items() if e == kind):.1f}.", end="")
    print()
    return results


def variants(problems, results):
    has_cholmod = importlib.util.find_spec("sksparse") is not None
    table(
        "Speed-up over pyMOR with other settings",
        "model",
        "equation",
        "with CHOLMOD",
        "`memory` of one factorization",
        "its MiB",
        "`newton_adi`",
    )
    floors, with_cholmod = {}, []
    for key, recipe in problems.items():
        (own, peer), equation = results[key], key[1]
        floors[key] = measure(recipe, equation, "floor", rank=own["rank"])
        lean = measure(recipe, equation, memory=floors[key]["bytes"])
        cholmod = newton = "–"
        if has_cholmod:
            run = measure(recipe, equation, cholmod=True)
            with_cholmod.append(peer["seconds"] / run["seconds"])
            cholmod = f"{with_cholmod[-1]:.3g} ({run['backend']})"
        if equation == "riccati":
            newton = peer["seconds"] / measure(recipe, equation, method="newton_adi")["seconds"]
        row(*key, cholmod, peer["seconds"] / lean["seconds"], lean["peak"], newton)
    if with_cholmod:
        print(f"\nGeometric mean with CHOLMOD installed: {geometric_mean(with_cholmod):.1f}.")
    table("Percent of the time by phase", "model", "equation", *PHASES, "time / floor")
    for key, (own, _) in results.items():
        shares = (round(100 * own["phases"].get(phase, 0) / own["seconds"]) for phase in PHASES)
        row(*key, *shares, own["seconds"] / floors[key]["seconds"])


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
    measured = compare(chosen)
    if not arguments.brief:
        variants(chosen, measured)
        import_ratio()
