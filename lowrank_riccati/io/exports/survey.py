"""Which file of which export each file is, to judge by its first lines and its name."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import PurePosixPath

from ...core.errors import InputError
from .. import archives, names, text
from ..formats import converted, entries, harwell_boeing, loads, matrix_market
from ..source import Source, blaming

#: Bytes that hold the header of any export.
_HEAD = 2**12
#: Input decks, scripts and results lie beside the exports, and may quote their headers.
_NO_EXPORT = re.compile(r"(?i)^\.|\.(inp|mac|py|m|jl|md|rst|log|out|msg|sta|frd|odb|sim|db|mat|npz|npy)$")
_ANSYS_TITLE = re.compile(r"(?i)\b(stiffness|mass|damping)\W+matrix\W+from\W+ANSYS")
_ANSYS_CREATOR = re.compile(r"(?i)\bCreator\W+ANSYS")
ANSYS_MAPPING = re.compile(r"(?i)\bMatrix\W*Eqn\W+Node\W+DOF\b")

#: The words that programs and their users have for each role. The first that is found counts.
_WORDS = {
    "numbering": r"(?:matrix)?(?:dof)?_?map(?:ping|back)?(?:vector)?|node_?order",
    "other": r"structural\W*damping|dmps",
    "stiffness": r"stif+(?:ness)?|conductivity|conductance|^sti$|^con$",
    "mass": r"mass|^mas$",
    "damping": r"damp(?:ing)?|dmpv|capacity|capacitance|^sph$",
    "load": r"load|force|rhs",
}
#: A capital that stands alone, or beside "mat" or "matrix": K_1, KMatrix, matK.
_LETTER = re.compile(r"(?:(?<![A-Za-z])|(?<=[Mm]at)|(?<=[Mm]atrix))([KMCDF])(?=[Mm]at|[^A-Za-z]|$)")
_LETTERS = {"K": "stiffness", "M": "mass", "C": "damping", "D": "damping", "F": "load"}


@dataclass(frozen=True)
class Piece:
    """One file of an export."""

    #: Its name in the folder or archive.
    name: str
    open: Callable[[], Source]
    #: A key of `_WORDS`, or "whole" for a file that holds all the matrices.
    role: str
    #: Empty if only a word in its name speaks for it.
    program: str
    #: What is left of its name without the role. The files of one export tend to share it.
    job: str

    @property
    def folder(self) -> PurePosixPath:
        return PurePosixPath(self.name).parent

    @property
    def stem(self) -> str:
        return PurePosixPath(names.unpacked(self.name)).stem


@dataclass
class Job:
    """The files of one export: its stiffness matrix, or its one binary file, and the others by role."""

    lead: Piece
    others: dict[str, list[Piece]] = field(default_factory=dict)
    #: All the files of the folder or archive, among which may be the input deck.
    files: archives.Members = field(default_factory=dict)

    @property
    def pieces(self) -> list[Piece]:
        return [self.lead, *(piece for pieces in self.others.values() for piece in pieces)]

    @property
    def is_complete(self) -> bool:
        return self.lead.role == "whole" or "mass" in self.others or "damping" in self.others

    def one(self, role: str) -> Piece | None:
        """Return the only file of a role."""
        found = self.others.get(role, [])
        if role == "numbering" and len(found) > 1:  # HBMAT writes the same one beside each matrix.
            found = [piece for piece in found if piece.stem == self.lead.stem] or found[:1]
        if len(found) > 1:
            raise InputError(
                f"{found[0].name} and {found[1].name} could both be the {role} of {self.lead.name}. "
                "Move one of them away."
            )
        return found[0] if found else None

    def answers_to(self, name: str) -> bool:
        """Tell whether `name` is that of the job, or of the file of its stiffness matrix."""
        job, file = self.lead.job.lower(), self.lead.name.lower()
        known = (job, job.partition(" ")[0], self.lead.stem.lower(), file, str(self.lead.folder).lower())
        return name.lower() in known


def _by_word(words: str) -> tuple[str, str] | None:
    """Return the role that a name tells, and the rest of the name."""
    for role, pattern in _WORDS.items():
        if match := re.search(pattern, words, re.IGNORECASE):
            return role, words[: match.start()] + words[match.end() :]
    return None


def _by_word_or_letter(stem: str) -> tuple[str, str] | None:
    if (found := _by_word(stem)) is None and (
        match := _LETTER.search(stem.upper() if len(stem) == 1 else stem)
    ):
        return _LETTERS[match[1]], stem[: match.start()] + stem[match.end() :]
    return found


def _shape(start: str) -> tuple[int, ...] | None:
    with suppress(ValueError):
        return matrix_market.shape(start)
    return None


def _identify(name: str, head: bytes) -> tuple[str, str, str] | None:
    """Return the role, the program and the job of a file."""
    path, start = PurePosixPath(name), text.decode(head)
    named = _by_word_or_letter(path.stem)
    job = named[1] if named else path.stem
    has_header = matrix_market.BANNER.search(start) or harwell_boeing.HEADER.search(start)
    if match := entries.ABAQUS_NAME.fullmatch(name) or entries.CALCULIX_NAME.fullmatch(name):
        is_abaqus, kind = match.re is entries.ABAQUS_NAME, _by_word(match["kind"])
        if kind and not has_header:
            job = f"{match['job']} {match['step']}" if is_abaqus else match["job"]
            return kind[0], "abaqus" if is_abaqus else "calculix", job
    if path.suffix.lower() == ".dof":
        return "numbering", "calculix", path.stem
    if header := entries.OPERATOR.search(start):
        return (_by_word(header["kind"]) or ("other", ""))[0], "abaqus", job
    if loads.opens_with_loads(start):
        return "load", "abaqus", job
    if title := _ANSYS_TITLE.search(start):
        return title[1].lower(), "ansys", job
    if ANSYS_MAPPING.search(start) or path.suffix.lower() == ".mapping":
        return "numbering", "ansys", job
    if named and entries.NODAL_LINE.match(start):
        return named[0], "abaqus", job

    shape = _shape(start)
    if named and shape and _ANSYS_CREATOR.search(start):
        # A flat C or D is an output or a feedthrough.
        is_flat = named[0] == "damping" and shape[0] != shape[-1]
        return None if is_flat else (named[0], "ansys", job)
    is_matrix_file = has_header or names.may_be_table(name) or names.promises_header(name)
    if is_matrix_file and (named := _by_word(path.stem)) and (has_header or _is_numeric(start)):
        return named[0], "", job
    # A mass matrix from another source may join a stiffness matrix that a program has marked.
    return ("mass", "", job) if is_matrix_file and path.stem == "M" else None


def _is_numeric(start: str) -> bool:
    """Tell a table from a log that merely has "mass" in its name."""
    return bool(re.search(r"(?m)^[-+.,;\d\s\"eEdD]*\d[-+.,;\d\s\"eEdD]*$", start[-200:]))


def piece_of(name: str, opener: Callable[[], Source]) -> Piece | None:
    """Return what a file is, if it is part of an export."""
    if _NO_EXPORT.search(plain := names.unpacked(name)):
        return None
    head = b""
    program = None
    # A fault shows when the file is read, if its name is enough to tell that it is needed.
    with suppress(InputError), blaming(name), (source := opener()).stream:
        head = archives.peek(source, _HEAD)
        program = converted.program_of(source)
    found = ("whole", program, PurePosixPath(plain).stem) if program else _identify(plain, head)
    return None if found is None else Piece(name, opener, found[0], found[1], found[2].strip("_-. "))


def _belongs(piece: Piece, lead: Piece, is_only_job: bool) -> bool:
    """CalculiX names all files after the job. Other files are named by their users, in any way."""
    if "calculix" in (piece.program, lead.program):
        return piece.job == lead.job and piece.program == lead.program
    return is_only_job or piece.job == lead.job


def find_jobs(files: archives.Members) -> list[Job]:
    """Sort files into exports."""
    pieces = [piece for name, opener in files.items() if (piece := piece_of(name, opener))]
    jobs = []
    leads = [piece for piece in pieces if piece.role == "stiffness"]
    for lead in leads:
        beside = [piece for piece in pieces if piece.folder == lead.folder]
        is_only_job, job = sum(piece.role == "stiffness" for piece in beside) == 1, Job(lead, files=files)
        for role in ("mass", "damping", "numbering", "load"):
            found = [piece for piece in beside if piece.role == role and _belongs(piece, lead, is_only_job)]
            own = [piece for piece in found if piece.job == lead.job]
            if found := found if role == "load" else own or found:
                job.others[role] = found
        jobs.append(job)
    return jobs + [Job(piece) for piece in pieces if piece.role == "whole"]
