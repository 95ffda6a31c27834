"""Shells, beams and rings that CalculiX exports, against its own static and frequency steps."""

import re
import shutil
import subprocess

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from support import unavailable

from lowrank_riccati import InputError, load_system

if shutil.which("ccx") is None:
    unavailable("CalculiX's ccx is not installed")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
STEEL = "*MATERIAL, NAME=STEEL\n*ELASTIC\n2.1e11, 0.3\n*DENSITY\n7850\n"
STORE = "*FREQUENCY, SOLVER=MATRIXSTORAGE\n"


def lines(rows):
    return "".join(", ".join(map(str, row)) + "\n" for row in rows)


def beam(kind, root="1, 6"):
    """Return a curved cantilever of four elements, and the node at its tip."""
    step = 2 if kind.startswith("B32") else 1
    x = np.linspace(0, 1, 4 * step + 1)
    nodes = lines(zip(range(1, len(x) + 1), x, (0.1 * x**2).round(9), 0 * x, strict=True))
    elements = lines([k + 1, *range(k * step + 1, (k + 1) * step + 2)] for k in range(4))
    section = "*BEAM SECTION, ELSET=ALL, MATERIAL=STEEL, SECTION=RECT\n0.05, 0.08\n0, 0, 1\n"
    mesh = f"*NODE, NSET=NALL\n{nodes}*ELEMENT, TYPE={kind}, ELSET=ALL\n{elements}"
    return f"{mesh}{STEEL}{section}*BOUNDARY\n1, {root}\n", len(x)


def plate(kind, root="1, 6", fold=0):
    """Return a cantilever of 3 × 2 quadrilaterals, and a corner of its tip. Node 10 i + j + 1 is (i, j)."""
    step = 2 if "8" in kind else 1
    points = [(i, j) for i, j in np.ndindex(3 * step + 1, 2 * step + 1) if step == 1 or not i * j % 2]
    nodes = lines(
        [10 * i + j + 1, 1 + i / 4 / step, j / 5 / step, fold * max(0, i / step - 1)] for i, j in points
    )
    around = [(0, 0), (step, 0), (step, step), (0, step), (1, 0), (2, 1), (1, 2), (0, 1)][: 4 * step]
    elements = lines(
        [2 * i + j + 1, *(10 * (i * step + a) + j * step + b + 1 for a, b in around)]
        for i, j in np.ndindex(3, 2)
    )
    section = f"*{'SHELL' if kind[0] == 'S' else 'SOLID'} SECTION, ELSET=ALL, MATERIAL=STEEL\n0.02\n"
    mesh = f"*NODE, NSET=NALL\n{nodes}*ELEMENT, TYPE={kind}, ELSET=ALL\n{elements}"
    clamp = f"*NSET, NSET=Root, GENERATE\n1, {2 * step + 1}\n*BOUNDARY\nroot, {root}\n"
    return mesh + STEEL + section + clamp, 30 * step + 1


@pytest.fixture
def ccx(tmp_path):
    """Run one step in a folder of its own, and return the folder."""

    def ccx(name, model, step):
        (folder := tmp_path / name).mkdir()
        (folder / "job.inp").write_text(f"{model}*STEP\n{step}*END STEP\n")
        subprocess.run(["ccx", "job"], cwd=folder, check=True, capture_output=True)
        return folder

    return ccx


def own_compliance(ccx, model, node, directions):
    columns = []
    for direction in directions:
        step = f"*STATIC\n*CLOAD\n{node}, {direction}, 1.\n*NODE PRINT, NSET=NALL\nU\n"
        printed = (ccx(f"static{direction}", model, step) / "job.dat").read_text()
        motion = re.search(rf"(?m)^ +{node} (.*)", printed)[1].split()
        columns.append([float(motion[k - 1]) for k in directions])
    return np.transpose(columns)


def load(folder, node, directions=(1, 2, 3)):
    ports = [f"{node}:{k}" for k in directions]
    return load_system(folder, inputs=ports, outputs=ports, rayleigh=(1, 0))


def assert_same_compliance(system, own, tolerance=2e-6):
    scale = np.sqrt(np.outer(own.diagonal(), own.diagonal()))
    assert_allclose(system.transfer_function(0).real / scale, own / scale, atol=tolerance)


def tolerance_of(name):
    """CalculiX spreads a force over a corner of S8R by other weights than those of its mean motion.

    So its own compliance is not symmetric. Ours is, and differs by the local dent under the force.
    """
    return 1e-3 if name == "S8R" else 2e-6


MODELS = {
    "S4": plate("S4"),
    "S8R": plate("S8R"),
    "S4 with a fold": plate("S4", fold=0.4),
    "B31": beam("B31"),
    "B32": beam("B32"),
}


@pytest.mark.parametrize("name", MODELS)
def test_shells_and_beams_have_calculixs_own_deflection_and_frequencies(ccx, structure_of, name):
    model, tip = MODELS[name]
    system = load(ccx("export", model, STORE), tip)
    assert_same_compliance(system, own_compliance(ccx, model, tip, (1, 2, 3)), tolerance_of(name))
    printed = (ccx("modes", model, "*FREQUENCY\n6\n") / "job.dat").read_text()
    own = re.findall(r"(?m)^ +\d +\S+ +(\S+) +\S+ +\S+ *$", printed)[:3]
    M, _, K, _, _ = structure_of(system)
    flexibilities = scipy.linalg.eigvalsh(M.toarray(), K.toarray())[::-1]
    assert_allclose(flexibilities[:3] ** -0.5, np.array(own, float), rtol=2e-6)


def test_under_calculixs_own_spread_of_a_force_S8R_agrees_to_all_digits(ccx):
    model, tip = MODELS["S8R"]
    folder = ccx("export", model, STORE)
    labels = np.array((folder / "job.dof").read_text().split())
    B = np.zeros((len(labels), 3))
    for k in range(3):
        B[labels == f"{tip}.{k + 1}", k] = -1 / 2, 2, -1 / 2
    system = load_system(folder, B=B, outputs=f"{tip}:*", rayleigh=(1, 0))
    assert_same_compliance(system, own_compliance(ccx, model, tip, (1, 2, 3)))


@pytest.mark.parametrize("name", ["S4", "S8R", "B32"])
@pytest.mark.parametrize("has_deck", [True, False])
def test_a_node_that_the_deck_loads_has_a_row_of_its_own(ccx, name, has_deck):
    model, tip = MODELS[name]
    folder = ccx("export", model, f"{STORE}*CLOAD\n{tip}, 1, 5.\n")
    own = own_compliance(ccx, model, tip, (1, 2, 3))
    if has_deck:
        assert_same_compliance(load(folder, tip), own, tolerance_of(name))
        return
    (folder / "job.inp").unlink()
    with pytest.warns(UserWarning, match="job.inp, with all that it includes, is not beside it"):
        assert_same_compliance(load(folder, tip), own, tolerance_of(name))


@pytest.mark.parametrize("name", ["S4", "S8R", "B31", "B32"])
def test_a_support_is_no_port_but_leaves_the_other_directions(ccx, name):
    model, tip = MODELS[name]
    model += f"{tip}, 3\n"
    folder = ccx("export", model, STORE)
    own = own_compliance(ccx, model, tip, (1, 2))
    assert_same_compliance(load(folder, tip, (1, 2)), own, tolerance_of(name))
    for node in (1, tip):
        with pytest.raises(InputError, match=f"{node}:3 is held fixed"):
            load(folder, node, [3])
    everywhere = load_system(folder, inputs="*:UZ", outputs=f"{tip}:1", rayleigh=(1, 0)).input_names
    assert f"{tip}:UZ" not in everywhere
    assert max(int(port.partition(":")[0]) for port in everywhere) < tip + 5


@pytest.mark.parametrize("kind", ["CAX4", "CAX8"])
def test_an_axisymmetric_model_is_the_whole_ring(ccx, kind):
    model, tip = plate(kind, root="1, 2")
    folder = ccx("export", model, STORE)
    # The mesh may as well be in a file of its own.
    (folder / "mesh.msh").write_text(model)
    (folder / "job.inp").write_text(f"** ring\n*Include, input = mesh.msh\n*STEP\n{STORE}*END STEP\n")
    with pytest.warns(UserWarning, match="is axisymmetric, so its matrices.* multiplied by 180"):
        system = load(folder, tip, (1, 2))
    # The radial direction of the segment's edge is turned by 1°.
    assert_same_compliance(system, own_compliance(ccx, model, tip, (1, 2)), 1.1 * (1 - np.cos(np.pi / 180)))
    (folder / "mesh.msh").unlink()
    with pytest.warns(UserWarning, match="If it is axisymmetric, .* 180 times too large"):
        load(folder, tip, (1, 2))


@pytest.mark.parametrize("kind", ["CPS4", "CPE8"])
def test_other_plane_models_stay_as_they_are(ccx, kind):
    model, tip = plate(kind, root="1, 2")
    assert_same_compliance(
        load(ccx("export", model, STORE), tip, (1, 2)), own_compliance(ccx, model, tip, (1, 2))
    )


def test_a_label_that_repeats_in_a_solid_is_damage(truss, folder_of):
    files = truss.files("calculix") | {"job.inp": "*ELEMENT, TYPE=C3D4\n1, 3, 5, 6, 40\n"}
    files["job.dof"] = files["job.dof"].replace("5.1", "3.1")
    with pytest.raises(InputError, match=r"3:UX twice, but job.inp has no shells or beams"):
        load(folder_of(files), 6)
