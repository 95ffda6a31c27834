"""Matrices, systems and solutions from files, and public models by name."""

from .download import catalogue, fetch
from .load import load_matrix, load_solution, load_system
from .parametric import load_parametric_system

__all__ = ["catalogue", "fetch", "load_matrix", "load_parametric_system", "load_solution", "load_system"]
