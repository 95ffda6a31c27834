"""How tests treat what may be missing: a skip with its reason, but a failure in CI."""

import importlib
import os

import pytest


def unavailable(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason, allow_module_level=True)


def require(module):
    try:
        return importlib.import_module(module)
    except ImportError as error:
        unavailable(f"{module} is not installed: {error}")
