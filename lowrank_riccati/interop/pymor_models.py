"""Convert to and from pyMOR's models, and give them this toolkit's solvers."""

from typing import Any, Unpack

from scipy.sparse.linalg import LinearOperator

from ..core.errors import InputError
from ..solvers.options import LINEAR_METHODS, RICCATI_METHODS, Keywords, Options
from ..systems.solver import require_system
from ..systems.system import System
from .optional import require

PYMOR = "pymor>=2026.1"


def pymor_solvers(**options: Unpack[Keywords]) -> Any:
    """Return the `MatrixEquationSolvers` with which a pyMOR model runs on this toolkit.

    Parameters
    ----------
    **options
        Those of `lyapunov`, for the low-rank solvers. A `method` that only one kind of equation has, like
        "adi" or "radi", leaves the other kind at "auto".

    Returns
    -------
    MatrixEquationSolvers
        Their Gramians are accurate in every state relative to its own size, whatever the model's units.

    Raises
    ------
    InputError
        For an unknown option, or a bad value of one.
    ImportError
        If pyMOR is not installed.

    Examples
    --------
    >>> import numpy as np
    >>> from pymor.models.iosys import LTIModel
    >>> fom = LTIModel.from_matrices(np.array([[-2.0]]), np.array([[2.0]]), np.array([[3.0]]))
    >>> fom.with_(matrix_equation_solvers=pymor_solvers()).hsv().round(12)
    array([1.5])
    """
    default = require("pymor.solvers.matrix_equations.default", PYMOR)
    from . import pymor_equations

    method = Options.parse({**options, "shifts": None}, (*LINEAR_METHODS, *RICCATI_METHODS[1:3])).method
    linear, riccati = (
        {**options, "method": method if method in methods else "auto"}
        for methods in (LINEAR_METHODS, RICCATI_METHODS)
    )
    return default.MatrixEquationSolvers(
        lyapunov=pymor_equations.DenseLyapunov(),
        lyapunov_lr=pymor_equations.LowRankLyapunov(linear),
        riccati=pymor_equations.DenseRiccati(),
        riccati_lr=pymor_equations.LowRankRiccati(riccati),
    )


def to_pymor(system: System, **options: Unpack[Keywords]) -> Any:
    """Return a pyMOR `LTIModel` that stays sparse, and solves with `pymor_solvers(**options)`.

    Parameters
    ----------
    system
        A model whose A and E are matrices.
    **options
        Those of `pymor_solvers`.

    Returns
    -------
    LTIModel
        With copies of the matrices.

    Raises
    ------
    InputError
        If A or E is a `LinearOperator`, or an option is wrong.
    ImportError
        If pyMOR is not installed.

    Examples
    --------
    >>> round(float(to_pymor(System([[-2.0]], [2], [3])).h2_norm()), 12)
    3.0
    """
    solvers, iosys = pymor_solvers(**options), require("pymor.models.iosys", PYMOR)
    if any(isinstance(M, LinearOperator) for M in (require_system(system).A, system.E)):
        raise InputError("A or E is a LinearOperator, but pyMOR's from_matrices needs stored matrices.")
    # pyMOR takes a D that is given for nonzero, and makes the arrays that it is handed read-only.
    matrices = system.A, system.B, system.C, system.D if system.D.any() else None, system.E
    return iosys.LTIModel.from_matrices(
        *(None if M is None else M.copy() for M in matrices),
        sampling_time=system.dt or 0,
        matrix_equation_solvers=solvers,
    )


def from_pymor(model: Any, mu: Any = None) -> System:
    """Return the `System` of a pyMOR `LTIModel` or `SecondOrderModel`, at the parameter values `mu`.

    Parameters
    ----------
    model
        The pyMOR model.
    mu
        The values of its parameters, if it has any.

    Returns
    -------
    System
        Sparse where the model is. A second-order model comes in first-order form.

    Raises
    ------
    InputError
        For another type of model, a missing `mu`, or a large A or E that is not made of stored matrices.
    ImportError
        If pyMOR is not installed.

    Examples
    --------
    >>> from_pymor(to_pymor(System([[-2.0]], [2], [3]))).n
    1
    """
    iosys = require("pymor.models.iosys", PYMOR)
    from .pymor_equations import LARGEST_DENSE, can_be_matrix, matrix

    if isinstance(model, iosys.SecondOrderModel):
        model = model.to_lti()
    if not isinstance(model, iosys.LTIModel):
        raise InputError(f"model must be a pyMOR LTIModel or SecondOrderModel, not {type(model).__name__}.")
    if model.parametric and mu is None:
        raise InputError(f"The model has the parameters {model.parameters}. Give their values as mu.")
    mu = model.parameters.parse(mu) if model.parametric else None
    A, B, C, D, E = (getattr(model, name).assemble(mu) for name in "ABCDE")
    if not (can_be_matrix(A) and can_be_matrix(E)):
        raise InputError(
            f"A or E is not made of stored matrices, and with more than {LARGEST_DENSE} states is too large "
            "to be made dense."
        )
    inputs, outputs = B.as_range_array().to_numpy(), C.as_source_array().to_numpy().conj().T
    mass = None if isinstance(E, iosys.IdentityOperator) else matrix(E).copy()
    return System(matrix(A).copy(), inputs, outputs, matrix(D), mass, model.sampling_time or None)
