import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from lowrank_riccati import InputError
from lowrank_riccati.io import load_matrix, load_system

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def mat(tmp_path):
    def mat(variables, without=""):
        scipy.io.savemat(tmp_path / "X.mat", {k: v for k, v in variables.items() if k not in list(without)})
        return tmp_path / "X.mat"

    return mat


@pytest.fixture
def structure():
    """M, damping, K, B and C of three masses, and the transfer function at one point."""
    rng = np.random.default_rng(2)
    M, damping, K = (np.diag(1 + rng.random(3)) + 0.1 * rng.random((3, 3)) for _ in range(3))
    return M, damping, K, rng.random((3, 2)), rng.random((1, 3))


def response(system, s):
    return system.C @ np.linalg.solve((s * system.E - system.A).toarray(), system.B) + system.D


def test_the_matrices_are_found_wherever_they_are_kept(mat, model, is_model):
    aux = {name: model[name] for name in "BCDE"}
    for variables in (
        model,
        {name.lower(): matrix for name, matrix in model.items()},
        {"Problem": {"name": "rod", "A": model["A"], "b": np.ones(5), "aux": aux}},
        {"results": {"sys": model}, "n": 5, "labels": np.array(["u", 1], object)},
        {"eqn": {{"A": "A_", "E": "E_"}.get(name, name): matrix for name, matrix in model.items()}},
    ):
        assert is_model(load_system(mat(variables)))


def test_matrices_of_different_structs_are_never_mixed(mat, model, is_model):
    small = {name: [[-1.0]] for name in "ABCE"}
    assert load_system(mat(model | {"rom": small}, without="E")).E is None
    path = mat({"full": model, "rom": small})
    with pytest.raises(InputError, match="several models: full, rom"):
        load_system(path)
    with pytest.raises(InputError, match=r"full\.B and rom\.B could both be B"):
        load_matrix(path, "B")
    assert is_model(load_system(path, name="full"))
    assert load_matrix(path, "ROM.b").tolist() == [[-1]]


def test_a_missing_matrix_is_reported_with_what_is_there(mat):
    path = mat({"A0": np.eye(2), "A1": np.eye(2)})
    for load in (load_system, load_matrix):
        with pytest.raises(InputError, match="It holds A0, A1"):
            load(path)


def test_a_lone_matrix_of_another_name_is_announced_as_A(mat, model, same):
    with pytest.warns(UserWarning, match="its only matrix, J, is taken for A"):
        assert same(load_system(mat({"J": model["A"]}), B=model["B"], C=model["C"]).A, model["A"])


def test_an_E_that_is_no_matrix_is_not_taken_for_absent(mat, model):
    with pytest.raises(InputError, match="E is a cell array"):
        load_system(mat(model | {"E": np.array([1, "two"], object)}))


def test_small_letters_beside_capitals_count_only_if_they_fit(mat, model, same):
    assert load_system(mat(model | {"e": np.ones((5, 1)), "m": 2}, without="E")).E is None
    with pytest.warns(UserWarning, match="variable d is taken for D"):
        assert same(load_system(mat(model | {"d": model["D"]}, without="D")).D, model["D"])


def test_a_missing_C_is_the_transpose_of_B(mat, model, same):
    with pytest.warns(UserWarning, match="C = Bᵀ") as caught:
        assert same(load_system(mat(model, without="CD")).C, model["B"].T)
    assert caught[0].filename == __file__


def test_transposed_B_and_C_are_turned_unless_they_are_square(mat, model, is_model, same):
    assert is_model(load_system(mat(model | {"B": model["B"].T, "C": sp.csc_array(model["C"].T)})))
    square = np.arange(25.0).reshape(5, 5)
    assert same(load_system(mat(model | {"B": square}, without="D")).B, square)


@pytest.mark.parametrize("name", "ABCDE")
def test_a_matrix_that_is_unfit_is_named_with_the_file(mat, model, name):
    with pytest.raises(InputError, match=rf"X\.mat: {name} must"):
        load_system(mat(model | {name: np.ones((4, 7))}))
    with pytest.raises(InputError, match=rf"X\.mat: {name} contains NaN"):
        load_system(mat(model | {name: model[name] * np.nan}))


def test_a_missing_B_can_be_given_or_drawn(mat, model, same):
    path = mat(model, without="BD")
    with pytest.raises(InputError, match=r"B= \(--B FILE\).*random_inputs=m \(--random-inputs m\)"):
        load_system(path)
    first, again, other = (load_system(path, random_inputs=3, seed=seed).B for seed in (7, 7, 8))
    assert (first.shape, same(first, again), same(first, other)) == ((5, 3), True, False)
    with pytest.raises(InputError, match="not both"):
        load_system(path, B=model["B"], random_inputs=1)


def test_arrays_and_files_override_what_the_file_holds(mat, model, is_model, tmp_path):
    np.savetxt(tmp_path / "inputs.csv", model["B"], delimiter=";")
    scipy.io.savemat(tmp_path / "other.mat", model)
    path = mat(model | {name: [[np.nan]] for name in "BCE"})
    assert is_model(load_system(path, B=str(tmp_path / "inputs.csv"), C=model["C"], E=tmp_path / "other.mat"))


def test_a_sparse_B_is_not_made_dense_beyond_the_limit(mat):
    identity = sp.eye_array(10**5, format="csc")
    with pytest.raises(InputError, match=r"B as a dense array of shape \(100000, 100000\)"):
        load_system(mat({"A": -identity, "B": identity}))


def test_a_stiffness_matrix_is_pointed_out_and_can_be_negated(mat, model, same):
    K = -(model["A"] + model["A"].T)
    path = mat(model | {"A": K})
    with pytest.warns(UserWarning, match=r"positive definite stiffness.*negate=True \(--negate\)"):
        assert same(load_system(path).A, K)
    assert same(load_system(path, negate=True).A, -K)
    assert load_system(path, dt=0.5).dt == 0.5
    assert same(load_system(path, E=-model["E"]).A, K)


def test_a_step_in_the_file_is_announced_and_can_be_overruled(mat, model):
    path = mat(model | {"Ts": 0.25})
    with pytest.warns(UserWarning, match="time is discrete with step 0.25"):
        assert load_system(path).dt == 0.25
    assert (load_system(path, dt=2).dt, load_system(path, dt=0).dt) == (2, None)
    assert load_system(mat(model | {"Ts": 0})).dt is None


def test_M_beside_A_is_the_mass_matrix(mat, model, is_model):
    with pytest.warns(UserWarning, match="M is taken for the mass matrix"):
        assert is_model(load_system(mat(model | {"M": model["E"]}, without="E")))


@pytest.mark.parametrize("letter", "DE")
def test_second_order_with_the_damping_under_either_letter(mat, structure, letter):
    M, damping, K, B, C = structure
    system, s = load_system(mat({"M": M, letter: damping, "K": K, "B": B, "C": C})), 0.7j
    np.testing.assert_allclose(response(system, s), C @ np.linalg.solve(s * s * M + s * damping + K, B))


@pytest.mark.parametrize("letter", ["Cp", "C"])
def test_second_order_with_velocity_output_and_feedthrough(mat, structure, letter):
    M, E, K, B, C = structure
    D, Cv, s = np.array([[1.0, 2.0]]), C[:, ::-1], 0.7j
    system = load_system(mat({"M": M, "E": E, "K": K, "B": B, letter: C, "Cv": Cv, "D": D}))
    np.testing.assert_allclose(
        response(system, s), (C + s * Cv) @ np.linalg.solve(s * s * M + s * E + K, B) + D
    )


def test_second_order_without_damping_is_announced(mat, structure):
    M, _, K, B, C = structure
    path = mat({"M": M, "K": K, "B": B, "C": C})
    with pytest.warns(UserWarning, match="undamped"):
        np.testing.assert_allclose(response(load_system(path), 2j), C @ np.linalg.solve(K - 4 * M, B))
    with pytest.raises(InputError, match="second-order"):
        load_system(path, negate=True)


def test_a_given_E_replaces_the_damping_of_either_letter(mat, structure):
    M, damping, K, B, C = structure
    system = load_system(mat({"M": M, "D": damping, "K": K, "B": B, "C": C}), E=(2 * damping).tolist())
    np.testing.assert_allclose(response(system, 1.0), C @ np.linalg.solve(M + 2 * damping + K, B))


def test_suitesparse_says_in_a_note_that_its_A_is_a_stiffness_matrix(mat, structure, mtx, pack, tmp_path):
    M, E, K, B, C = structure
    note = "Primary matrix in this model reduction problem is the Oberwolfach K matrix"
    aux = {"M": M, "E": E, "B": B, "C": C}
    members = {f"beam/beam_{name}.mtx": mtx(X) for name, X in aux.items()}
    archive = pack(tmp_path / "beam.tar.gz", members | {"beam/beam.mtx": mtx(K, comment=note)})
    for path in (mat({"Problem": {"A": K, "notes": note, "aux": aux}}), archive):
        np.testing.assert_allclose(response(load_system(path), 1.0), C @ np.linalg.solve(M + E + K, B))
