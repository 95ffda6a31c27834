"""Distributed MUMPS through PyMUMPS. The matrix and right-hand sides are on rank 0, the factors on all.

MUMPS is by Amestoy, Duff, Koster and L'Excellent (2001).
"""

import itertools
import weakref
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.linalg import Matrix, Vector
from .definite import supernodal_costs
from .family import Family, evaluate
from .ordering import inverse_permutation
from .protocol import Costs, Engine, SingularShift, Solver
from .ranks import command, world

ANALYSE, FACTOR, SOLVE = 1, 2, 3
#: Values of INFOG(1).
SINGULAR, OUT_OF_MEMORY, WORKSPACE_TOO_SMALL = (-6, -10), (-5, -7, -13), (-8, -9, -11, -14, -17, -20)
#: Values of SYM: LU, and L D Lᵀ with pivoting, for real and complex symmetric matrices.
GENERAL, SYMMETRIC = 0, 2
#: Each try doubles the margin on the predicted workspace, which starts at 20%.
TRIES = 6

#: This rank's part of each MUMPS instance. The functions down to `_destroy` run on every rank.
_instances: dict[int, Any] = {}
_numbers = itertools.count()


def _run(instance: Any, job: int) -> int:
    """Run a job, and return its status, which all ranks share."""
    try:
        instance.run(job)
    except RuntimeError:
        return int(instance.get_infog(1))
    return 0


def _analyse(number: int, is_complex: bool, symmetry: int, structure: tuple[Vector, ...] = ()) -> int:
    import mumps

    context = mumps.ZMumpsContext if is_complex else mumps.DMumpsContext
    instance = _instances[number] = context(par=1, sym=symmetry, comm=world())
    instance.set_silent()
    if structure:
        rows, columns, position = structure
        instance.set_shape(len(position))
        instance.set_centralized_assembled_rows_cols(rows, columns)
        instance.id.perm_in = instance.cast_array(position)
    instance.set_icntl(6, 0)  # An analysis that looks at no values holds for every shift.
    instance.set_icntl(7, 1)  # The order is ours.
    if symmetry == SYMMETRIC and not is_complex:
        instance.set_icntl(13, 1)  # ScaLAPACK at the root would leave its pivots out of the inertia.
    return _run(instance, ANALYSE)


def _widen(instance: Any) -> None:
    instance.set_icntl(14, 2 * instance.get_icntl(14) + 20)


def _factor(number: int, values: Vector | None = None) -> int:
    instance = _instances[number]
    if values is not None:
        instance.set_centralized_assembled_values(values)
    for _ in range(TRIES):
        status = _run(instance, FACTOR)
        if status not in WORKSPACE_TOO_SMALL:
            break
        _widen(instance)
    return status


def _solve(number: int, transposed: bool, rhs: Matrix | None = None) -> int:
    instance = _instances[number]
    instance.set_icntl(9, 0 if transposed else 1)
    if rhs is not None:
        instance.id.lrhs, instance.id.nrhs = rhs.shape
        instance.id.rhs = instance.cast_array(rhs)
    return _run(instance, SOLVE)


def _refactor(number: int) -> int:
    """A solve gets the workspace that the factorization left, so only a new one can give it more."""
    _widen(_instances[number])
    return _factor(number)


def _destroy(number: int) -> None:
    _instances.pop(number).destroy()


def _check(status: int) -> None:
    if status:
        is_memory = status in OUT_OF_MEMORY + WORKSPACE_TOO_SMALL
        cause = "ran out of memory; use more ranks" if is_memory else "failed"
        raise InputError(f"MUMPS {cause} (INFOG(1) = {status}).")


class _Distributed(Solver):
    def __init__(self, number: int, nbytes: float, sign: int) -> None:
        self._number, self.nbytes, self._sign = number, nbytes, sign

    def solve(self, rhs: Matrix, adjoint: bool, accuracy: float) -> Matrix:
        for _ in range(TRIES):
            x = np.array(rhs.conj() if adjoint else rhs, order="F")
            status = command(_solve, self._number, adjoint, rhs=x) if x.size else 0
            if status not in WORKSPACE_TOO_SMALL:
                break
            _check(command(_refactor, self._number))
        _check(status)
        return x.conj() if adjoint else x

    def proves_negative_definite(self) -> bool:
        return self._sign < 0

    def proves_positive_definite(self) -> bool:
        return self._sign > 0


class Mumps(Engine):
    """A MUMPS instance holds one analysis and one factorization.

    All instances share one order, and one whose shift was dropped takes the next without a new analysis.
    """

    name = "mumps"
    concurrent = False

    def __init__(self, family: Family) -> None:
        self.family = family
        self._ranks: int = world().size
        self._owned: list[int] = []
        self._free: dict[bool, list[int]] = {False: [], True: []}

    def prepare(self) -> None:
        self._pattern = (self.family.triangle if self.family.symmetric else self.family.pattern).tocoo()
        position = inverse_permutation(self.family.order)
        self._structure = tuple(
            (i + 1).astype(np.int32) for i in (self._pattern.row, self._pattern.col, position)
        )

    def _instance(self, is_complex: bool) -> int:
        if self._free[is_complex]:
            return self._free[is_complex].pop()
        while self._free[not is_complex]:
            self._owned.remove(number := self._free[not is_complex].pop())
            command(_destroy, number)
        self._owned.append(number := next(_numbers))
        symmetry = SYMMETRIC if self.family.symmetric else GENERAL
        _check(command(_analyse, number, is_complex, symmetry, structure=self._structure))
        return number

    def factorize(self, shift: complex) -> Solver:
        values = np.ascontiguousarray(
            evaluate(self.family.terms, shift)[self._pattern.row, self._pattern.col]
        )
        is_complex = values.dtype.kind == "c"
        number = self._instance(is_complex)
        status = command(_factor, number, values=values)
        # INFOG(22): the megabytes in use on all ranks. `memory` is one rank's share.
        nbytes = 1e6 * _instances[number].get_infog(22) / self._ranks
        # INFOG(12): in a real L D Lᵀ, the negative pivots.
        negative = _instances[number].get_infog(12) if self.family.symmetric and not is_complex else None
        solver = _Distributed(number, nbytes, (negative == 0) - (negative == self.family.n))
        weakref.finalize(solver, self._free[is_complex].append, number)
        if status in SINGULAR:
            raise SingularShift(shift)
        _check(status)
        return solver

    def costs(self, is_complex: bool) -> Costs:
        # LU is two Cholesky factorizations.
        triangles = 1 if self.family.symmetric else 2
        costs = Costs(*(triangles * cost / self._ranks for cost in supernodal_costs(self.family)))
        return costs.as_complex() if is_complex or self.family.is_complex else costs

    def close(self) -> None:
        while self._owned:
            command(_destroy, self._owned.pop())
