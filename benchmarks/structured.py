"""Descriptor, second-order, discrete-time and Sylvester problems, beside pyMOR where it can. Prints Markdown.

python benchmarks/structured.py
"""

import time

from harness import measure, row, table

import lowrank_riccati as lr

#: The recipe, the equation, and whether pyMOR's sparse solvers take it.
KINDS = {
    "index 1": (("descriptor_heat", 200, 2, 2), "lyapunov", False),
    "index 2 (Stokes)": (("stokes", 100, 2), "lyapunov", False),
    "index 2, CARE": (("stokes", 100, 2), "riccati", False),
    "second order": (("mass_spring_damper", 120, 2, 2), "lyapunov", True),
    "second order, CARE": (("mass_spring_damper", 120, 2, 2), "riccati", True),
    "Stein": (("sampled_heat", 200, 2, 2), "lyapunov", False),
    "DARE": (("sampled_heat", 200, 2, 2), "riccati", False),
}

if __name__ == "__main__":
    table(
        "Structured problems",
        "kind",
        "n",
        "seconds",
        "rank",
        "`residual`",
        "pyMOR's seconds",
        "its residual",
        "speed-up",
    )
    for kind, (recipe, equation, has_peer) in KINDS.items():
        own, versus = measure(recipe, equation), ["–"] * 3
        if has_peer:
            peer = measure(recipe, equation, "pymor")
            versus = [peer["seconds"], f"{peer['residual']:.0e}", peer["seconds"] / own["seconds"]]
        row(kind, own["n"], own["seconds"], own["rank"], f"{own['reported']:.0e}", *versus)
    one, other = lr.gallery.convection_diffusion(200, inputs=2), lr.gallery.heat(120, inputs=2)
    start = time.perf_counter()
    X = lr.sylvester(one.A, other.A, one.B, other.B)
    row(
        "Sylvester",
        f"{one.n} × {other.n}",
        time.perf_counter() - start,
        X.rank,
        f"{X.residual:.0e}",
        *["–"] * 3,
    )
