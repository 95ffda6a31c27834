"""The frame around every command: its output, warnings, errors, exit code and MPI ranks."""

import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from ..backends.owned_lu import is_factoring
from ..backends.ranks import collectively
from ..core.errors import ConvergenceError, Error, InputError, NoSolutionError, UnstableError
from .report import Report, as_json

#: The failures that are no bug, with their names under --json and their exit codes. The first match counts.
FAILURES: dict[type[BaseException], tuple[str, int]] = {
    InputError: ("input", 2),
    ConvergenceError: ("convergence", 3),
    UnstableError: ("unstable", 4),
    NoSolutionError: ("no_solution", 4),
    KeyboardInterrupt: ("interrupted", 130),
    MemoryError: ("memory", 1),
    OSError: ("system", 1),
    Error: ("system", 1),
}

#: The library's advice names Python keywords. These rules turn them into flags.
_FLAGS = [
    (r"\b\w+=\w* \((--[^)]+)\)", r"\1"),
    (r'\b(backend|method)="(\w+)"', r"--\1 \2"),
    (r"\b(name|decimal|cache|dt|max_bytes)=", lambda match: f"--{match[1].replace('_', '-')} "),
    (r"(--[a-z-]+) (?=[ ,.])", r"\1"),
    (r"\bgain_only=True", "--gain-only"),
    (r"\b(keep_unstable|match_dc)(=True)?", lambda match: f"--{match[1].replace('_', '-')}"),
    (r'\bpreserve="(\w+)"', r"--preserve \1"),
    (r"\bband=\(low, high\)", "--band LOW HIGH"),
    (r"\bsolver_tol\b", "--solver-tol"),
    (r"\blqg_balanced_truncation\b", "reduce --lqg"),
    (r"lowrank_riccati\.io\.catalogue\(\)", "fetch --list"),
    (r", try another method, or go on from this error's `partial` with X0=", ", or try another method"),
]


def in_flags(message: str) -> str:
    """Restate a message of the library on one line, in the command's terms."""
    message = " ".join(message.splitlines())
    for pattern, replacement in _FLAGS:
        message = re.sub(pattern, replacement, message)  # type: ignore[call-overload]
    return message


def _describe(error: BaseException) -> str:
    if isinstance(error, MemoryError) and not isinstance(error, Error):
        return f"Out of memory. {error}".rstrip(". ") + ". Lower --memory or --workers, or try --backend amg."
    return in_flags(str(error)) or ("Interrupted." if isinstance(error, KeyboardInterrupt) else repr(error))


def _fail(error: BaseException, wants_json: bool, warned: list[str]) -> int:
    kind, code = next(verdict for cause, verdict in FAILURES.items() if isinstance(error, cause))
    message = " ".join([_describe(error), *getattr(error, "__notes__", [])])
    click.echo(message if kind == "interrupted" else f"Error: {message}", err=True)
    if wants_json:
        details = {name: getattr(error, name) for name in ("eigenvalue", "saved_to") if hasattr(error, name)}
        click.echo(as_json({"error": kind, "message": message, **details, "warnings": warned}))
    return code


@contextmanager
def _telling_of_compilation() -> Iterator[None]:
    """The first run on a machine compiles for some seconds, which should not look like a hang."""
    logger = logging.getLogger("lowrank_riccati.kernels")
    handler = logging.StreamHandler(sys.stderr)
    handler.setLevel(logging.INFO)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class Verb(click.Command):
    """A command whose function returns a `Report` or raises. It gains the flag --json."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        explanation = "Print one JSON document, also on failure."
        self.params.append(click.Option(["--json"], is_flag=True, help=explanation))

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        wants_json = "--json" in args
        try:
            return super().parse_args(ctx, args)
        except click.UsageError as error:
            if wants_json:
                click.echo(as_json({"error": "input", "message": error.format_message(), "warnings": []}))
            raise

    def invoke(self, ctx: click.Context) -> None:
        wants_json = ctx.params.pop("json")
        if ctx.params.get("backend") != "mumps":
            code = self._run(ctx, wants_json)
            if code == FAILURES[KeyboardInterrupt][1] and is_factoring():
                # All is saved and said. An orderly exit would wait for the factorization to end.
                os._exit(code)
            ctx.exit(code)
        try:
            # Rank 0 alone reads, prints and writes. The others serve MUMPS until it sends them the exit
            # code, so that no rank can fail by itself and leave the rest waiting.
            code = collectively(lambda: self._run(ctx, wants_json))
        except tuple(FAILURES) as error:
            code = _fail(error, wants_json, [])
        ctx.exit(code)

    def _run(self, ctx: click.Context, wants_json: bool) -> int:
        warned: list[str] = []

        def show(message: Warning | str, *origin: Any, **more: Any) -> None:
            if (line := in_flags(str(message))) not in warned:
                warned.append(line)
                click.echo(f"Warning: {line}", err=True)

        with warnings.catch_warnings(), _telling_of_compilation():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show
            try:
                report: Report = super().invoke(ctx)
            except tuple(FAILURES) as error:
                return _fail(error, wants_json, warned)
        text = as_json(report.facts | {"warnings": warned}) if wants_json else report.as_text()
        # A pipe may have an encoding that lacks the symbols of mathematics.
        encoding = sys.stdout.encoding or "utf-8"
        click.echo(text.encode(encoding, "replace").decode(encoding))
        return 0
