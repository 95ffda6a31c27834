"""Matrices, systems and solutions from files, and public models by name."""

from .load import load_matrix, load_solution, load_system

__all__ = ["load_matrix", "load_solution", "load_system"]
