import pytest
from support import require

from lowrank_riccati import kernels


@pytest.fixture(autouse=True)
def on_the_kernels(monkeypatch):
    """Send models of any size to the kernels."""
    require("numba")
    monkeypatch.setattr(kernels, "SMALL_MODEL", 0)
