"""Large sparse Lyapunov, Stein and Riccati equations, and the model reduction and control built on them."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._version import __version__
from .analysis.gradient import h2_gradient
from .analysis.hinf_norm import hinf_norm
from .backends.protocol import Backend, Factorization
from .control.differential import differential_riccati
from .control.hinf_feedback import hinf_feedback
from .core.errors import (
    AccuracyWarning,
    ConvergenceError,
    Error,
    InputError,
    Interrupted,
    NoSolutionError,
    UnstableError,
)
from .core.results import LowRankSolution, Progress, Stats, SylvesterSolution
from .reduction.balanced import balanced_truncation
from .reduction.irka import irka
from .reduction.lqg import lqg_balanced_truncation
from .reduction.modal import modal_truncation
from .reduction.norms import h2_norm, hankel_singular_values
from .reduction.parametric.reduce import parametric_reduction
from .reduction.result import Reduction
from .simulation.response import simulate, step_response
from .solvers.linear import lyapunov, stein
from .solvers.riccati import care, dare
from .solvers.sylvester import sylvester
from .systems.control import kalman, lqr
from .systems.gramians import cross_gramian, gramians
from .systems.modes import Modes, modes
from .systems.parametric import ParametricSystem
from .systems.system import System

if _TYPE_CHECKING:
    from . import compat, dense, gallery, interop, io, plot
    from .io import fetch, load_matrix, load_solution, load_system

__all__ = [
    "AccuracyWarning",
    "Backend",
    "ConvergenceError",
    "Error",
    "Factorization",
    "InputError",
    "Interrupted",
    "LowRankSolution",
    "Modes",
    "NoSolutionError",
    "ParametricSystem",
    "Progress",
    "Reduction",
    "Stats",
    "SylvesterSolution",
    "System",
    "UnstableError",
    "__version__",
    "balanced_truncation",
    "care",
    "compat",
    "cross_gramian",
    "dare",
    "dense",
    "differential_riccati",
    "fetch",
    "gallery",
    "gramians",
    "h2_gradient",
    "h2_norm",
    "hankel_singular_values",
    "hinf_feedback",
    "hinf_norm",
    "interop",
    "io",
    "irka",
    "kalman",
    "load_matrix",
    "load_solution",
    "load_system",
    "lqg_balanced_truncation",
    "lqr",
    "lyapunov",
    "modal_truncation",
    "modes",
    "parametric_reduction",
    "plot",
    "simulate",
    "stein",
    "step_response",
    "sylvester",
]


def __getattr__(name: str) -> object:
    """Import on first use what a solve does not need."""
    if name in ("compat", "dense", "gallery", "interop", "io", "plot"):
        return _import_module(f"{__name__}.{name}")
    if name in ("fetch", "load_matrix", "load_solution", "load_system"):
        return getattr(_import_module(f"{__name__}.io"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
