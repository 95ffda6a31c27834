"""One basis for all parameters, and the solves of the full model that check it and enlarge it."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from ...backends.family import Family
from ...backends.protocol import SingularShift
from ...core.factors import beside, inner
from ...core.linalg import Matrix, Sparse, Vector, adjoint, hermitian_part
from ...iterations.basis import Basis
from ...pencils.matrices import multiply
from ...pencils.operators import Operators
from ...systems.box import Box
from ...systems.parametric import combination
from .affine import Affine, mapped
from .stability import unstable_at

#: An iterative solve has only to find the surrogate's error, and does so to this relative accuracy.
ROUGH = 1e-2
#: A term with entries in less than this share of the rows, such as a film, is worked with on those alone.
LOCAL = 0.3
#: The dimensions in which residuals are measured.
SKETCH = 24
#: What makes a semidefinite energy a norm, relative to the diagonal.
RIDGE = 1e-10


class Point(NamedTuple):
    """A value of the parameters and of s, with the peak gain at those parameters."""

    values: Vector
    s: complex
    peak: float


class Probe(NamedTuple):
    """The full model at a point: its transfer function, and the projection's errors in that and in x."""

    point: Point
    transfer: Matrix
    error: Matrix
    correction: Matrix


def _diagonal_weights(model: Affine, values: Vector) -> Vector:
    """The size of each unknown's own entry in P, which makes the basis independent of units."""
    static, dynamic = (np.abs(model.coefficient(power, values).diagonal()) for power in (0, model.degree))
    weights = static + dynamic * model.local_rates(values).min() ** model.degree
    return np.where(weights > 0, weights, np.median(weights[weights > 0]) if weights.any() else 1)


def _sketch(weights: Vector) -> Sparse:
    """A random map to a few dimensions that roughly keeps norms (Balabanov and Nouy, 2019)."""
    generator = np.random.default_rng(0)
    entries = generator.normal(size=len(weights)) / np.sqrt(weights)
    rows = generator.permutation(len(weights)) % SKETCH
    return sp.csc_array((entries, rows, np.arange(len(weights) + 1)), shape=(SKETCH, len(weights)))


class ParametricSpace(Basis):
    """One basis for all parameters, with every term projected on it."""

    def __init__(self, model: Affine, box: Box, operators: Operators) -> None:
        resources = operators.resources
        weights = _diagonal_weights(model, box.centre)
        metric = partial(np.multiply, weights[:, None])
        # Columns cost no memory until they are written, and to move them would double it.
        capacity = int(np.clip(resources.available // (32 * model.size), 64, 1024))
        super().__init__(model.size, model.dtype, resources.workers, metric, capacity=capacity)
        self.model = model
        self.box = box
        # Multigrid coarsens along the first term, so the terms are expanded about the centre of the box.
        central = [sp.csr_array(model.coefficient(power, box.centre)) for power in range(model.degree + 1)]
        varying = [term.matrix for term in model.terms if term.parameter]
        self.factorizations = operators.factorizations(
            Family(*central, *varying, is_first_order=model.degree == 1), rough=True
        )
        self.resources = resources
        self._projections: list[Matrix] = [np.zeros((0, 0), model.dtype) for _ in model.terms]
        self._supports = [self._support(term.matrix) for term in model.terms]
        self._sketch = _sketch(weights)
        self._sketches: list[Matrix] = [np.zeros((SKETCH, 0), model.dtype) for _ in model.terms]

    @staticmethod
    def _support(matrix: Sparse) -> tuple[Vector | slice, Sparse]:
        """The unknowns that a term touches, and its entries among them."""
        rows = np.flatnonzero(np.diff(matrix.indptr) + np.bincount(matrix.indices, minlength=matrix.shape[0]))
        return (rows, matrix[rows][:, rows]) if len(rows) < LOCAL * matrix.shape[0] else (slice(None), matrix)

    def _append(self, vectors: Matrix) -> None:
        """Border the projections of the terms as well."""
        old = self.dimension
        super()._append(vectors)
        if self.dimension == old:
            return
        for k, (rows, matrix) in enumerate(self._supports):
            V = self.V[rows]
            small = np.pad(self._projections[k], (0, self.dimension - old))
            images = multiply(matrix, V[:, old:], self._workers)
            self._sketches[k] = np.hstack([self._sketches[k], self._sketch[:, rows] @ images])
            small[:, old:] = inner(V, images, self._workers)
            if self.model.hermitian[k]:
                small[old:, :old] = adjoint(small[:old, old:])
            else:
                images = multiply(matrix.conj(copy=False).T.tocsr(), V[:, old:], self._workers)
                small[old:, :old] = inner(images, V[:, :old], self._workers)
            self._projections[k] = small

    def projection(self) -> tuple[Affine, Matrix]:
        """The model on V X, and that X, which makes the energy at the centre the identity."""
        full = self.model
        terms = [
            term._replace(matrix=small) for term, small in zip(full.terms, self._projections, strict=True)
        ]
        B = mapped(lambda term: inner(self.V, term, self._workers), full.B)
        C = [mapped(lambda term: term @ self.V, each) for each in full.C]
        model = replace(full, terms=terms, B=B, C=C)

        coordinates = np.eye(self.dimension)
        with suppress(np.linalg.LinAlgError):
            energy = model.coefficient(0, self.box.centre)
            if model.degree == 1 and not all(model.hermitian):
                # A lossless part of the model stores energy, but has none in the Hermitian part of A.
                mass = model.coefficient(1, self.box.centre)
                slowest = 1 / (np.linalg.norm(np.linalg.solve(energy, mass), 2) or 1)
                energy = energy + slowest * mass + RIDGE * coordinates
            coordinates = adjoint(
                solve_triangular(np.linalg.cholesky(hermitian_part(energy)), coordinates, lower=True)
            )
        return model.projected(coordinates), coordinates

    def sketched(self, coordinates: Matrix) -> Affine:
        """The model on V `coordinates` with its equations sketched, for the sizes of residuals."""
        terms = [
            term._replace(matrix=M @ coordinates)
            for term, M in zip(self.model.terms, self._sketches, strict=True)
        ]
        return replace(self.model, terms=terms, B=mapped(self._sketch.__matmul__, self.model.B))

    def _residuals(self, points: list[Point]) -> tuple[list[Matrix], list[Matrix]]:
        """The projection's states at the points, and what they leave of the right-hand sides."""
        model = self.model
        sources = [combination(model.B, point.values) for point in points]
        weights = np.array([model.weights(point.values, point.s) for point in points])
        if not self.dimension:
            return [np.zeros_like(B) for B in sources], sources
        coordinates = []
        for B, row in zip(
            np.hsplit(inner(self.V, beside(*sources), self._workers), len(points)), weights, strict=True
        ):
            small = sum(weight * term for weight, term in zip(row, self._projections, strict=True))
            try:
                coordinates.append(np.linalg.solve(small, B))
            except np.linalg.LinAlgError:
                coordinates.append(np.zeros_like(B))
        states = self.lift(np.hstack(coordinates))
        residuals = beside(*sources).astype(states.dtype, copy=False)
        for (rows, matrix), column in zip(self._supports, weights.T, strict=True):
            images = multiply(matrix, states[rows], self._workers)
            residuals[rows] -= images * np.repeat(column, sources[0].shape[1])
        return np.hsplit(states, len(points)), np.hsplit(residuals, len(points))

    def _central_weights(self, point: Point) -> tuple[complex, ...]:
        """The coefficients of the terms that are factored."""
        offsets = self.model.weights(point.values - self.box.centre, point.s)
        varying = [offset for offset, term in zip(offsets, self.model.terms, strict=True) if term.parameter]
        return (*(point.s**power for power in range(self.model.degree + 1)), *varying)

    def probe(self, points: list[Point]) -> list[Probe]:
        """Solve the full model at the points, starting from the projection's solution."""
        model = self.model
        with self.resources.phase("residuals"):
            states, residuals = self._residuals(points)
        weights = [self._central_weights(point) for point in points]
        try:
            corrections = self.factorizations.estimate(weights, residuals, ROUGH)
        except SingularShift as singular:
            point = dict[Any, Point](zip(weights, points, strict=True))[singular.shift]
            raise unstable_at(self.box, point.values, point.s + (model.dt is not None)) from None
        probes = []
        for point, state, correction in zip(points, states, corrections, strict=True):
            C = model.outputs(point.values, point.s)
            error = C @ correction
            probes.append(
                Probe(point, C @ state + error + model.feedthrough(point.values), error, correction)
            )
        return probes

    def learn(self, probes: list[Probe], accuracy: float) -> None:
        """Add the corrections, for the worst combination of inputs and any that miss the `accuracy`."""
        blocks = []
        for probe in probes:
            _, errors, directions = np.linalg.svd(probe.error, full_matrices=False)
            count = max(np.count_nonzero(errors > accuracy * probe.point.peak), 1)
            blocks.append(probe.correction @ adjoint(directions[:count]))
        with self.resources.phase("orthogonalization"):
            self.extend(beside(*blocks), rough=True)
