import json

import pytest
from click.testing import CliRunner

import lowrank_riccati as lr
from lowrank_riccati.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run():
    """Run a command line, and check its exit code if one is given. An escaping exception fails the test."""

    def run(line, code=0):
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert code in (None, result.exit_code), result.output
        return result

    return run


@pytest.fixture
def facts(run):
    """Run with --json, and read standard output as strictly valid JSON."""

    def facts(line, code=0):
        return json.loads(run(f"{line} --json", code).stdout, parse_constant=pytest.fail)

    return facts


@pytest.fixture
def flow(folder):
    """flow.mat: not symmetric, with a mass matrix, and with more outputs than inputs."""
    model = lr.gallery.convection_diffusion(8, inputs=2, outputs=3, velocity=(20, 5))
    system = lr.System(model.A, model.B, model.C, E=lr.gallery.fem_heat(8).E * 81)
    system.save("flow.mat")
    return system
