"""The matrices of one model, each read when it is first needed, and the account of those that never are."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core import checks
from ..core.errors import warn
from ..core.linalg import Matrix, Operator
from .source import Deferred, Need, Variable, check_claim
from .stored_model import StoredModel


class Parts:
    """The matrices of a `stored` model by role, and in front of them those that the caller has `given`."""

    def __init__(self, stored: StoredModel, given: dict[str, Any], limit: int) -> None:
        self.stored, self.label, self.given, self.limit = stored, stored.label, given, limit
        self._read: dict[Variable, Any] = {}
        #: The roles of the file's matrices that went into the system, or that the caller replaced.
        self._settled: set[str] = set()

    def announce(self, assumption: str) -> None:
        warn(f"{self.label}: {assumption}.", UserWarning)

    def _matrix(self, variable: Variable, need: Need) -> Any:
        if variable not in self._read:
            value = variable.value()
            if isinstance(value, Deferred) and need.is_square and need.rows is None:
                # The first matrix may name the nodes, by which the others and the ports are then placed.
                self.stored = replace(self.stored, unknowns=value.unknowns())
            self._read[variable] = variable.as_matrix(value, replace(need, unknowns=self.stored.unknowns))
        return self._read[variable]

    def from_file(self, role: str, need: Need) -> Any:
        """Look at the file's own matrix, or None. MATLAB users write [] for one that is absent."""
        if role not in self.stored.parts:
            return None
        matrix = self._matrix(self.stored.parts[role], need)
        return None if matrix.shape == (0, 0) and role != "A" and not self.stored.manifest else matrix

    def shape(self, role: str, need: Need) -> tuple[int, ...] | None:
        """Return the shape of the file's own matrix, without reading it if its header tells."""
        if role in self.stored.parts and (stated := self.stored.parts[role].shape) is not None:
            return stated
        return None if (matrix := self.from_file(role, need)) is None else tuple(matrix.shape)

    def settle(self, *roles: str) -> None:
        """Count the file's matrices of these roles as accounted for."""
        self._settled.update(roles)

    def take(self, role: str, need: Need) -> Any:
        """Return the caller's matrix, or else the file's, or None."""
        self.settle(role)
        if role not in self.given:
            return self.from_file(role, need)
        given = self.given[role]
        return self._matrix(given, need) if isinstance(given, Variable) else given

    def is_leftover(self, role: str) -> bool:
        """Beside a capital A, a small d or e may as well be left over from a workspace."""
        parts = self.stored.parts
        lead = parts.get("A") or parts["K"]
        return role in parts and parts[role].path[-1].islower() and not lead.path[-1].islower()

    def optional(self, role: str, shape: tuple[int, int], is_square: bool = False) -> Any:
        """Return D or E. One that may be a leftover counts only if it has the right shape."""
        need = Need(*shape, is_square)
        if role not in self.given and self.is_leftover(role):
            if self.shape(role, need) != shape:
                return None
            spelling = self.stored.parts[role].path[-1]
            self.announce(f"its variable {spelling} is taken for {role}. If it is not, rename it")
        return self.take(role, need)

    def square(self, role: str, matrix: Any, n: int | None = None) -> Operator:
        return checks.square_operator(f"{self.label}: {role}", matrix, n)

    def dense(self, role: str, matrix: Any, rows: int | None, columns: int | None) -> Matrix:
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

    def unused(self, orders: set[int]) -> dict[str, tuple[int, ...]]:
        """Return the names and shapes of the matrices left over that fit a model of one of these orders."""
        idle = [variable for role, variable in self.stored.parts.items() if role not in self._settled]
        found = {}
        for variable in (*idle, *self.stored.spare):
            shape = self._read[variable].shape if variable in self._read else variable.size()
            if shape is None or len(shape) > 2 or np.prod(shape, dtype=object) <= 1:
                continue
            # Workspaces are full of vectors such as x0 and hsv. A capital marks one as a matrix.
            is_capital = variable.path[-1][:1].isupper()
            is_matrix = is_capital or bool(variable.member) or min((*shape, 1)[:2]) > 1
            if (is_matrix and (orders - {1}) & set(shape)) or (is_capital and variable in idle):
                found[variable.member or variable.name] = tuple(map(int, (*shape, 1)[:2]))
        return found
