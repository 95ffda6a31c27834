"""The files of one run: read the model, guard it from being overwritten, and keep a partial solution."""

import re
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..core.atomic import as_path, atomic_path, check_output_path
from ..core.errors import ConvergenceError, Error, InputError, Interrupted
from ..core.results import LowRankSolution
from ..core.storage import SOLUTION_SUFFIXES
from ..io import load_matrix, load_solution, names
from ..io.choose import export_files
from ..io.load import Loaded, read_model, read_system
from ..io.patterns import MANY_PORTS, too_many
from ..io.request import Request
from ..plot.canvas import require_matplotlib
from ..systems.parametric import ParametricSystem
from ..systems.system import System
from . import advice
from .flags import MODEL_KEYWORDS

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
_INPUT_FLAGS = ("B", "C", "E", "R", "S", "weight", "K0", "noise", "disturbances", "table", "x0", "reduced")


def _model_files(model: Path) -> list[Path]:
    """The files that `model` may stand for: itself, a folder's contents, or the members of its set."""
    if model.is_dir():
        return list(model.rglob("*"))
    if not model.parent.is_dir():
        return []
    places = names.place_files(file.name for file in model.parent.iterdir())
    stem = places.get(model.name, ())[:-1] if model.is_file() else (model.name,)
    members = [name for name, place in places.items() if place[:-1] == stem]
    if model.is_file():
        # Beside the file NAME.mat, NAME.npz is no part of the model but may be an earlier result.
        is_set = model.suffix.lower() not in SOLUTION_SUFFIXES
        members = [name for name in members if is_set and places[name] != places.get(model.name)]
    return [model, *(model.parent / name for name in (*members, *export_files(model)))]


def _ports_and_file(flags: dict[str, Any], suffixes: Collection[str]) -> tuple[list[str], str | None]:
    """Sort the values of --output into ports and the file to write, whose name alone ends in a suffix."""
    values, file = flags.get("outputs") or (), flags.get("output")

    def is_file(value: str) -> bool:
        if value.startswith("@"):
            return False
        # Where -o names the file, a load called job.a is a port. Where it does not, rom.matt is a slip.
        is_any_file = file is None and bool(suffixes) and re.search(r"\.[A-Za-z]\w*$", value)
        return bool(is_any_file) or Path(value).suffix.lower() in suffixes

    files = [value for value in values if is_file(value)]
    if files and file is not None:
        raise InputError(f"Both -o {file} and --output {files[-1]} name a file to write. Give one of them.")
    return [value for value in values if not is_file(value)], files[-1] if files else file


class Files:
    """Making one checks every path that the run will write, so that no solve is lost to a typing error."""

    def __init__(self, flags: dict[str, Any], suffixes: Collection[str] = ()) -> None:
        ports, file = _ports_and_file(flags, suffixes)
        self._flags: dict[str, Any] = flags | {
            "inputs": flags.get("inputs") or None,
            "outputs": ports or None,
        }
        self.output = None if file is None else self.claim(file, suffixes)
        self.picture = None if flags.get("plot") is None else self.claim(flags["plot"], PICTURE_SUFFIXES)
        self._partial = None
        if self.output is not None:
            self._partial = self.claim(self.output.with_name(f"{self.output.stem}.partial.npz"), [".npz"])
        if self.picture is not None:
            require_matplotlib()
        self._system: System | None = None
        #: The wall time of the last `solving` block.
        self.seconds = 0.0

    def claim(self, name: str | Path, suffixes: Collection[str]) -> Path:
        """Return a path that can be written, and whose writing harms no input."""
        path = check_output_path(name, suffixes)
        targets = [path]
        if path.suffix.lower() == ".mtx":
            targets += [path.with_stem(f"{path.stem}_{part}") for part in ("B", "C", "D", "E", "dt")]
        for target in filter(Path.exists, targets):
            inputs = _model_files(as_path(self._flags["model"]))
            inputs += [as_path(self._flags[flag]) for flag in _INPUT_FLAGS if self._flags.get(flag)]
            ports = [*(self._flags["inputs"] or ()), *(self._flags["outputs"] or ())]
            inputs += [Path(port[1:]) for port in ports if port.startswith("@")]
            if any(file.exists() and file.samefile(target) for file in inputs):
                raise InputError(f"Writing {target} would overwrite an input. Choose another name.")
        return path

    def request(self) -> Request:
        """Return what the flags ask of the model."""
        return Request(**{name: self._flags[name] for name in MODEL_KEYWORDS})

    def loaded(self, needs_ports: bool = True) -> Loaded:
        """Read the model, and learn what was left unused."""
        return read_system(self._flags["model"], self.request(), needs_ports)

    def system(self, needs_ports: bool = True) -> System:
        """Read the model."""
        return self._admitted(self.loaded(needs_ports).system)

    def model(self) -> System | ParametricSystem:
        """Read the model, which may have been saved with parameters."""
        model = read_model(self._flags["model"], self.request())
        return model if isinstance(model, ParametricSystem) else self._admitted(model.system)

    def _admitted(self, system: System) -> System:
        """Refuse thousands of ports that nobody named, and keep the system for advice after a failure."""
        for side, known in (("inputs", system.input_names or ()), ("outputs", system.output_names or ())):
            if len(known) > MANY_PORTS and not (self._flags["inputs"] or self._flags[side]):
                raise InputError(too_many(self._flags["model"], len(known), side))
        self._system = system
        return system

    def matrix(self, flag: str, *other_names: str) -> Any:
        """Read a flag that gives a number or a file, in which the matrix has its name or is the only one."""
        if (value := self._flags[flag]) is None:
            return None
        with suppress(ValueError):
            return float(value)
        limits = {name: self._flags[name] for name in ("decimal", "max_bytes")}
        for name in (flag, *other_names):
            with suppress(InputError):
                return load_matrix(value, name, **limits)
        try:
            return load_matrix(value, **limits)
        except InputError as error:
            raise InputError(f"--{flag}: {error}") from None

    def start(self, system: System) -> LowRankSolution | None:
        """Read the solution that --resume names."""
        if (path := self._flags["resume"]) is None:
            return None
        solution = load_solution(path, max_bytes=self._flags["max_bytes"])
        if not isinstance(solution, LowRankSolution) or solution.Z is None:
            raise InputError(f"--resume: {path} holds no factor Z to go on from.")
        if len(solution.Z) != system.n:
            raise InputError(
                f"--resume: {path} is for {len(solution.Z)} states, but the model has {system.n}."
            )
        return solution

    @contextmanager
    def solving(self, resumable: bool = False) -> Iterator[None]:
        """Time a solve. If it ends early, save what it reached, and add that to the error's message."""
        start = time.perf_counter()
        try:
            yield
        except (Error, Interrupted) as error:
            if isinstance(error, ConvergenceError | Interrupted) and isinstance(
                error.partial, LowRankSolution
            ):
                error.add_note(self._rescue(error, resumable))
            if isinstance(error, Error) and self._system is not None:
                advice.add_to(error, self._system)
            raise
        self.seconds = time.perf_counter() - start

    def _rescue(self, error: Any, resumable: bool) -> str:
        if self._partial is None:
            return "With -o, the partial solution would have been saved."
        try:
            error.partial.save(self._partial)
        except InputError as failure:
            return f"The partial solution is lost. {failure}"
        error.saved_to = self._partial
        advice = f"; go on with --resume {self._partial}" if resumable else ""
        return f"The partial solution is saved in {self._partial}{advice}."

    def save_picture(self, figure: Any) -> None:
        """Write a matplotlib figure to the file that --plot names."""
        assert self.picture is not None
        with atomic_path(self.picture) as scratch:
            figure.savefig(scratch, dpi=120)
