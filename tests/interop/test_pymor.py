"""pyMOR on this toolkit's solvers, against pyMOR on SciPy's and against its equations as it states them."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import require

import lowrank_riccati as lr
from lowrank_riccati.interop import from_pymor, pymor_solvers, to_pymor

iosys, bt = require("pymor.models.iosys"), require("pymor.reductors.bt")
equations = require("pymor.solvers.matrix_equations.equations")
constructions = require("pymor.operators.constructions")
require("pymor.core.logger").set_log_levels({"pymor": "ERROR"})

POINTS = np.array([0.5j, 20j, 300j])


@pytest.fixture(scope="module")
def system():
    model = lr.gallery.convection_diffusion(7, inputs=2, outputs=3, velocity=(20, 5))
    E = sp.diags_array([1.0, 0.2], offsets=[0, 1], shape=model.A.shape)
    return lr.System(model.A, 10 * model.B, model.C, E=E)


def response(model, points=POINTS, **parameters):
    return np.array([model.transfer_function.eval_tf(s, **parameters) for s in points])


def close(X, reference, tol=1e-7):
    return np.linalg.norm(X - reference) <= tol * np.linalg.norm(reference)


def random_data(n, field):
    generator = np.random.default_rng(0)

    def draw(*shape):
        return generator.standard_normal(shape) + (
            1j * generator.standard_normal(shape) if field is complex else 0
        )

    return draw(n, n) / n - 0.5 * np.eye(n), draw(n, n) / (4 * n) + np.eye(n), draw(n, 2), draw(3, n), draw


def H(M):
    return M.conj().T


def solved(equation, low_rank, kind):
    solvers = pymor_solvers(method="rational_krylov")
    if not low_rank:
        return equation.solve(getattr(solvers, kind))
    Z = equation.solve_lr(getattr(solvers, f"{kind}_lr")).to_numpy()
    return Z @ H(Z)


@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize("low_rank", [True, False])
@pytest.mark.parametrize("trans", [False, True])
@pytest.mark.parametrize("cont_time", [True, False])
def test_lyapunov_solvers_solve_pymors_equation(field, low_rank, trans, cont_time):
    A, E, B, _, _ = random_data(30, field)
    operands = sp.csc_array(A), sp.csc_array(E), B.T if trans else B
    equation = equations.LyapunovEquation.from_matrices(*operands, trans=trans, cont_time=cont_time)
    X = solved(equation, low_rank, "lyapunov")
    A, E = (H(A), H(E)) if trans else (A, E)
    left = A @ X @ H(E) + E @ X @ H(A) if cont_time else A @ X @ H(A) - E @ X @ H(E)
    assert close(left, -B @ H(B), 1e-9)


@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize("low_rank", [True, False])
@pytest.mark.parametrize("trans", [False, True])
def test_riccati_solvers_solve_pymors_equation_with_R_and_S(field, low_rank, trans):
    A, E, B, C, draw = random_data(30, field)
    gain, cost = (B, H(C)) if trans else (H(C), B)
    root = draw(gain.shape[1], gain.shape[1])
    R, S = root @ H(root) + np.eye(len(root)), 0.1 * cost @ draw(cost.shape[1], len(root))
    operators = [iosys.NumpyMatrixOperator(sp.csc_array(M)) for M in (A, E)]
    columns = operators[0].source.from_numpy
    equation = equations.RiccatiEquation(*operators, columns(B), columns(H(C)), R, columns(S), trans=trans)
    X = solved(equation, low_rank, "riccati")
    A, E = (H(A), H(E)) if trans else (A, E)
    L = (E @ X @ gain + S) @ np.linalg.inv(R)
    assert close(A @ X @ H(E) + E @ X @ H(A) - L @ R @ H(L), -cost @ H(cost), 1e-9)
    assert np.linalg.eigvals(np.linalg.solve(E, A - L @ H(gain))).real.max() < 0


def test_an_indefinite_solution_is_not_passed_off_as_a_factor():
    A, B, C, S = -4 * np.eye(2), np.eye(2, 1), np.eye(2)[1:], np.eye(2, 1)
    equation = equations.RiccatiEquation.from_matrices(A, None, B, C, S=S, trans=True)
    with pytest.raises(lr.NoSolutionError, match="no factor"):
        equation.solve_lr(pymor_solvers().riccati_lr)


@pytest.mark.slow
@pytest.mark.parametrize(("reductor", "method"), [("BTReductor", "adi"), ("LQGBTReductor", "radi")])
def test_reductors_give_the_same_model_after_the_one_line_change(system, reductor, method):
    steps = []
    fom = iosys.LTIModel.from_matrices(system.A, system.B, system.C, E=system.E)
    plugged = fom.with_(matrix_equation_solvers=pymor_solvers(method=method, callback=steps.append))
    # Without Slycot, pyMOR's dense Riccati solver gives up on this model.
    solvers = require("pymor.solvers.matrix_equations.default").MatrixEquationSolvers
    radi = require("pymor.solvers.matrix_equations.radi").RADIRiccatiSolver()
    fom = fom.with_(matrix_equation_solvers=solvers(riccati_lr=radi))
    ours, theirs = (getattr(bt, reductor)(model).reduce(5) for model in (plugged, fom))
    assert close(response(ours), response(theirs))
    assert method in {step.method for step in steps}


def test_a_discrete_model_stays_sparse_and_has_pymors_dense_values():
    system = lr.gallery.sampled_heat(7, inputs=2)
    fom = to_pymor(system, method="adi")
    reference = fom.with_(matrix_equation_solvers=None)
    assert (fom.sampling_time, fom.A.sparse) == (system.dt, True)
    assert close(fom.hsv()[:5], reference.hsv()[:5])
    assert fom.h2_norm() == pytest.approx(reference.h2_norm())


@pytest.mark.parametrize("dt", [None, 0.1])
def test_conversion_keeps_the_transfer_function(system, dt):
    system = lr.System(system.A, system.B, (1 + 2j) * system.C, np.ones((3, 2)), system.E, dt)
    model = to_pymor(system)
    back = from_pymor(model)
    assert close(response(model), system.transfer_function(POINTS), 1e-12)
    assert close(back.transfer_function(POINTS), response(model), 1e-12)
    assert (back.dt, sp.issparse(back.A), system.B.flags.writeable) == (dt, True, True)


def test_a_large_second_order_model_stays_sparse_and_is_solved_here():
    system, n = lr.gallery.mass_spring_damper(600), 600
    matrices = system.E[n:, n:], -system.A[n:, n:], -system.A[n:, :n], system.B[n:], system.C[:, :n]
    steps = []
    solvers = pymor_solvers(callback=steps.append)
    model = iosys.SecondOrderModel.from_matrices(*matrices, matrix_equation_solvers=solvers)
    converted = from_pymor(model)
    assert (converted.A != system.A).nnz == (converted.E != system.E).nnz == 0
    assert close(converted.transfer_function(POINTS), response(model))
    assert model.h2_norm() == pytest.approx(lr.h2_norm(system))
    assert steps


def test_a_parametric_model_needs_its_parameters(system):
    model = to_pymor(system)
    speed = require("pymor.parameters.functionals").ProjectionParameterFunctional("speed")
    model = model.with_(A=model.A * speed)
    assert close(from_pymor(model, mu=3).transfer_function(POINTS), response(model, mu=3))
    with pytest.raises(lr.InputError, match="speed"):
        from_pymor(model)


def test_a_large_operator_that_is_no_matrix_goes_back_to_pymor_with_a_warning():
    system = lr.gallery.penzl_fom()
    model = to_pymor(system)
    B = model.B.as_range_array()
    model = model.with_(A=model.A - constructions.LowRankOperator(B, np.eye(1) / 1000, B))
    with pytest.warns(UserWarning, match="pyMOR's own solver"):
        Z = model.gramian("c_lr").to_numpy()
    AX = (system.A @ Z - system.B @ (system.B.T @ Z) / 1000) @ Z.T
    assert close(AX + AX.T, -system.B @ system.B.T)
    with pytest.raises(lr.InputError, match="too large"):
        from_pymor(model)


def test_a_feedthrough_that_pymor_would_lose_is_announced():
    system = lr.System(-np.eye(2), [1, 1], [1, 1], E=np.diag([1.0, 0.0]))
    with pytest.warns(UserWarning, match="feedthrough"):
        assert to_pymor(system).hsv() == pytest.approx([0.5])


def test_mistakes_are_refused_at_once(system):
    with pytest.raises(lr.InputError, match="no option 'tolerance'"):
        pymor_solvers(tolerance=1e-8)
    with pytest.raises(lr.InputError, match="LTIModel"):
        from_pymor(system)
