"""Import a package that the toolkit does not depend on."""

from importlib import import_module
from typing import Any


def require(module: str, requirement: str) -> Any:
    """Return `module`, or say how to install the `requirement` that holds it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f'This function needs {module}: pip install "{requirement}". ({error})') from error
