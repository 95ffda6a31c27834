"""Reduced models that are structures again: M, damping and K, projected on one basis of positions."""

import numpy as np

from ..core.errors import InputError
from ..core.linalg import Matrix, adjoint
from ..pencils.second_order import first_order_form
from ..projection.modal import Modal
from ..projection.splitting import split
from ..projection.structure import Structure
from ..projection.surrogate import Surrogate
from ..systems.system import System
from .families import Balanced, Family, leading_directions


class Structures:
    """The family of projections on the rigid modes and the leading positions of the balanced states."""

    def __init__(
        self, structure: Structure, surrogate: Surrogate, balanced: Balanced, kept: int, match_dc: bool
    ) -> None:
        modal = self._modal = structure.modal
        if kept != 2 * modal.rigid:
            cause = "its damping couples the rigid-body modes with the others"
            if kept > 2 * modal.rigid:
                cause = "it has modes that are not stable, beyond those of a rigid body"
            raise InputError(
                f'preserve="second_order" cannot keep the unstable part of this structure exactly: {cause}. '
                "Leave preserve out to get a model of first order."
            )
        self._structure = structure
        flexible = slice(modal.rigid, None)
        root = np.sqrt(modal.spring[flexible])[:, None]
        positions = np.vsplit(surrogate.right(balanced.V), 2)[0]
        velocities = np.vsplit(surrogate.left(balanced.W), 2)[1]
        snapshots = np.hstack([balanced.weighted(root * part[flexible]) for part in (positions, velocities)])
        # The modes that follow the load at once are no states of the surrogate, but are part of the answer.
        loads = np.hstack([modal.B, adjoint(modal.Cp), adjoint(modal.Cv)])[flexible] / root
        first = np.hstack([loads * modal.is_static[flexible, None], loads[:, : modal.B.shape[1] * match_dc]])
        U, least = leading_directions(snapshots, first)
        self._basis = U / root
        self.family = Family(self._member, least, U.shape[1], step=2)

    def _restricted(self, size: int) -> Modal:
        return self._modal.restricted(self._basis[:, :size], self._structure.shift)

    def _member(self, size: int) -> Surrogate:
        modal = self._restricted(size)
        whole = modal.surrogate()
        if not modal.rigid:
            return whole
        return split(whole, self._modal.slowest, exempt=modal.rigid_states())[1]

    def system(self, order: int, like: System) -> tuple[System, Matrix, Matrix]:
        """The member with `order` flexible states, in modes of unit mass, and its V and W."""
        structure = self._structure
        modal = self._restricted(order // 2)
        scale = 1 / np.sqrt(np.where(modal.mass > 0, modal.mass, modal.spring / self._modal.slowest**2))
        damping = modal.damping * np.outer(scale, scale)
        if structure.matrices.has_hermitian_damping:
            damping = (damping + adjoint(damping)) / 2
        A, E = first_order_form(np.diag(1.0 * (modal.mass > 0)), damping, modal.K * np.outer(scale, scale))
        B = scale[:, None] * modal.B
        C = np.hstack([modal.Cp * scale, modal.Cv * scale])
        names = {"input_names": like.input_names, "output_names": like.output_names}
        system = System(A.toarray(), np.vstack([np.zeros_like(B), B]), C, modal.D, E.toarray(), None, **names)
        shapes = structure.V[:, : len(self._modal.shapes)] @ (self._modal.shapes @ modal.shapes * scale)
        duals = np.where(
            modal.mass > 0,
            structure.matrices.M @ shapes,
            structure.matrices.elastic @ shapes / self._modal.slowest**2,
        )
        zero = np.zeros_like(shapes)
        return system, np.block([[shapes, zero], [zero, shapes]]), np.block([[duals, zero], [zero, shapes]])
