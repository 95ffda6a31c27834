"""Exports that are one text file for each matrix: those of Abaqus, Ansys and CalculiX."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import scipy.sparse as sp

from ...core.errors import InputError, warn
from ...core.linalg import Operator, Vector
from .. import archives, contents
from ..formats import entries, harwell_boeing, loads
from ..source import Deferred, Need, Source, Variable, blaming
from ..unknowns import Unknowns
from . import numbering
from .matrices import Matrices, by_name
from .survey import ANSYS_MAPPING, Job, Piece

#: Abaqus holds an unknown fixed by a diagonal entry of 1e36. No stiffness in any units comes near it.
_PENALTY = 1e35


@dataclass(frozen=True)
class _File:
    """A file that is read, though perhaps not yet placed in a matrix of the right size."""

    source: Source
    value: Any

    def matrix(self, need: Need) -> Operator:
        return Variable((), self.source.label, str).as_matrix(self.value, need)


def opened(piece: Piece) -> Source:
    """Return the contents of a file, unpacked."""
    with blaming(piece.name):
        source = piece.open()
    with blaming(source.label):
        return archives.decompressed(source)


def _read(piece: Piece) -> _File:
    source = opened(piece)
    with blaming(source.label):
        if piece.role == "load" and piece.program == "abaqus":
            return _File(source, loads.read(source, ""))
        return _File(source, contents.one_matrix(source, piece.role).value())


def _read_stiffness(piece: Piece) -> tuple[_File, dict[str, Vector]]:
    """HBMAT writes the load vector below the matrix."""
    source = opened(piece)
    with blaming(source.label):
        if not harwell_boeing.HEADER.search(start := contents.preamble(source)):
            return _File(source, contents.one_matrix(source, piece.role).value()), {}
        K, sides = harwell_boeing.read_with_sides(source, start)
    return _File(source, K), by_name("load", _File(source, sides).matrix(Need()))


def _listed_unknowns(piece: Piece) -> Unknowns | _File:
    """Return the unknowns that a file lists, or its list of nodes."""
    source = opened(piece)
    with blaming(source.label):
        if piece.program == "calculix":
            return numbering.read_dof(source)
        if ".mapping" in piece.name.lower() or ANSYS_MAPPING.search(contents.preamble(source)):
            return numbering.read_mapping(source)
        return _File(source, contents.one_matrix(source, piece.role).value())


def _named_unknowns(files: list[_File]) -> Unknowns | None:
    """Return the unknowns that the entries of the matrices name. A mass matrix may leave some out."""
    named = [file.value.unknowns() if isinstance(file.value, Deferred) else None for file in files]
    if any(named) and not all(named):
        with_nodes, without = (files[[bool(each) for each in named].index(has)] for has in (True, False))
        raise InputError(
            f"{with_nodes.source.label} names nodes, but {without.source.label} only rows. "
            "Export both in one format."
        )
    return reduce(Unknowns.union, filter(None, named)) if all(named) else None


def _placed(file: _File, role: str, job: Job, n: int | None, unknowns: Unknowns | None) -> Operator:
    """Return a matrix, which must have the order n if that is known."""
    matrix = file.matrix(Need(n, n, True, unknowns))
    if matrix.shape != (n or matrix.shape[0],) * 2:
        piece = job.one("numbering") if role == "stiffness" else job.lead
        rival = f", but {piece.name} has {n} unknowns" if piece and n else ""
        raise InputError(
            f"{file.source.label} is {matrix.shape[0]} × {matrix.shape[1]}{rival}. "
            "Check that the files are whole, and of one export."
        )
    if isinstance(listed := file.value, entries.Entries) and role != "damping" and n:
        if job.lead.program == "calculix" and not listed.ends_on_diagonal(n):
            raise file.source.damaged(f"it ends before the last of its {n} unknowns")
        # The last unknowns may be massless, but a file that has lost its end looks the same.
        if _last_row(listed, unknowns) < n - 1:
            warn(
                f"{file.source.label} has no entry for the last unknown. Check that it is whole.", UserWarning
            )
    return matrix


def _last_row(listed: entries.Entries, unknowns: Unknowns | None) -> int:
    if (own := listed.unknowns()) is None or unknowns is None:
        return listed.order - 1
    return int(unknowns.rows(own.nodes, own.directions).max())


def _loads(job: Job, n: int, unknowns: Unknowns | None) -> tuple[dict[str, Vector], list[Piece]]:
    """Return the load vectors, and the files that turned out to hold none."""
    found: dict[str, Vector] = {}
    others = []
    for piece in job.others.get("load", []):
        try:
            vectors = _read(piece).matrix(Need(rows=n, unknowns=unknowns))
            vectors = vectors.T if vectors.shape[0] != n else vectors
            if vectors.shape[0] != n:
                raise InputError(
                    f"{piece.name} has {vectors.shape[1]} rows of loads, but the matrices have {n}."
                )
        except InputError:
            if piece.program:
                raise
            others.append(piece)  # Only a word in its name spoke for it: a load history, perhaps.
            continue
        opened(piece).claim("its load vectors", 8 * n * vectors.shape[1])
        found |= by_name(piece.stem, vectors.toarray() if sp.issparse(vectors) else vectors)
    return found, others


def read(job: Job) -> Matrices:
    """Read the files of a job."""
    stiffness, own_loads = _read_stiffness(job.lead)
    files = {"stiffness": stiffness}
    files |= {role: _read(piece) for role in ("mass", "damping") if (piece := job.one(role))}
    listed = _listed_unknowns(piece) if (piece := job.one("numbering")) else None
    unknowns = _named_unknowns(list(files.values())) or (listed if isinstance(listed, Unknowns) else None)

    K = _placed(stiffness, "stiffness", job, len(unknowns) if unknowns else None, unknowns)
    n = K.shape[0]
    M, damping = (
        _placed(files[role], role, job, n, unknowns) if role in files else None
        for role in ("mass", "damping")
    )
    found = Matrices(K, M, damping, own_loads, unknowns)
    vectors, no_loads = _loads(job, n, unknowns)
    found.loads |= vectors
    found.spare = [contents.stray(piece.name, piece.open) for piece in no_loads]

    if unknowns is None and isinstance(listed, _File):
        nodes = listed.matrix(Need())
        listed.source.claim("its nodes", 8 * nodes.shape[0] * nodes.shape[1])
        nodes = nodes.toarray() if sp.issparse(nodes) else nodes
        found.unknowns = numbering.of_node_order(listed.source, nodes, sp.csr_array(K), M)
        found.why_no_nodes = (
            f"its {nodes.size} nodes do not share its {n} rows evenly, or not as the matrices show, which "
            "happens when some are held fixed. Export with HBMAT and its mapping file"
        )
    elif unknowns is None and job.lead.program == "abaqus":
        found.unknowns = numbering.inferred(sp.csr_array(K), is_thermal=M is None)
        found.why_no_nodes = "its files name no nodes. Export with FORMAT=MATRIX INPUT"
    elif unknowns is None and job.lead.program:
        missing = "its .dof file" if job.lead.program == "calculix" else "a .mapping file or a list of nodes"
        found.why_no_nodes = f"it lacks {missing}"
    if job.lead.program == "abaqus":
        found.fixed = K.diagonal().real >= _PENALTY
    return found
