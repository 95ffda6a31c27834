"""Peak memory of each MPI rank for a 3-D heat Lyapunov equation with MUMPS. Prints a Markdown row.

mpiexec -n 2 python benchmarks/ranks.py [SIZE]
"""

import sys

from harness import peak_mebibytes, row
from mpi4py import MPI

import lowrank_riccati as lr

if __name__ == "__main__":
    model = lr.gallery.heat(int(sys.argv[1]) if len(sys.argv) > 1 else 50, dim=3)
    X = lr.lyapunov(model.A, B=model.B, backend="mumps", tol=1e-8)
    peaks = MPI.COMM_WORLD.gather(peak_mebibytes())
    if peaks:
        row(model.n, len(peaks), X.stats.seconds["total"], X.stats.factorizations, ", ".join(map(str, peaks)))
