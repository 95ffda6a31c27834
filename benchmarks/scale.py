"""Growth up to a million states, and the choice of back end along a 3-D sweep, at 1e-8. Prints Markdown.

python benchmarks/scale.py [--only growth|backends]
"""

import argparse
import importlib.util

from harness import measure, row, table


def growth():
    table(
        "Defaults, wheels alone",
        "model",
        "equation",
        "n",
        "back end",
        "seconds",
        "MiB",
        "rank",
        "residual",
        "time grew",
        "memory grew",
    )
    for name, equation, recipes in (
        ("heat, 2-D", "lyapunov", [("heat", 316, 2, 1), ("heat", 1000, 2, 1)]),
        ("heat, 3-D", "lyapunov", [("heat", 46, 3, 3), ("heat", 100, 3, 3)]),
        ("heat, 3-D", "riccati", [("heat", 100, 3, 3)]),
        ("convection, 3-D", "lyapunov", [("convection_diffusion", 80, 3, 1)]),
    ):
        before = None
        for recipe in recipes:
            run = measure(recipe, equation, tol=1e-8)
            ratios = [run[key] / before[key] if before else "" for key in ("seconds", "peak")]
            row(
                name,
                equation,
                run["n"],
                run["backend"],
                run["seconds"],
                run["peak"],
                run["rank"],
                f"{run['residual']:.0e}",
                *ratios,
            )
            before = run


def backends():
    names = ["superlu", "qdldl", "amg", *(["cholmod"] if importlib.util.find_spec("sksparse") else [])]
    table("Seconds by back end, 3-D heat with one input", "grid", "auto", "its choice", *names, "auto / best")
    outrun = set()
    for size in (20, 30, 45, 65, 100):
        recipe = "heat", size, 3, 1
        auto, times = measure(recipe, "lyapunov", tol=1e-8, cholmod=True), {}
        for name in names:
            if name not in outrun:
                times[name] = measure(recipe, "lyapunov", tol=1e-8, cholmod=True, backend=name)["seconds"]
        outrun |= {name for name, seconds in times.items() if seconds > 3 * min(times.values()) and size > 20}
        row(
            f"{size}³",
            auto["seconds"],
            auto["backend"],
            *(times.get(name, "–") for name in names),
            auto["seconds"] / min(times.values()),
        )
    print("\nA direct back end is left out once it has taken three times as long as the best.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=["growth", "backends"])
    only = parser.parse_args().only
    for part in (growth, backends):
        if only in (None, part.__name__):
            part()
