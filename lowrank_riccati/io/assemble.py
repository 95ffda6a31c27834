"""Make a `System` of a model's matrices, announcing whatever had to be assumed."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..core import checks
from ..core.errors import InputError
from ..core.linalg import Matrix, Operator, Sparse, Vector
from ..pencils.second_order import second_order_form
from ..systems.system import System
from . import patterns, ports, supports
from .looks import has_entries, is_identity, is_like_stiffness, is_triangular
from .parts import Parts
from .request import Request
from .source import Need, check_claim

_ANY_SQUARE = Need(is_square=True)


class Assembly:
    """The system that `request` asks for, of the matrices in `parts`."""

    def __init__(self, parts: Parts, request: Request, needs_ports: bool = True) -> None:
        self.needs_ports = needs_ports
        self.parts, self.request, self.label = parts, request, parts.label
        self.is_saved = bool(parts.stored.manifest)
        self.names: dict[str, Any] = {"input_names": None, "output_names": None}
        #: The orders of the matrices that were read, by which others are judged to fit.
        self.orders: set[int] = set()

    def system(self) -> System:
        roles, dt = self.parts.stored.parts.keys(), self._step()
        if "A" in roles:
            return self._first_order(dt)
        if not {"M", "K"} <= roles:
            raise InputError(f"{self.label} has neither A nor both M and K, so it is only part of a model.")
        if self.request.negate or dt is not None:
            raise InputError(
                f"{self.label} holds a second-order model (M, K), to which negate and dt do not apply. "
                "For M x' = −K x + B u, read the matrices with load_matrix and build System(-K, B, C, E=M)."
            )
        return self._second_order()

    def _step(self) -> float | None:
        if (dt := self.request.dt) is not None:
            is_zero = isinstance(dt, int | float) and dt == 0
            return None if is_zero else checks.positive_number("dt", dt)
        for role in ("dt", "Ts"):
            if self.parts.shape(role, Need()) == (1, 1) and (step := self.parts.take(role, Need())[0, 0]):
                # MATLAB's −1 marks discrete time with no particular step.
                step = checks.positive_number(f"{self.label}: {role}", 1.0 if step == -1 else step)
                if not self.is_saved:
                    self.parts.announce(
                        f"it holds {role}, so time is discrete with step {step:g}. If not, pass dt=0"
                    )
                return step
        return None

    def _named(self, side: str, n: int, names: Any) -> Matrix:
        names = ports.expanded(self.parts.stored, n, names)
        check_claim(self.label, f"{len(names)} {side}s", 8 * n * len(names), self.parts.limit)
        vectors, self.names[f"{side}_names"] = ports.vectors(self.parts.stored, n, names)
        return vectors

    def _ports(self, role: str, matrix: Any, n: int, extra: int) -> Matrix:
        """Return B, or C transposed. They may leave out the last `extra` states, which are multipliers."""
        size = n + extra if extra and n + extra in np.shape(matrix) and n not in np.shape(matrix) else n
        shape = (size, None) if role == "B" else (None, size)
        dense = self.parts.dense(role, matrix, *shape)
        return dense if role == "B" else dense.T

    def _inputs(self, n: int, extra: int = 0) -> Matrix:
        model, count = self.parts.stored, self.request.random_inputs
        self.parts.settle("B")
        if count is not None:
            check_claim(self.label, f"{count} random inputs", 8 * n * count, self.parts.limit)
            return np.random.default_rng(self.request.seed).standard_normal((n, count))
        if self.request.inputs is not None:
            return self._named("input", n, self.request.inputs)
        if (B := self.parts.take("B", Need(rows=n))) is not None:
            if model.loads and "B" not in self.parts.given:
                self.parts.announce(f"B is taken for the input, not the loads {', '.join(model.loads)}")
            return self._ports("B", B, n, extra)
        if model.loads:
            patterns.check_default_count(self.label, len(model.loads), "loads", n, self.request.max_bytes)
            self.parts.announce(
                f"the inputs are its loads: {', '.join(model.loads)}. Choose others with inputs= (--input)"
            )
            return self._named("input", n, list(model.loads))
        if not self.needs_ports:
            return np.zeros((n, 0))
        raise InputError(
            f"{self.label} has no input matrix B. Name the inputs with inputs= (--input), give B with "
            "B= (--B FILE), or ask for m random inputs with random_inputs=m (--random-inputs m). "
            f"{ports.on_offer(model, n)} To try one, pass inputs= (--input {ports.example(model, n)})."
        )

    def _outputs(self, n: int, B: Matrix, role: str | None = "C", extra: int = 0) -> Matrix:
        """Return the caller's outputs, or else the file's matrix `role`, or else Bᵀ."""
        role = "C" if "C" in self.parts.given else role
        if self.request.outputs is not None:
            self.parts.settle(role or "")
            return self._named("output", n, self.request.outputs).T
        if role and (C := self.parts.take(role, Need(columns=n))) is not None:
            return self._ports(role, C, n, extra).T
        if not B.shape[1] and not self.needs_ports:
            return B.T
        advice = (
            "Name others with outputs= (--output), or give C" if self.names["input_names"] else "Give another"
        )
        self.parts.announce(f"it has no output matrix, so C = Bᵀ is used. {advice} with C= (--C FILE)")
        self.names["output_names"] = self.names["input_names"]
        return B.T

    def _feedthrough(self, p: int, m: int) -> Matrix | None:
        check_claim(self.label, f"D for {m} inputs and {p} outputs", 8 * p * m, self.parts.limit)
        if not (m or self.needs_ports):
            return None
        shape = self.parts.shape("D", Need(p, m))
        others = (self.parts.shape(role, _ANY_SQUARE) for role in "MK")
        if shape is None or (
            shape != (p, m) and _is_large_square(shape) and (shape[0] in self.orders or shape in others)
        ):
            return None  # A damping matrix, kept beside the first-order form that was made of it.
        if self.request.inputs is not None or self.request.outputs is not None:
            if shape and not has_entries(self.parts.from_file("D", Need(p, m))):
                self.parts.settle("D")
            elif shape and not self.parts.is_leftover("D"):
                self.parts.settle("D")
                self.parts.announce("its feedthrough D belongs to other ports, and is left out")
            return None
        if (D := self.parts.optional("D", (p, m))) is None:
            return None
        # A zero D suits any B and C, also those that replace the file's.
        return None if D.shape != (p, m) and not has_entries(D) else self.parts.dense("D", D, p, m)

    def _check_triangle(self, role: str, matrix: Operator | None) -> None:
        if not self.is_saved and is_triangular(matrix):
            self.parts.announce(
                f"{role} is triangular, and is used so. If it is half of a symmetric matrix, "
                "add the other half, or mark its Matrix Market file symmetric"
            )

    def _mass(self, n: int) -> tuple[Operator | None, bool]:
        """Return E, and whether the file calls it M."""
        need = Need(n, n, is_square=True)
        E = self.parts.optional("E", (n, n), is_square=True)
        has_own_E = E is not None and "E" in self.parts.stored.parts
        is_called_M = not has_own_E and self.parts.shape("M", need) == (n, n)
        if is_called_M:
            self.parts.settle("M")
        if E is None and is_called_M:
            self.parts.announce("it has no E, so M is taken for the mass matrix in M x' = A x + B u")
            E = self.parts.take("M", need)
        if E is None:
            return None, False
        E = self.parts.square("E", E, n)
        is_stand_in = "E" not in self.parts.given and self.parts.stored.manifest.get("identity_E")
        return None if is_stand_in and is_identity(E) else E, is_called_M

    def _constraints(self, n: int) -> tuple[Sparse, Sparse] | None:
        """Return G and J of M x' = A x + G p + B u, 0 = J x. Either stands for the other's transpose."""
        found = {}
        for role in "GJ":
            shape = None if self.parts.is_leftover(role) else self.parts.shape(role, Need(columns=n))
            if shape and len(shape) == 2 and 0 < min(shape) < max(shape) == n:
                matrix = sp.csr_array(self.parts.take(role, Need(columns=n)))
                found[role] = matrix if shape[1] == n else matrix.T
        if not found:
            return None
        G, J = found.get("G", found.get("J")), found.get("J", found.get("G"))
        assert G is not None
        assert J is not None
        if G.shape != J.shape:
            raise InputError(f"{self.label}: G has {G.shape[0]} constraints, but J {J.shape[0]}. Remove one.")
        self.parts.announce(
            f"A, M and {' and '.join(found)} are assembled as the saddle point M x' = A x + {min(found)}ᵀ p "
            f"+ B u, 0 = {max(found)} x, with {J.shape[0]} multipliers p as further states. "
            f"If {min(found)} is no constraint matrix, rename it"
        )
        return G.T, J

    def _damped(self, A: Operator, E: Operator | None) -> Operator:
        """Add Rayleigh damping to the first-order form of a second-order model."""
        is_stored = E is not None and not isinstance(E, LinearOperator)
        if not is_stored or not (form := second_order_form(sp.csr_array(A), sp.csr_array(E))):
            raise InputError(
                f"{self.label} is a first-order model, to which {self.request.damping_keyword} does not "
                "apply. That damps a structure with a mass M and a stiffness K."
            )
        (M, _, K), (alpha, beta) = form, self.request.rayleigh
        return sp.csr_array(A) - sp.block_diag([sp.csr_array(M.shape), alpha * M + beta * K], "csr")

    def _first_order(self, dt: float | None) -> System:
        A, negate = self.parts.square("A", self.parts.take("A", _ANY_SQUARE)), self.request.negate
        self.orders.add(n := A.shape[0])
        E, has_M = self._mass(n)
        A = -A if negate else A
        if dt is None and not self.is_saved and is_like_stiffness(A, E):
            self.parts.announce(
                f"{'−A' if negate else 'A'} is symmetric with a positive diagonal, like a positive definite "
                "stiffness matrix, so the system is unstable. "
                + ("Leave out" if negate else "For its negative, pass")
                + " negate=True (--negate); if time is discrete, pass dt= (--dt)"
            )
        self._check_triangle("E", E)
        if negate or is_triangular(E):  # Else a triangular A is common enough: a cascade, a Schur form.
            self._check_triangle("A", A)
        if self.request.rayleigh is not None:
            A = self._damped(A, E)

        constraints = self._constraints(n) if has_M else None
        extra = 0 if constraints is None else constraints[1].shape[0]
        B, role = self._inputs(n, extra), "C"
        if extra and "C" not in self.parts.stored.parts and "Cv" in self.parts.stored.parts:
            role = "Cv"  # In a flow model, the output of the velocities.
        C = self._outputs(n, B, role, extra)
        if constraints is not None:
            A = sp.block_array([[sp.csr_array(A), constraints[0]], [constraints[1], None]])
            E = sp.block_diag([self.parts.square("E", E), sp.csr_array((extra, extra))])
            B, C = (np.pad(X, ((0, n + extra - len(X)), (0, 0))) for X in (B, C.T))
            C = C.T
        # To the solvers an empty row is a redundant constraint, which may stay unless an input drives it.
        empty = None if E is None else self._empty_unknowns(A, E)
        if empty is not None and constraints is None and B[empty].any():
            self._hold(empty)
        if (free := self._free()) is not None and E is not None:
            B = self._on_free(-A, B, "an input")
            C = self._on_free(-A.T, C.T).T
            A, E = A[free][:, free], sp.csr_array(E)[free][:, free]
        return System(A, B, C, self._feedthrough(len(C), B.shape[1]), E, dt, **self.names)

    def _empty_unknowns(self, *matrices: Operator) -> Vector | None:
        """Some programs hold an unknown fixed by clearing its row and column in all matrices."""
        empty = supports.empty_unknowns(matrices)
        if self.parts.stored.fixed is not None:
            empty &= ~self.parts.stored.fixed
        return None if self.is_saved or not empty.any() or empty.all() else empty

    def _hold(self, empty: Vector) -> None:
        stored = self.parts.stored
        self.parts.announce(
            f"{empty.sum()} unknowns, from row {empty.argmax() + 1} on, have an empty row and column in all "
            "its matrices, so they are taken to be held fixed, and are removed"
        )
        self.parts.stored = replace(stored, fixed=empty if stored.fixed is None else empty | stored.fixed)

    def _on_free(self, K: Operator, loads: Matrix, subject: str = "") -> Matrix:
        """Return loads on the unknowns that are not held fixed. With a `subject`, announce a motion."""
        fixed = self.parts.stored.fixed
        assert fixed is not None
        loads, is_motion = supports.equivalent_loads(sp.csr_array(K), loads, fixed)
        if is_motion and subject:
            self.parts.announce(
                f"{subject} prescribes the value of an unknown that is held fixed, as 1e36 times that value. "
                "It is replaced by the loads that this causes through the stiffness. Those through the mass "
                "and the damping are left out"
            )
        return loads

    def _free(self) -> Any:
        fixed = self.parts.stored.fixed
        return None if fixed is None else np.flatnonzero(~fixed)

    def _damping(self, n: int) -> tuple[Operator | None, str]:
        """Return the damping, and the file's letter for it: E as in the MOR Wiki, or else D, or else C."""
        parts, need = self.parts, Need(n, n, is_square=True)
        damping = parts.optional("E", (n, n), is_square=True)
        if damping is not None and "E" in parts.stored.parts:
            return damping, "E"
        if parts.shape("D", need) == (n, n):
            parts.settle("D")
            return parts.optional("D", (n, n), is_square=True) if damping is None else damping, "D"
        if n > 1 and self._has_square_C(n) and not is_identity(C := parts.from_file("C", need)):
            parts.settle("C")
            if damping is None:
                parts.announce(
                    f"its C is {n} × {n}, so it is taken for the damping. "
                    "If it is the output matrix, call it Cp"
                )
            return C if damping is None else damping, "C"
        return damping, ""

    def _has_square_C(self, n: int) -> bool:
        return self.parts.shape("C", Need(columns=n)) == (n, n)

    def _second_order_outputs(
        self, n: int, B: Matrix, role: str | None
    ) -> tuple[Matrix | None, Matrix | None]:
        parts, need = self.parts, Need(columns=n)
        if "C" in parts.given or self.request.outputs is not None:
            parts.settle("Cp", "Cv", role or "")
            return self._outputs(n, B, role), None
        Cp, Cv = parts.take("Cp", need), parts.take("Cv", need)
        if Cp is not None:
            Cp = parts.dense("Cp", Cp, None, n)
        elif Cv is None or (role and parts.from_file(role, need) is not None):
            if role and n > 1 and self._has_square_C(n):
                parts.announce(f"its C is {n} × {n}, and is taken for {n} outputs, not for the damping")
            Cp = self._outputs(n, B, role)
        return Cp, None if Cv is None else parts.dense("Cv", Cv, None if Cp is None else len(Cp), n)

    def _second_order(self) -> System:
        K = self.parts.square("K", self.parts.take("K", _ANY_SQUARE))
        self.orders.add(n := K.shape[0])
        M = self.parts.square("M", self.parts.take("M", Need(n, n, is_square=True)), n)
        damping, letter = self._damping(n)
        if damping is None and self.request.rayleigh is None:
            self.parts.announce(
                "it has M and K but no damping matrix, so the model is undamped. Add damping with "
                "rayleigh= (--rayleigh) or damping_ratio= (--damping-ratio)"
            )
        damping = self.parts.square(
            f"the damping {letter or 'E'}", sp.csr_array((n, n)) if damping is None else damping, n
        )
        for role, matrix in (("M", M), ("K", K), ("the damping", damping)):
            self._check_triangle(role, matrix)
        if self.request.rayleigh is not None:
            alpha, beta = self.request.rayleigh
            damping = sp.csr_array(damping) + alpha * sp.csr_array(M) + beta * sp.csr_array(K)

        if (empty := self._empty_unknowns(M, damping, K)) is not None:
            self._hold(empty)
        B = self._inputs(n)
        Cp, Cv = self._second_order_outputs(n, B, None if letter == "C" else "C")
        if (free := self._free()) is not None:
            B = self._on_free(K, B, "an input")
            Cp, Cv = (None if X is None else self._on_free(K.T, X.T).T for X in (Cp, Cv))
            M, damping, K = (sp.csr_array(X)[free][:, free] for X in (M, damping, K))
        system = System.second_order(M, damping, K, B, Cp=Cp, Cv=Cv)
        if letter != "D" and (D := self._feedthrough(system.p, system.m)) is not None:
            system.D = D.copy()
        for key, names in self.names.items():
            setattr(system, key, None if names is None else tuple(names))
        return system


def _is_large_square(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] == shape[1] > 1
