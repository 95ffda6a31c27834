"""The engine that passes its work on to a user's back end."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ..core.errors import ConvergenceError, InputError
from ..core.linalg import Matrix, Operator
from .protocol import Backend, Costs, Engine, SingularShift, Solver


class _Checked(Solver):
    def __init__(self, factorization: Any, shift: complex) -> None:
        self._factorization, self._shift = factorization, shift
        self.nbytes = getattr(factorization, "nbytes", 0)

    def solve(self, rhs: Matrix, adjoint: bool, accuracy: float) -> Matrix:
        name = "solve_adjoint" if adjoint else "solve"
        if not hasattr(self._factorization, name):
            raise InputError(f"This equation needs backend.factorize(shift).{name}(rhs), which is missing.")
        x = np.asarray(getattr(self._factorization, name)(rhs.copy()))
        if x.shape not in (rhs.shape, rhs.squeeze().shape) or not np.isfinite(x).all():
            raise InputError(
                f"The backend's {name} at the shift {self._shift:.4g} must return a finite array of shape "
                f"{rhs.shape}, but returned {'NaN or Inf' if x.shape == rhs.shape else x.shape}."
            )
        return np.array(x if rhs.dtype.kind == "c" else x.real, dtype=rhs.dtype).reshape(rhs.shape)


class _MassSolver(Solver):
    """The protocol has no solve with E alone, and a mass matrix needs no preconditioner."""

    def __init__(self, E: Operator) -> None:
        self._E = E

    def solve(self, rhs: Matrix, adjoint: bool, accuracy: float) -> Matrix:
        E = self._E if not adjoint else self._E.H if isinstance(self._E, LinearOperator) else self._E.conj().T
        columns, failures = zip(
            *(gmres(E, b, rtol=1e-13, restart=50, maxiter=10) for b in rhs.T), strict=True
        )
        if any(failures):
            raise ConvergenceError(
                'GMRES could not solve with E. Use method="rational_krylov", which need not.'
            )
        return np.array(columns).T


class UserEngine(Engine):
    """A `Backend` written by the user. It is called from one thread only."""

    concurrent = False

    def __init__(self, backend: Backend, E: Operator) -> None:
        self.name = str(getattr(backend, "name", type(backend).__name__))
        self._backend, self._E = backend, E
        self._nbytes = 0.0

    def factorize(self, shift: complex) -> Solver:
        if np.isinf(shift):
            return _MassSolver(self._E)
        try:
            solver = _Checked(self._backend.factorize(shift), shift)
        except np.linalg.LinAlgError as error:
            raise SingularShift(shift) from error
        self._nbytes = max(self._nbytes, solver.nbytes)
        return solver

    def costs(self, is_complex: bool) -> Costs:
        solve = 100.0 * self._E.shape[0] + 1e5
        costs = Costs(getattr(self._backend, "cost", 20) * solve, solve / 2, solve / 2, self._nbytes)
        return costs.as_complex() if is_complex else costs
