"""The kernels: what the first call spends on compiling, and their speed when held to AVX2. Prints Markdown.

python benchmarks/kernels.py
"""

import json
import os
import sys
import tempfile

import catalogue
from harness import apart, row, table, timed

#: What a processor with AVX2 and without AVX-512 would get.
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2"}
JOBS = {
    "reduction of the chip package, by multigrid": [("chip_package", 10), "reduction"],
    "Lyapunov equation of rail 20,209, by factorizations": [("public", "rail/rail_20209.mat"), "lyapunov"],
}


def work(recipe, task):
    """The seconds of the first call in a process, and of the best of three more."""
    import lowrank_riccati as lr

    sys.modules["sksparse"] = None
    s = catalogue.build(recipe)

    def call():
        return (
            lr.balanced_truncation(s)
            if task == "reduction"
            else lr.lyapunov(s.A, B=s.B, E=s.E, backend="lanes")
        )

    first, *later = (timed(call)[1] for _ in range(4))
    return first, min(later)


def main():
    table("Seconds", "job", "first call ever", "first in a process", "later", "later, held to AVX2")
    for name, job in JOBS.items():
        with tempfile.TemporaryDirectory() as cache:
            os.environ["NUMBA_CACHE_DIR"] = cache
            compiling, _ = apart(__file__, job)
            loading, later = apart(__file__, job)
            os.environ.update(AVX2)
            _, narrow = apart(__file__, job)
            for variable in AVX2:
                del os.environ[variable]
        row(name, compiling, loading, later, narrow)


if __name__ == "__main__":
    print(json.dumps(work(*json.loads(sys.argv[1])))) if sys.argv[1:] else main()
