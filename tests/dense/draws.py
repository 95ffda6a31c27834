"""Random matrices for the tests of the dense solvers."""

import numpy as np
from hypothesis import strategies as st


class Draw:
    """A seeded source of real or complex matrices of order n."""

    def __init__(self, seed, n, is_complex=False):
        self.rng, self.n, self.is_complex = np.random.default_rng(seed), n, is_complex
        self.I = np.eye(n)
        self.arguments = seed, n, is_complex

    def __repr__(self):
        return f"Draw{self.arguments}"

    def matrix(self, rows=None, columns=None):
        shape = rows or self.n, columns or self.n
        M = self.rng.standard_normal(shape)
        return (M + 1j * self.rng.standard_normal(shape) if self.is_complex else M) / np.sqrt(self.n)

    def unitary(self):
        return np.linalg.qr(self.matrix()).Q

    def hermitian(self):
        M = self.matrix()
        return M + H(M)

    def definite(self, n=None):
        M = self.matrix(n, n)
        return H(M) @ M + np.eye(len(M))

    def stable(self, discrete, margin=0.2):
        A = self.matrix()
        eigenvalues = np.linalg.eigvals(A)
        if discrete:
            return A * (1 - margin) / abs(eigenvalues).max()
        return A - (eigenvalues.real.max() + margin) * self.I

    def conditioned(self, decades=1):
        return self.unitary() * np.logspace(0, -decades, self.n) @ self.unitary()


def draws(least=1, most=7):
    return st.builds(Draw, st.integers(0, 2**32), st.integers(least, most), st.booleans())


def H(M):
    return M.conj().T


def distance(M, reference):
    return np.linalg.norm(M - reference) / np.linalg.norm(reference)


def imbalance(*terms):
    """The norm of the sum of the terms over the sum of their norms."""
    return np.linalg.norm(sum(terms)) / sum(map(np.linalg.norm, terms))


def is_stable(A, discrete):
    eigenvalues = np.linalg.eigvals(A)
    return abs(eigenvalues).max() < 1 if discrete else eigenvalues.real.max() < 0
