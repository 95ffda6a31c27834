"""A second-order system, solved by projecting its M, damping and K."""

import numpy as np

from ..core.errors import UnstableError
from ..core.linalg import Matrix
from ..iterations.spectrum import not_stable
from ..pencils.operators import Operators
from ..projection.refinement import Refinement
from ..projection.rigid import rigid_error
from ..projection.splitting import split
from ..projection.structure import NotDefinite, Structure, structure_of
from ..projection.surrogate import Surrogate
from ..projection.sweep import Band, gains
from ..solvers.journal import reporter
from ..solvers.options import Options
from .system import System

#: Modes on the axis whose residues are below this fraction of the others' were only met through rounding.
IDLE = 1e-18
#: A mode too fast to resolve passes for massless. It has less than this share of the static compliance.
STATIC_NOISE = 1e-9


def find_structure(operators: Operators, system: System, options: Options) -> Structure | None:
    """The system as a structure with its first factorization, if it is one and no method was named."""
    if system.dt is not None or options.method != "auto" or options.shifts is not None:
        return None
    if (structure := structure_of(operators, system.B, system.C, system.D)) is None:
        return None
    try:
        structure.begin()
    except NotDefinite:
        return None
    return structure


class ProjectedStructure:
    """Refines a structure's projection. What is not stable is `kept` if that is allowed, and else refused."""

    def __init__(
        self,
        structure: Structure,
        options: Options,
        band: Band | None = None,
        keep_unstable: bool = False,
        energy: bool = False,
    ) -> None:
        self.structure, self._band, self._keep_unstable = structure, band, keep_unstable
        if structure.rigid and not keep_unstable:
            raise rigid_error(structure.rigid)
        if band is None and not structure.D.nnz and (structure.n > 200 or not keep_unstable):
            raise UnstableError(
                "The structure has no damping, so all its eigenvalues lie on the imaginary axis and the "
                "Gramian does not exist. Give the frequencies that matter as band=(low, high), or add "
                "damping.",
                1j * np.sqrt(structure.shift),
            )
        self.refinement = Refinement(structure, band, self._stable_part, reporter(options), energy)
        self.kept: Surrogate | None = None

    def _stable_part(self, whole: Surrogate) -> Surrogate:
        modal, self.kept = self.structure.modal, None
        if not modal.rigid and whole.dissipative and (self._band or not len(whole.sweep.undamped)):
            return whole
        kept, rest = split(whole, modal.slowest, modal.rigid_states(), keep_undamped=self._band is None)
        self.kept = kept if kept.order else None
        return rest

    def settle(self, accuracy: float) -> Surrogate:
        """Return the stable part, with bases in the coordinates of the structure's `modal`."""
        rest = self.refinement.settle(accuracy)
        if self.kept is not None and not self._keep_unstable:
            point = np.array([(1 + 1j) * self.structure.modal.slowest])
            sizes = [gains(part.sweep(point) - part.model.D)[0] for part in (self.kept, rest)]
            if sizes[0] > IDLE * sizes[1]:
                pole = max(self.kept.sweep.poles, key=lambda pole: pole.real)
                raise not_stable(complex(max(pole.real, 0), abs(pole.imag)))
            self.kept = None
        return rest

    @property
    def polynomial(self) -> list[Matrix]:
        """[M₀], or for an improper transfer function [M₀, M₁], without what only rounding has put there."""
        modal = self.structure.modal
        D, root = modal.surrogate().model.D, np.sqrt(modal.spring)
        inputs, positions, velocities = (
            np.linalg.norm(M / root, axis=1) for M in (modal.B.T, modal.Cp, modal.Cv)
        )
        noise = STATIC_NOISE * np.outer(positions + modal.slowest * velocities, inputs)
        D = np.where(np.abs(D - modal.D) > noise, D, modal.D)
        return (
            [D, modal.slope]
            if (np.abs(modal.slope) > STATIC_NOISE * np.outer(velocities, inputs)).any()
            else [D]
        )
