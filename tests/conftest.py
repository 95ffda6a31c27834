import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings
from support import unavailable
from threadpoolctl import threadpool_limits

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None,
    suppress_health_check=list(HealthCheck), phases=[Phase.explicit, Phase.generate],
)  # fmt: skip
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the tests marked slow too, as CI does")


def pytest_collection_modifyitems(config, items):
    if not (config.getoption("--slow") or os.environ.get("CI")):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The tests run in parallel processes, whose BLAS threads would fight for the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of public data, which holds models/, formats/ and reference/."""
    folder = os.environ.get("LOWRANK_RICCATI_DATA")
    if not folder or not Path(folder, "models").is_dir():
        unavailable("LOWRANK_RICCATI_DATA does not name the folder of public data")
    return Path(folder)
