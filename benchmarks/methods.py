"""Every method on the speed suite, and how "auto" compares with the best. Prints Markdown.

python benchmarks/methods.py [--equation lyapunov|riccati]
"""

import argparse

from catalogue import SUITE
from harness import measure, row, table

LIMIT = 40

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--equation", choices=["lyapunov", "riccati"], default="lyapunov")
    equation = parser.parse_args().equation
    methods = [
        *(["adi"] if equation == "lyapunov" else ["radi", "newton_adi"]),
        "rational_krylov",
        "extended_krylov",
    ]
    table(f"Seconds by method, {equation}", "model", "auto", *methods, "auto / best")
    for name, recipe in SUITE.items():
        auto, *runs = (measure(recipe, equation, limit=LIMIT, method=method) for method in ["auto", *methods])
        best = min(run["seconds"] for run in runs if run)
        row(
            name,
            auto["seconds"],
            *(run["seconds"] if run else f"> {LIMIT}" for run in runs),
            auto["seconds"] / best,
        )
