"""Make a `System` of a model's matrices, announcing whatever had to be assumed."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..core import checks
from ..core.errors import InputError, warn
from ..core.linalg import Matrix, Operator
from ..systems.system import System
from .model import Model
from .source import check_claim


class Assembly:
    """The matrices of `model`, each read when first needed, and overridden by those `given`."""

    def __init__(self, model: Model, given: dict[str, Any], limit: int) -> None:
        self.model, self.label, self.limit = model, model.label, limit
        self.given, self.matrices = set(given), dict(given)

    def system(self, *, dt: float | None, random_inputs: int | None, seed: int, negate: bool) -> System:
        dt = self._step(dt)
        if "A" in self.model.parts:
            return self._first_order(dt, random_inputs, seed, negate)
        if not {"M", "K"} <= self.model.parts.keys():
            raise InputError(f"{self.label} has neither A nor both M and K, so it is only part of a model.")
        if negate or dt is not None:
            raise InputError(
                f"{self.label} holds a second-order model (M, K), to which negate and dt do not apply. "
                "For M x' = −K x + B u, read the matrices with load_matrix and build System(-K, B, C, E=M)."
            )
        return self._second_order(random_inputs, seed)

    def _get(self, role: str) -> Any:
        """Return a matrix, or None. MATLAB users write [] for one that is absent."""
        if role not in self.matrices:
            matrix = self.model.parts[role].matrix() if role in self.model.parts else None
            is_absent = matrix is None or (matrix.shape == (0, 0) and role != "A" and not self.model.manifest)
            self.matrices[role] = None if is_absent else matrix
        return self.matrices[role]

    def _shape(self, role: str) -> tuple[int, ...] | None:
        """Return the shape of a matrix, without reading it if its header tells."""
        stated = self.model.parts[role].shape if role in self.model.parts else None
        if stated is not None and role not in self.matrices:
            return stated
        return None if self._get(role) is None else tuple(self._get(role).shape)

    def _optional(self, role: str, shape: tuple[int, int]) -> Any:
        """Return D or E. Beside a capital A, a small d or e may as well be a workspace's leftover."""
        parts = self.model.parts
        if role in parts and role not in self.matrices:
            spelling, lead = parts[role].path[-1], (parts.get("A") or parts["K"]).path[-1]
            if spelling.islower() and not lead.islower():
                if self._shape(role) != shape:
                    return None
                self._announce(f"its variable {spelling} is taken for {role}. If it is not, rename it")
        return self._get(role)

    def _announce(self, assumption: str) -> None:
        warn(f"{self.label}: {assumption}.", UserWarning)

    def _square(self, role: str, matrix: Any, n: int | None = None) -> Operator:
        return checks.square_operator(f"{self.label}: {role}", matrix, n)

    def _dense(self, role: str, matrix: Any, rows: int | None, columns: int | None) -> Matrix:
        """Return B, C or D as a dense array, transposed if only that fits."""
        if sp.issparse(matrix):
            size = matrix.dtype.itemsize * int(np.prod(matrix.shape, dtype=object))
            check_claim(self.label, f"{role} as a dense array of shape {matrix.shape}", size, self.limit)
        matrix = checks.dense_matrix(f"{self.label}: {role}", matrix)

        def fits(shape: tuple[int, ...]) -> bool:
            return rows in (None, shape[0]) and columns in (None, shape[1])

        if role != "D" and not fits(matrix.shape) and fits(matrix.shape[::-1]):
            matrix = matrix.T
        return checks.dense_matrix(f"{self.label}: {role}", matrix, rows, columns)

    def _step(self, dt: float | None) -> float | None:
        if dt is not None:
            is_zero = isinstance(dt, int | float) and dt == 0
            return None if is_zero else checks.positive_number("dt", dt)
        for role in ("dt", "Ts"):
            if self._shape(role) == (1, 1) and (step := self._get(role)[0, 0]) != 0:
                # MATLAB's −1 marks discrete time with no particular step.
                step = checks.positive_number(f"{self.label}: {role}", 1.0 if step == -1 else step)
                if not self.model.manifest:
                    self._announce(
                        f"it holds {role}, so time is discrete with step {step:g}. If not, pass dt=0"
                    )
                return step
        return None

    def _inputs(self, n: int, random_inputs: int | None, seed: int) -> Matrix:
        if random_inputs is not None:
            check_claim(self.label, f"{random_inputs} random inputs", 8 * n * random_inputs, self.limit)
            return np.random.default_rng(seed).standard_normal((n, random_inputs))
        if self._get("B") is None:
            raise InputError(
                f"{self.label} has no input matrix B. Give one with B= (--B FILE), "
                "or ask for m random inputs with random_inputs=m (--random-inputs m)."
            )
        return self._dense("B", self._get("B"), n, None)

    def _outputs(self, B: Matrix) -> Matrix:
        if self._get("C") is not None:
            return self._dense("C", self._get("C"), None, len(B))
        self._announce("it has no output matrix, so C = Bᵀ is used. Give another with C= (--C FILE)")
        return B.T

    def _feedthrough(self, p: int, m: int) -> Matrix | None:
        check_claim(self.label, f"D for {m} inputs and {p} outputs", 8 * p * m, self.limit)
        D = self._optional("D", (p, m))
        if D is None:
            return None
        # A zero D suits any B and C, also those that replace the file's.
        is_zero = not (D.count_nonzero() if sp.issparse(D) else D.any())
        return None if is_zero and D.shape != (p, m) else self._dense("D", D, p, m)

    def _first_order(self, dt: float | None, random_inputs: int | None, seed: int, negate: bool) -> System:
        A = self._square("A", self._get("A"))
        n = A.shape[0]
        E = self._optional("E", (n, n))
        if E is None and self._shape("M") == (n, n):
            self._announce("it has no E, so M is taken for the mass matrix in M x' = A x + B u")
            E = self._get("M")
        if E is not None:
            E = self._square("E", E, n)
            if "E" not in self.given and self.model.manifest.get("identity_E") and _is_identity(E):
                E = None
        if negate:
            A = -A
        if dt is None and not self.model.manifest and _is_like_stiffness(A, E):
            self._announce(
                f"{'−A' if negate else 'A'} is symmetric with a positive diagonal, like a positive definite "
                "stiffness matrix, so the system is unstable. "
                + ("Leave out" if negate else "For its negative, pass")
                + " negate=True (--negate); if time is discrete, pass dt= (--dt)"
            )
        B = self._inputs(n, random_inputs, seed)
        C = self._outputs(B)
        return System(A, B, C, self._feedthrough(len(C), B.shape[1]), E, dt)

    def _damping(self, n: int) -> Operator:
        """Beside M and K, the MOR Wiki calls the damping E and the feedthrough D. Others call it D."""
        role, damping = "E", self._optional("E", (n, n))
        has_own_E = damping is not None and "E" in self.model.parts
        if not has_own_E and self._shape("D") == (n, n):
            if damping is None:
                role, damping = "D", self._optional("D", (n, n))
            self.matrices["D"] = None
        if damping is None:
            self._announce("it has M and K but no damping matrix D or E, so the model is undamped")
            return sp.csr_array((n, n))
        return self._square(f"the damping {role}", damping, n)

    def _second_order(self, random_inputs: int | None, seed: int) -> System:
        M = self._square("M", self._get("M"))
        n = M.shape[0]
        K, damping = self._square("K", self._get("K"), n), self._damping(n)
        B = self._inputs(n, random_inputs, seed)
        Cp, Cv = (None, None) if "C" in self.given else (self._get("Cp"), self._get("Cv"))
        if Cp is not None:
            Cp = self._dense("Cp", Cp, None, n)
        elif Cv is None or self._get("C") is not None:
            Cp = self._outputs(B)
        if Cv is not None:
            Cv = self._dense("Cv", Cv, None if Cp is None else len(Cp), n)
        system = System.second_order(M, damping, K, B, Cp=Cp, Cv=Cv)
        D = self._feedthrough(system.p, system.m)
        return system if D is None else System(system.A, system.B, system.C, D, system.E)


def _is_identity(E: Operator) -> bool:
    nonzeros = E.nnz if sp.issparse(E) else np.count_nonzero(E)
    return bool(nonzeros == E.shape[0] and (E.diagonal() == 1).all())


def _is_like_stiffness(A: Operator, E: Operator | None) -> bool:
    """Tell, with no factorization, that a Hermitian A has the wrong sign: eᵢ* A eᵢ > 0 for every i."""
    if isinstance(E, LinearOperator):
        return False
    diagonals = [M.diagonal() for M in (A, E) if M is not None]
    if not A.shape[0] or not (np.real(diagonals) > 0).all():
        return False
    with np.errstate(over="ignore"):
        return bool(abs(A - A.conj().T).max() <= 1e-10 * abs(A).max())
