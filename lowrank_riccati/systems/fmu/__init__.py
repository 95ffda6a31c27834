"""Functional mock-up units of FMI 2.0, for model exchange and co-simulation.

A unit is a zip file with three parts: the names in modelDescription.xml; the numbers in model.h, beside
state_space.c, which is the same for all models; and the libraries that were compiled from those two.
"""

import hashlib
import re
import tempfile
import uuid
import zipfile
from importlib.resources import files
from os import PathLike
from pathlib import Path

from ...core.atomic import atomic_path, check_output_path
from ...core.storage import UNIT_SUFFIX
from ..parametric import ParametricSystem
from ..system import System
from .compilers import SOURCE, libraries
from .description import model_description
from .model import header, unit_model


def write_unit(path: str | PathLike[str], system: System | ParametricSystem) -> None:
    """Write the system as a unit, with a library for each platform that there is a compiler for."""
    path = check_output_path(path, [UNIT_SUFFIX])
    model = unit_model(str(path), system)
    numbers = header(model)
    guid = str(uuid.UUID(hashlib.sha256(numbers.encode()).hexdigest()[:32]))
    # The identifier names the libraries, and may become the prefix of C functions.
    identifier = re.sub(r"^(?=\d)|\W", "_", path.stem, flags=re.ASCII)
    description = model_description(model, identifier, guid)
    sources = {
        SOURCE: files(__package__).joinpath(SOURCE).read_bytes(),
        "model.h": f'{numbers}static const char GUID[] = "{guid}";\n'.encode(),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, contents in sources.items():
            Path(folder, name).write_bytes(contents)
        binaries = libraries(Path(folder), identifier, str(path))
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("modelDescription.xml", description)
        for name, contents in sources.items():
            archive.writestr(f"sources/{name}", contents)
        for name, contents in binaries.items():
            archive.writestr(f"binaries/{name}", contents)
