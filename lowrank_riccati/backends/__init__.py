"""Solvers for A + s E: orderings, SuperLU, QDLDL, CHOLMOD, AMG, MUMPS, and the cache of factorizations."""
