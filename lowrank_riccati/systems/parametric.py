"""Systems whose matrices are affine in a few parameters."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..core import checks
from ..core.errors import InputError, warn
from ..core.linalg import Matrix, Operator, Vector
from ..pencils.second_order import second_order_form
from .system import System, port_names

#: The constant term of a matrix, and then one for each parameter. None stands for zero.
Terms = list[Operator | None]


def combination(terms: Terms, values: Sequence[float] | Vector) -> Any:
    """Return T₀ + Σ pₖ Tₖ, or None if no term is present."""
    parts = [weight * term for weight, term in zip((1.0, *values), terms, strict=True) if term is not None]
    return sum(parts[1:], start=parts[0]) if parts else None


def first_present(terms: Terms) -> Any:
    """The first term that is not None, if there is one."""
    return next((term for term in terms if term is not None), None)


def show_values(names: Sequence[str], values: Sequence[float] | Vector) -> str:
    """Format a point of the box for a message."""
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True))


def show_ranges(parameters: Mapping[str, tuple[float, float]]) -> str:
    """Format the box for a message."""
    return ", ".join(f"{name} in [{low:g}, {high:g}]" for name, (low, high) in parameters.items())


def _is_finite_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def checked_box(parameters: Any) -> dict[str, tuple[float, float]]:
    """Return the ranges of the parameters as pairs of floats, or say what is wrong with them."""
    if not isinstance(parameters, Mapping) or not parameters:
        raise InputError(
            f'parameters must give each name a range, like {{"h": (1, 1e4)}}, not {parameters!r}.'
        )
    box = {}
    for name, given in parameters.items():
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"The name of a parameter must be a string that is not empty, not {name!r}.")
        ends = list(given) if np.iterable(given) else []
        if len(ends) != 2 or not all(map(_is_finite_real, ends)) or not ends[0] < ends[1]:
            raise InputError(
                f"The range of {name} must be two finite numbers with low < high, not {given!r}."
            )
        box[name] = (float(ends[0]), float(ends[1]))
    return box


def _lists_terms(value: Any) -> bool:
    """Tell a list of matrices from one matrix that is written as a list of numbers, or of rows of them."""
    if not isinstance(value, list | tuple | np.ndarray):
        return False
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.ndim == 3

    def is_term(entry: Any) -> bool:
        if isinstance(entry, list | tuple):
            return any(isinstance(row, list | tuple | np.ndarray) for row in entry)
        return entry is None or sp.issparse(entry) or isinstance(entry, np.ndarray | LinearOperator)

    return any(map(is_term, value))


def _stored_square(label: str, value: Any, n: int | None = None) -> Operator:
    if isinstance(value, LinearOperator):
        raise InputError(f"{label} is a LinearOperator, but a parametric system needs stored matrices.")
    matrix = checks.square_operator(label, value, n)
    return matrix if sp.issparse(matrix) else matrix.copy()


def _terms(name: str, value: Any, parameters: Sequence[str], check: Callable[[str, Any], Operator]) -> Terms:
    """Check a constant matrix or a list of terms. Those that are present have one shape, and one format."""
    if not _lists_terms(value):
        return [None if value is None else check(name, value), *[None] * len(parameters)]
    if len(value) != len(parameters) + 1:
        raise InputError(
            f"{name} is a list of {len(value)} terms, but needs {len(parameters) + 1}: the constant one, and "
            f"one for each of {', '.join(parameters)}. Write None for a term that is zero."
        )
    labels = [f"{name}[0]", *(f"{name}[{k}], the term of {each}," for k, each in enumerate(parameters, 1))]
    terms = [None if term is None else check(label, term) for label, term in zip(labels, value, strict=True)]
    first = first_present(terms)
    for label, term in zip(labels, terms, strict=True):
        if term is not None and term.shape != first.shape:
            raise InputError(f"{label} has the shape {term.shape}, but an earlier term has {first.shape}.")
    return _converted(terms, sp.csr_array) if any(map(sp.issparse, terms)) else terms


def _converted(terms: Terms, convert: Callable[[Operator], Operator]) -> Terms:
    return [None if term is None else convert(term) for term in terms]


def _required(name: str, terms: Terms) -> Operator:
    if (first := first_present(terms)) is None:
        raise InputError(f"{name} needs at least one term that is not None.")
    return first


def _port_matrix(label: str, value: Any, rows: int | None = None, columns: int | None = None) -> Matrix:
    return checks.dense_matrix(label, value, rows, columns).copy()


@dataclass(init=False, eq=False, repr=False)
class ParametricSystem:
    """The system E(p) x' = A(p) x + B(p) u, y = C(p) x + D(p) u, where A(p) = A₀ + Σ pₖ Aₖ, and so on.

    Each argument becomes an attribute of the same name. The five matrices become lists of terms.

    Parameters
    ----------
    A, B, C, D, E
        Each is a constant matrix as for `System`, or a list [A₀, A₁, …] with a term for each parameter after
        the constant one. A term may be None, which is zero. An E without any term is the identity.
    dt, input_names, output_names
        As for `System`.
    parameters
        The name and the range (low, high) of each parameter, in the order of the terms.

    Raises
    ------
    InputError
        It names the term of a wrong shape, or the parameter with a wrong range.

    Examples
    --------
    >>> ParametricSystem([[[-1.0]], [[-0.5]]], B=[1], C=[1], parameters={"h": (1, 100)})
    ParametricSystem(n=1, m=1, p=1, h in [1, 100])
    """

    A: Terms
    B: Terms
    C: Terms
    D: Terms
    E: Terms
    dt: float | None
    parameters: dict[str, tuple[float, float]]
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
        parameters: Mapping[str, tuple[float, float]] | None = None,
        *,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> None:
        self.parameters = checked_box(parameters)
        names = list(self.parameters)
        self.A = _terms("A", A, names, _stored_square)
        self.E = _terms("E", E, names, partial(_stored_square, n=self.n))
        self.B = _terms("B", B, names, partial(_port_matrix, rows=self.n))
        self.C = _terms("C", C, names, partial(_port_matrix, columns=self.n))
        feedthrough = None if np.isscalar(D) and D == 0 else D
        self.D = _terms("D", feedthrough, names, partial(_port_matrix, rows=self.p, columns=self.m))
        self.dt = None if dt is None else checks.positive_number("dt", dt)
        self.input_names = port_names("input_names", input_names, self.m)
        self.output_names = port_names("output_names", output_names, self.p)

    @classmethod
    def second_order(
        cls,
        M: Any,
        damping: Any,
        K: Any,
        B: Any,
        Cp: Any = None,
        Cv: Any = None,
        parameters: Mapping[str, tuple[float, float]] | None = None,
    ) -> "ParametricSystem":
        """The system M(p) q'' + damping(p) q' + K(p) q = B(p) u, y = Cp(p) q + Cv(p) q'.

        Parameters
        ----------
        M, damping, K, B, Cp, Cv
            Each is a constant matrix as for `System.second_order`, or a list of terms.
        parameters
            The name and the range (low, high) of each parameter, in the order of the terms.

        Returns
        -------
        ParametricSystem
            With the state [q; q']. Its `at` gives a system of second order.

        Raises
        ------
        InputError
            It names the term of a wrong shape, or the parameter with a wrong range.

        Examples
        --------
        >>> spring = ParametricSystem.second_order(2, 0.1, [None, [[1]]], [1], [1], parameters={"k": (1, 9)})
        >>> spring.at(k=8).transfer_function(0).real
        array([[0.125]])
        """
        names = list(checked_box(parameters))
        M = _terms("M", M, names, _stored_square)
        n = _required("M", M).shape[0]
        damping = _terms("damping", damping, names, partial(_stored_square, n=n))
        K = _terms("K", K, names, partial(_stored_square, n=n))
        B = _terms("B", B, names, partial(_port_matrix, rows=n))
        Cp = _terms("Cp", Cp, names, partial(_port_matrix, columns=n))
        if first_present(Cp) is None and Cv is None:
            raise InputError("Give the output as Cp (positions), Cv (velocities) or both.")
        outputs = None if first_present(Cp) is None else len(first_present(Cp))
        Cv = _terms("Cv", Cv, names, partial(_port_matrix, rows=outputs, columns=n))

        zero = sp.csr_array((n, n))
        identity = [sp.eye_array(n), *[None] * len(names)]
        nothing: Terms = [None] * len(identity)
        negated = [_converted(terms, lambda term: -term) for terms in (K, damping)]
        A = _joined([[nothing, identity], negated], zero)
        E = _joined([[identity, nothing], [nothing, M]], zero)
        inputs = _joined([[nothing], [B]], sp.csr_array(_required("B", B).shape))
        C = _joined([[Cp, Cv]], sp.csr_array(_required("Cv", Cp + Cv).shape))
        return cls(A, inputs, C, E=E, parameters=parameters)

    def _second_order(self) -> tuple[Terms, Terms, Terms] | None:
        """The terms of M, damping and K, if `second_order` could have built A, E and B."""
        half = self.n // 2
        if self.dt is not None or self.A[0] is None or self.E[0] is None:
            return None
        A = _converted(self.A, sp.csr_array)
        E = _converted(self.E, sp.csr_array)
        if second_order_form(A[0], E[0]) is None:
            return None
        stray = [term[:half] for term in (*A[1:], *E[1:], *self.B) if term is not None]
        stray += [term[half:, :half] for term in E[1:] if term is not None]
        if any(abs(block).sum() for block in stray):
            return None
        M = _converted(E, lambda term: term[half:, half:])
        damping = _converted(A, lambda term: -term[half:, half:])
        K = _converted(A, lambda term: -term[half:, :half])
        return M, damping, K

    @property
    def n(self) -> int:
        """The number of states."""
        return int(_required("A", self.A).shape[0])

    @property
    def m(self) -> int:
        """The number of inputs."""
        return int(_required("B", self.B).shape[1])

    @property
    def p(self) -> int:
        """The number of outputs."""
        return int(_required("C", self.C).shape[0])

    def at(self, /, **values: float) -> System:
        """Return the system for one value of each parameter.

        Parameters
        ----------
        **values
            A real number for each parameter, by name.

        Returns
        -------
        System
            Its states mean the same for all values, so one simulation can start from the state of another.

        Raises
        ------
        InputError
            For a name that is unknown or missing, or a value that is no finite number.

        Warns
        -----
        AccuracyWarning
            For a value outside its range, where a reduced model was not checked.

        Examples
        --------
        >>> ParametricSystem([[[-1.0]], [[-0.5]]], [1], [1], parameters={"h": (1, 100)}).at(h=6).A
        array([[-4.]])
        """
        known = ", ".join(self.parameters)
        for name in values:
            if name not in self.parameters:
                raise InputError(f"There is no parameter {name!r}. The parameters are {known}.")
        for name, (low, high) in self.parameters.items():
            if name not in values:
                raise InputError(f"The parameter {name} has no value. Give one to each of {known}.")
            if not _is_finite_real(values[name]):
                raise InputError(f"{name} must be a finite real number, not {values[name]!r}.")
            # An end that has been through a logarithm and back is still that end.
            if not low - 1e-12 * abs(low) <= values[name] <= high + 1e-12 * abs(high):
                warn(
                    f"{name} = {values[name]:g} lies outside its range [{low:g}, {high:g}], where a reduced "
                    "model may be neither accurate nor stable."
                )
        return self._at([float(values[name]) for name in self.parameters])

    def _at(self, values: Sequence[float] | Vector) -> System:
        A, B, C, D, E = (combination(terms, values) for terms in (self.A, self.B, self.C, self.D, self.E))
        return System(A, B, C, D, E, self.dt, input_names=self.input_names, output_names=self.output_names)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the system for `load_system` and other programs. A file that exists is replaced atomically.

        Parameters
        ----------
        path
            Its suffix chooses the format: .npz or .mat, with the terms as A0, A1, …; .mtx for the first term
            in NAME.mtx and the others in NAME_A1.mtx and so on; or .fmu for a functional mock-up unit.

        Raises
        ------
        InputError
            For an unknown suffix, a file that cannot be written, or a unit of a system that is too large or
            complex, or whose E is singular.

        Examples
        --------
        >>> import tempfile, lowrank_riccati as lr
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ParametricSystem([None, [[-1]]], [1], [1], parameters={"h": (1, 9)}).save(f"{folder}/m.npz")
        ...     lr.load_system(f"{folder}/m.npz")
        ParametricSystem(n=1, m=1, p=1, h in [1, 9])
        """
        from ..core.storage import is_unit, save_parametric_system
        from .fmu import write_unit

        if is_unit(path):
            write_unit(path, self)
            return
        terms = {"A": self.A, "B": self.B, "C": self.C, "D": self.D, "E": self.E}
        save_parametric_system(path, terms, self.parameters, self.dt, self.input_names, self.output_names)

    def __repr__(self) -> str:
        step = "" if self.dt is None else f", dt={self.dt:g}"
        return f"ParametricSystem(n={self.n}, m={self.m}, p={self.p}{step}, {show_ranges(self.parameters)})"


def _joined(blocks: list[list[Terms]], zero: Operator) -> Terms:
    """The terms of a block matrix, given those of its blocks, which all have the shape of `zero`."""
    joined: Terms = []
    for k in range(len(blocks[0][0])):
        rows = [[zero if terms[k] is None else sp.csr_array(terms[k]) for terms in row] for row in blocks]
        is_absent = all(block is zero for row in rows for block in row)
        joined.append(None if is_absent else sp.block_array(rows, format="csr"))
    return joined
