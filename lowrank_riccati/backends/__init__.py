"""Solvers for A + s E: orderings, SuperLU, CHOLMOD, AMG, MUMPS, and the cache of factorizations."""
