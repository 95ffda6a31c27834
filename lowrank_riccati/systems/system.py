"""Linear time-invariant systems."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..core import checks
from ..core.errors import InputError
from ..core.linalg import Matrix, Operator
from ..pencils.second_order import first_order_form, second_order_form


class SecondOrder(NamedTuple):
    """M q'' + damping q' + K q = B u, y = Cp q + Cv q'."""

    M: Operator
    damping: Operator
    K: Operator
    B: Matrix
    Cp: Matrix
    Cv: Matrix


def port_names(name: str, value: Sequence[str] | None, count: int) -> tuple[str, ...] | None:
    """Return `value` as one string for each of `count` ports."""
    if value is None:
        return None
    names = (value,) if isinstance(value, str) or not np.iterable(value) else tuple(value)
    if len(names) != count or not all(isinstance(each, str) for each in names):
        raise InputError(f"{name} must be {count} strings, not {value!r}.")
    return names


@dataclass(init=False, eq=False, repr=False)
class System:
    """The system E x' = A x + B u, y = C x + D u, or with a step `dt` E x₊ = A x + B u.

    Each parameter becomes an attribute of the same name.

    Parameters
    ----------
    A
        n × n, real or complex. It stays sparse (as CSR), dense or a `LinearOperator`.
    B, C
        n × m and p × n, which are kept as dense arrays. A vector is one column of B, or one row of C.
    D
        p × m, by default zero.
    E
        Like A, and possibly singular. None stands for the identity.
    dt
        The step of a system in discrete time, or None in continuous time.
    input_names, output_names
        One string for each port. They are saved with the system, and pass on to reduced models.

    Raises
    ------
    InputError
        For shapes that do not fit, an entry that is not finite, or a `dt` that is not positive.

    Examples
    --------
    >>> System([[-1.0, 1.0], [0.0, -2.0]], B=[0, 1], C=[1, 0])
    System(n=2, m=1, p=1)
    """

    A: Operator
    B: Matrix
    C: Matrix
    D: Matrix
    E: Operator | None
    dt: float | None
    input_names: tuple[str, ...] | None
    output_names: tuple[str, ...] | None

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        E: Any = None,
        dt: float | None = None,
        *,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> None:
        self.A = checks.square_operator("A", A)
        self.E = None if E is None else checks.square_operator("E", E, self.n)
        self.B = checks.dense_matrix("B", B, rows=self.n).copy()
        self.C = checks.dense_matrix("C", C, columns=self.n).copy()
        if D is None or (np.isscalar(D) and D == 0):
            self.D = np.zeros((self.p, self.m))
        else:
            self.D = checks.dense_matrix("D", D, self.p, self.m).copy()
        self.dt = None if dt is None else checks.positive_number("dt", dt)
        self.input_names = port_names("input_names", input_names, self.m)
        self.output_names = port_names("output_names", output_names, self.p)

    @classmethod
    def second_order(cls, M: Any, damping: Any, K: Any, B: Any, Cp: Any = None, Cv: Any = None) -> "System":
        """The system M q'' + damping q' + K q = B u, y = Cp q + Cv q', with the state x = [q; q'].

        The solvers recognize this form, and factor s² M + s damping + K at half the size of x.

        Parameters
        ----------
        M, damping, K
            Sparse or dense matrices, with one row and column for each position.
        B
            The forces, with one column for each input.
        Cp, Cv
            The outputs of the positions and of the velocities. Give one or both.

        Returns
        -------
        System
            With the sparse matrices E = [I 0; 0 M] and A = [0 I; −K −damping].

        Raises
        ------
        InputError
            For shapes that do not fit, an entry that is not finite, or if there is no output.

        Examples
        --------
        >>> spring = System.second_order([[2.0]], [[0.1]], [[8.0]], [1], Cp=[1])
        >>> spring.n, spring.transfer_function(0).real
        (2, array([[0.125]]))
        """
        M = sp.csr_array(checks.square_operator("M", M))
        n = M.shape[0]
        damping = sp.csr_array(checks.square_operator("damping", damping, n))
        K = sp.csr_array(checks.square_operator("K", K, n))
        B = checks.dense_matrix("B", B, rows=n)
        if Cp is None and Cv is None:
            raise InputError("Give the output as Cp (positions), Cv (velocities) or both.")
        Cp = None if Cp is None else checks.dense_matrix("Cp", Cp, columns=n)
        if Cv is not None:
            Cv = checks.dense_matrix("Cv", Cv, None if Cp is None else len(Cp), n)
        C = np.hstack([np.zeros_like(Cv) if Cp is None else Cp, np.zeros_like(Cp) if Cv is None else Cv])
        A, E = first_order_form(M, damping, K)
        return cls(A, np.vstack([np.zeros_like(B), B]), C, E=E)

    def _second_order(self) -> SecondOrder | None:
        is_stored = all(isinstance(M, np.ndarray) or sp.issparse(M) for M in (self.A, self.E))
        n = self.n // 2
        if not is_stored or self.dt is not None or self.B[:n].any():
            return None
        if (form := second_order_form(sp.csr_array(self.A), sp.csr_array(self.E))) is None:
            return None
        M, damping, K = (part if sp.issparse(self.A) else part.toarray() for part in form)
        return SecondOrder(M, damping, K, self.B[n:].copy(), self.C[:, :n].copy(), self.C[:, n:].copy())

    def to_second_order(self) -> SecondOrder:
        """Return the matrices from which `second_order` builds this system.

        Returns
        -------
        SecondOrder
            The named tuple (M, damping, K, B, Cp, Cv). The first three are sparse if A is.

        Raises
        ------
        InputError
            If the system is not of that form, or has a feedthrough D.

        Examples
        --------
        >>> System.second_order([[2.0]], [[0.1]], [[8.0]], [1], Cp=[1]).to_second_order().K.toarray()
        array([[8.]])
        """
        if (form := self._second_order()) is None:
            raise InputError(
                "The system is not of second order: that needs E = [I 0; 0 M], A = [0 I; −K −damping] and "
                'B = [0; B] in continuous time. Reduce a structure with preserve="second_order" to keep the '
                "form."
            )
        if self.D.any():
            raise InputError("The system has a feedthrough D, for which the second-order form has no place.")
        return form

    @property
    def n(self) -> int:
        """The number of states."""
        return int(self.A.shape[0])

    @property
    def m(self) -> int:
        """The number of inputs."""
        return int(self.B.shape[1])

    @property
    def p(self) -> int:
        """The number of outputs."""
        return int(self.C.shape[0])

    def transfer_function(self, s: Any, **options: Any) -> Matrix:
        """Evaluate G(s) = C (s E − A)⁻¹ B + D, by one factorization for each point.

        Parameters
        ----------
        s
            A complex number, or an array of them. The frequency response is at s = iω, and in discrete
            time at s = exp(iω dt).
        **options
            `backend` and `workers`, as for `lyapunov`.

        Returns
        -------
        ndarray
            Complex, and of the shape `np.shape(s) + (p, m)`.

        Raises
        ------
        InputError
            If s E − A is singular at one of the points.

        Examples
        --------
        >>> System([[-1.0]], [1], [2]).transfer_function([0, 1j])[:, 0, 0]
        array([2.+0.j, 1.-1.j])
        """
        from .response import transfer_function

        return transfer_function(self.A, self.B, self.C, self.E, s, **options) + self.D

    def save(self, path: str | PathLike[str]) -> None:
        """Write the system for `load_system` and other programs. A file that exists is replaced atomically.

        Parameters
        ----------
        path
            Its suffix chooses the format: .npz; .mat; .mtx for A in NAME.mtx, B in NAME_B.mtx and so on;
            .cir for a SPICE subcircuit; or .fmu for a functional mock-up unit.

        Raises
        ------
        InputError
            For an unknown suffix, a file that cannot be written, a `LinearOperator`, a subcircuit of a
            system that is complex or in discrete time, or a unit of one that is too large, complex or
            improper.

        Examples
        --------
        >>> import tempfile, lowrank_riccati as lr
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     System([[-1.0]], [1], [2], dt=0.5).save(f"{folder}/model.npz")
        ...     lr.load_system(f"{folder}/model.npz")
        System(n=1, m=1, p=1, dt=0.5)
        """
        from ..core.storage import is_unit, save_system
        from .fmu import write_unit

        if is_unit(path):
            write_unit(path, self)
            return
        names: dict[str, Any] = {"input_names": self.input_names, "output_names": self.output_names}
        given = {key: value for key, value in names.items() if value is not None}
        if isinstance(self.A, np.ndarray) and (form := self._second_order()) is not None:
            # Under the names that a MATLAB user looks for; B is taken.
            given["extra"] = {"Bq" if name == "B" else name: M for name, M in form._asdict().items()}
        save_system(path, A=self.A, B=self.B, C=self.C, D=self.D, E=self.E, dt=self.dt, **given)

    def __repr__(self) -> str:
        step = "" if self.dt is None else f", dt={self.dt:g}"
        return f"System(n={self.n}, m={self.m}, p={self.p}{step})"
