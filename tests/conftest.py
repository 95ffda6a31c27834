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
    parser.addoption("--passed", type=Path, help="leave out the tests in this file, and add those that pass")


def pytest_terminal_summary(terminalreporter, config):
    if record := config.getoption("--passed"):
        with record.open("a") as file:
            file.writelines(f"{report.nodeid}\n" for report in terminalreporter.stats.get("passed", []))


def pytest_collection_modifyitems(config, items):
    slow = config.getoption("--slow") or os.environ.get("CI")
    record = config.getoption("--passed")
    passed = set(record.read_text().splitlines()) if record else set()

    def wanted(item):
        return item.nodeid not in passed and (slow or not item.get_closest_marker("slow"))

    config.hook.pytest_deselected(items=[item for item in items if not wanted(item)])
    items[:] = filter(wanted, items)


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
