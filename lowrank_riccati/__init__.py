"""Large sparse Lyapunov, Stein and Riccati equations."""

from ._version import __version__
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
from .systems.system import System

import importlib
def __getattr__(name):
    if name in ("dense", "gallery", "compat", "interop", "plot"):
        return importlib.import_module(f"lowrank_riccati.{name}")
    if name in ("load_matrix", "load_system", "load_solution", "fetch"):
        return getattr(importlib.import_module("lowrank_riccati.io"), name)
    raise AttributeError(name)
