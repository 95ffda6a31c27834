"""Small equations from bug reports against other solvers, each with what must happen."""

import json
import warnings

import numpy as np
import pytest
from dense.draws import H, distance, is_stable

from lowrank_riccati import AccuracyWarning, NoSolutionError, compat, dense


def matrix(value):
    return np.array(value["re"]) + 1j * np.array(value["im"]) if isinstance(value, dict) else np.array(value)


@pytest.fixture(scope="module")
def cases(data):
    listed = json.loads((data / "reference" / "dense_cases.json").read_text())
    return [
        {key: matrix(value) if key.isupper() else value for key, value in case.items()} for case in listed
    ]


def the_case(cases, words):
    (case,) = [case for case in cases if words in case["expect"]]
    return case


def solve(case):
    return getattr(dense, case["equation"])(case["A"], case["Q"], B=case["B"], R=case["R"], S=case.get("S"))


def test_riccati_equations_return_the_stated_solution(cases):
    stated = [case for case in cases if "X" in case and case["equation"] != "lyap"]
    assert len(stated) == 5
    for case in stated:
        is_critical = "critical" in case["expect"]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert distance(solve(case).X, case["X"]) < (1e-7 if is_critical else 1e-9), case["expect"]
        assert len(caught) == is_critical


def test_mode_on_the_imaginary_axis_is_named_beside_the_maximal_solution(cases):
    case = the_case(cases, "imaginary axis")
    with pytest.warns(AccuracyWarning, match="eigenvalue 0 on the imaginary axis"):
        solution = solve(case)
    assert solution.residual < 1e-14
    assert np.linalg.eigvals(case["A"] - case["B"] @ solution.K).real.max() < 1e-6


def test_pair_that_is_not_stabilizable_is_refused(cases):
    with pytest.raises(NoSolutionError, match="eigenvalue 1,"):
        solve(the_case(cases, "Not stabilizable"))


def test_flat_list_and_plain_number_are_accepted(cases):
    case = the_case(cases, "flat list")
    A, B, Q = case["A"], case["B"], case["Q"]
    solution = dense.dare(A.tolist(), Q.tolist(), B=B.ravel().tolist(), R=case["R"].item())
    assert np.array_equal(solution.X, solve(case).X)
    assert is_stable(A - B @ solution.K, True)
    assert distance(Q + A.T @ solution.X @ (A - B @ solution.K), solution.X) < 1e-14


def test_singular_lyapunov_equation_is_refused(cases):
    case = the_case(cases, "equation is singular")
    with pytest.raises(NoSolutionError, match="eigenvalue 0 "):
        dense.lyapunov(H(case["A"]), case["Q"])


def test_scipy_style_call_takes_an_unstable_A_and_any_Q(cases):
    case = the_case(cases, "SciPy-style")
    assert distance(compat.solve_continuous_lyapunov(case["A"], -case["Q"]), case["X"]) < 1e-15
