"""Choose a back end from the structure, and refuse what cannot fit before any work is done."""

from typing import Any

from .. import kernels
from ..core.errors import InputError
from ..core.resources import Resources, show_bytes
from .amg import Amg, amg_costs, has_pyamg, suits_multigrid
from .cholmod import Cholmod, load_cholmod
from .definite import has_wide_separators, needs_no_supernodes
from .family import Family
from .fill import predict_fill
from .lanes import Lanes
from .protocol import Engine
from .qdldl import Qdldl, has_qdldl
from .rslab import Rslab, has_rslab
from .superlu import LIMITS, SuperLU, exceeds_index_range

BACKENDS = ("auto", "lanes", "superlu", "qdldl", "rslab", "cholmod", "amg", "mumps")
#: Nominal nanoseconds: to order and analyse, for each unknown, and to build a hierarchy, for each entry.
ORDERING, COARSENING = 2500, 250


def _obstacle(engine: Any, resources: Resources) -> str | None:
    """Say why a direct engine cannot factor, if it cannot."""
    family: Family = engine.family

    def verdict() -> str | None:
        needed = engine.peak * engine.costs(False).nbytes
        estimate = (
            f"A factorization of A + sE (n = {family.n}) would hold about {family.fill.entries:.1e} entries"
        )
        if engine.name == "superlu" and exceeds_index_range(family, family.fill.entries):
            return f"{estimate} ({show_bytes(needed)}). {LIMITS}"
        if needed > resources.available:
            return (
                f"{estimate} and needs {show_bytes(needed)}, but {show_bytes(resources.available)} are "
                'available. Use backend="amg", backend="mumps" under mpiexec, or a solver of your own.'
            )
        return None

    if verdict() is not None:
        family.fill = predict_fill(family.graph, carefully=True)
    return verdict()


def _rslab(family: Family, resources: Resources | None) -> Engine:
    def fallback() -> Engine:
        engine = SuperLU(family)
        if resources and (obstacle := _obstacle(engine, resources)):
            raise InputError(
                f"L D Lᵀ failed on a singular or very indefinite matrix, so LU is due. {obstacle}"
            )
        return engine

    return Rslab(family, fallback, resources)


def _general_engine(family: Family, resources: Resources | None) -> Engine:
    """The best engine that takes every shift. rslab cannot pivot its way past an empty diagonal."""
    if has_wide_separators(family) and family.pattern.diagonal().all() and family.nearly_symmetric:
        return _rslab(family, resources) if has_rslab() else SuperLU(family)
    return SuperLU(family)


def _suits_lanes(family: Family, resources: Resources | None) -> bool:
    """Solids are left to rslab's dense blocks, and a bundle of factorizations must fit the budget."""
    if not (family.aligned and kernels.are_worthwhile(family.n)):
        return False
    if isinstance(_general_engine(family, resources), Rslab):
        return False
    return resources is None or Lanes.peak * Lanes(family).costs(False).nbytes <= resources.memory


def direct_engine(family: Family, resources: Resources | None = None) -> Engine:
    """The direct engine that suits the family best, among those installed."""
    if _suits_lanes(family, resources):
        return Lanes(family)
    if family.hermitian and family.terms[0].diagonal().all():
        if load_cholmod():
            return Cholmod(family, _general_engine(family, resources))
        if needs_no_supernodes(family) and has_qdldl():
            return Qdldl(family)
    return _general_engine(family, resources)


def _named(name: str, family: Family, resources: Resources) -> Engine:
    if name == "lanes" and not kernels.has_compiler():
        raise InputError(
            'backend="lanes" needs the package numba, which is missing. Use "superlu" or "auto".'
        )
    if name == "lanes":
        return Lanes(family)
    if name == "cholmod" and not load_cholmod():
        raise InputError(
            'backend="cholmod" needs scikit-sparse: install the extra `cholmod`, or use "superlu".'
        )
    if name == "cholmod" and not family.hermitian:
        raise InputError('backend="cholmod" needs Hermitian A and E. Use "superlu" or "auto".')
    if name == "qdldl" and not has_qdldl():
        raise InputError('backend="qdldl" needs the package qdldl, which is missing. Use "superlu".')
    if name == "qdldl" and (family.is_complex or not family.hermitian):
        raise InputError('backend="qdldl" needs real symmetric A and E. Use "superlu" or "auto".')
    if name == "rslab" and not has_rslab():
        raise InputError(
            'backend="rslab" needs the package rslab, which is missing. Use "superlu" or "auto".'
        )
    if name == "rslab" and not family.nearly_symmetric:
        raise InputError(
            'backend="rslab" needs symmetric matrices, real or complex. Use "superlu" or "auto".'
        )
    if name == "cholmod":
        return Cholmod(family, _general_engine(family, resources))
    if name == "rslab":
        return _rslab(family, resources)
    return Qdldl(family) if name == "qdldl" else SuperLU(family)


def _multigrid_wins(direct: Engine, family: Family, resources: Resources, columns: int) -> bool:
    """Compare two typical runs of ADI. A direct back end reuses a few shifts, and so takes more steps."""
    threads = min(resources.workers.count, 2)
    exact = direct.costs(False)
    shared = threads if direct.concurrent else 1
    factorizations = 3 if direct.batch > 1 else (8 if 2 * exact.nbytes <= resources.memory else 12) / shared
    by_direct = (
        ORDERING * family.n + factorizations * exact.factorization + 48 * exact.solve(columns) / shared
    )
    by_multigrid = 48 * amg_costs(family, columns).solve(columns) / min(threads, columns or 1)
    return by_multigrid + COARSENING * family.pattern.nnz < by_direct


def choose_engine(
    name: str, family: Family, resources: Resources, columns: int, rough: bool = False
) -> Engine:
    """Return the engine called `name`, or for "auto" the cheapest for solves with this many columns.

    If the solves are `rough` and no shift comes twice, no factorization can compete with a few V-cycles.
    """
    if name == "mumps":
        from .mumps import Mumps

        return Mumps(family)

    def fallback() -> Engine | None:
        engine = direct_engine(family, resources)
        return None if _obstacle(engine, resources) else engine

    if name == "amg":
        if not has_pyamg():
            raise InputError(
                'backend="amg" needs PyAMG, which is missing. On ARM, except macOS, `pip install pyamg` '
                'builds it with a C++ compiler. Or use "auto".'
            )
        return Amg(family, fallback, resources.workers, columns)
    may_iterate = name == "auto" and family.n > 5000 and has_pyamg() and suits_multigrid(family)
    if may_iterate and rough and kernels.are_worthwhile(family.n):
        return Amg(family, fallback, resources.workers, columns)
    engine = direct_engine(family, resources) if name == "auto" else _named(name, family, resources)
    if may_iterate:
        too_large = engine.peak * engine.costs(False).nbytes > min(
            resources.available, max(2 * resources.memory, 2**28)
        )
        if too_large or _multigrid_wins(engine, family, resources, columns):
            return Amg(family, fallback, resources.workers, columns)
    if obstacle := _obstacle(engine, resources):
        raise InputError(obstacle)
    return engine
