"""What a command has to say, for a reader and for a program."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..core.results import LowRankSolution, Stats
from ..systems.system import System


def _plain(value: Any) -> Any:
    """Keep to the types of JSON, which has neither complex numbers nor NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, complex):
        value = {"real": value.real, "imag": value.imag}
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def as_json(facts: dict[str, Any]) -> str:
    """Return a strictly valid JSON document."""
    return json.dumps(_plain(facts), indent=2, allow_nan=False)


def counted(count: int, noun: str) -> str:
    """Return "1 input" or "1,200 states"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@dataclass
class Report:
    """The `facts` that --json prints, and the labelled `rows` that are printed otherwise."""

    facts: dict[str, Any] = field(default_factory=dict)
    rows: list[tuple[str, str]] = field(default_factory=list)

    def add(self, label: str, text: str, /, **facts: Any) -> None:
        """Add a row, and the facts that it states."""
        self.rows.append((label, text))
        self.facts |= facts

    def add_model(self, system: System) -> None:
        """State the sizes."""
        sizes = [counted(system.n, "state"), counted(system.m, "input"), counted(system.p, "output")]
        step = [] if system.dt is None else [f"discrete time with step {system.dt:g}"]
        self.add("model", ", ".join(sizes + step), n=system.n, m=system.m, p=system.p, dt=system.dt)

    def add_solutions(self, solutions: dict[str, LowRankSolution], seconds: float) -> None:
        """State the residual of each solution, and what it took."""
        facts = self.facts["solutions"] = {}
        for name, solution in solutions.items():
            stats = solution.stats
            rank = None if solution.Z is None else solution.rank
            facts[name] = {"residual": solution.residual, "converged": solution.converged, "rank": rank}
            facts[name] |= {
                key: value for key, value in vars(stats).items() if key not in ("shifts", "reason")
            }
            parts = [f"residual {solution.residual:.1e}", "gain only" if rank is None else f"rank {rank}"]
            if stats.method == "dense":
                parts.append("solved densely")
            else:
                parts.append(f"{counted(stats.iterations, 'step')} of {stats.method}")
                parts.append(f"{counted(stats.factorizations, 'factorization')} ({stats.backend or 'none'})")
            self.add(name, ", ".join(parts))
        self.add("time", f"{seconds:.2f} s", seconds=seconds)

    def add_projection(self, stats: Stats, seconds: float) -> None:
        """State what a reduction took that balanced no Gramians of the full model."""
        work = f"{counted(stats.factorizations, 'factorization')} ({stats.backend}), "
        work += counted(stats.solves, "solve")
        self.add("projection", work, solutions={}, factorizations=stats.factorizations, backend=stats.backend)
        self.add("time", f"{seconds:.2f} s", seconds=seconds)

    def add_written(self, *paths: Path | None) -> None:
        """State which files were written."""
        self.facts["written"] = written = [path for path in paths if path is not None]
        if written:
            self.add("written", ", ".join(map(str, written)))

    def as_text(self) -> str:
        """Return the rows, aligned in two columns."""
        width = max(len(label) for label, _ in self.rows)
        return "\n".join(f"{label:{width}}  {text}".rstrip() if width else text for label, text in self.rows)
