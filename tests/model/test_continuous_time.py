"""Continuous time against the matrix exponential, quadrature, and an adaptive solver."""

import numpy as np
import pytest
from helpers import codes, inline, pendulum, refusal
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm

import filterbed
from filterbed.model.model import Model
from filterbed.scenario.prepare import RunOptions, prepare

A = np.array([[0, 1, 0], [-4, -0.3, 1], [0, 0, -2.0]])
B = np.array([[0, 0], [1, 0], [0.5, 1.0]])
DENSITY = np.diag([0.3, 0.1])
INPUT = np.array([0, 2, -1.0])
PERIOD = 0.25


def rates(**motion):
    plant = {"continuous": True, "B": B, "Q": DENSITY, "input": INPUT, "x0": [1, 0, 2], "P0": 0.1}
    return {"steps": 30, "period": "250ms", "plant": plant | motion, "nodes": [{"H": [1, 0, 0], "R": 0.1}]}


def plant_of(scenario):
    return Model(prepare(scenario, [], RunOptions()).plan).plant


def integral(function):
    return quad_vec(function, 0, PERIOD, epsabs=1e-14, epsrel=1e-13)[0]


@pytest.mark.parametrize(
    ("motion", "matrix", "tolerance"),
    [
        ({"A": A}, A, 1e-11),
        ({"A": A - np.diag([0, 0, 5000])}, A - np.diag([0, 0, 5000]), 1e-9),
        ({"f": ["x2", "-4*x1 - 0.3*x2 + x3", "-2*x3"]}, A, 1e-11),
        ({"f": lambda k, x: A @ x}, A, 1e-4),  # which is not known to be linear, and so is integrated
    ],
    ids=["matrix", "stiff", "expressions", "python"],
)
def test_a_linear_plant_steps_by_the_matrix_exponential(motion, matrix, tolerance):
    x = np.array([0.3, -1, 2])
    value, jacobian, noise = plant_of(rates(**motion)).transition(0, x)
    expected = expm(matrix * PERIOD) @ x + integral(lambda t: expm(matrix * t)) @ INPUT
    np.testing.assert_allclose(value, expected, atol=tolerance)
    np.testing.assert_allclose(jacobian, expm(matrix * PERIOD), atol=tolerance)
    expected_noise = integral(lambda t: expm(matrix * t) @ B @ DENSITY @ B.T @ expm(matrix * t).T)
    np.testing.assert_allclose(noise, expected_noise, atol=tolerance / 10)


@pytest.mark.parametrize("span", [-60, -15, 8, 15, 60])
@pytest.mark.parametrize("shape", ["full", "triangular", "blocks", "chain"])
def test_the_discretisation_does_not_depend_on_the_units_of_the_states(shape, span):
    rng = np.random.default_rng(1)
    full, root, u = 4 * rng.normal(size=(6, 6)), rng.normal(size=(6, 6)), rng.normal(size=6)
    blocks = full * np.kron(np.tri(3), np.ones((2, 2)))
    matrix = {"full": full, "triangular": np.triu(full), "blocks": blocks, "chain": np.eye(6, k=1)}[shape]
    G, units = root @ root.T, 10.0 ** (span * np.array([0, 1, -0.5, 0.3, -1, 0.7]))
    plant = {"A": units[:, None] * matrix / units, "Q": G * np.outer(units, units), "input": units * u}
    scenario = rates(**plant, B=None, x0=0, P0=0) | {"nodes": [{"H": 1, "R": 1}]}
    value, jacobian, noise = plant_of(scenario).transition(0, np.zeros(6))

    van_loan = expm(np.block([[matrix, G], [0 * G, -matrix.T]]) * PERIOD)  # in units that suit it
    Phi = van_loan[:6, :6]
    np.testing.assert_allclose(jacobian / units[:, None] * units, Phi, atol=1e-12)
    np.testing.assert_allclose(noise / np.outer(units, units), van_loan[:6, 6:] @ Phi.T, atol=1e-11)
    np.testing.assert_allclose(value / units, integral(lambda t: expm(matrix * t)) @ u, atol=1e-12)


@pytest.mark.parametrize("c", [1e-15, 1e15])
def test_the_unit_of_a_hidden_state_changes_neither_the_bound_nor_observability(c):
    plant = {"continuous": True, "A": [[-0.1, c], [0, -0.2]], "Q": {"diag": [1, c**-2]}, "x0": 0, "P0": 0}
    result = inline({"steps": 2, "period": "1s", "plant": plant, "nodes": [{"H": [1, 0], "R": 1e12}]}, filter="local")
    expected = quad_vec(lambda t: np.exp(-0.2 * t) + 100 * (np.exp(-0.1 * t) - np.exp(-0.2 * t)) ** 2, 0, 1)[0]
    assert result.covariances[0, 1, 0, 0, 0] == pytest.approx(expected, rel=1e-9)
    assert "unobservable" not in codes(result.summary)


def swinging(**plant):
    scenario = pendulum(period="200ms")
    scenario["plant"] |= {"continuous": True, "f": ["omega", "-g*sin(theta)"], "Q": {"diag": [0, 0.01]}} | plant
    return scenario


def test_a_pendulum_follows_an_adaptive_solver():
    truth = inline(swinging(Q=0, P0=0), filter="local").truth[0]
    times = 0.2 * np.arange(60)
    solved = solve_ivp(
        lambda t, x: [x[1], -9.81 * np.sin(x[0])], times[[0, -1]], [1.2, 0], t_eval=times, rtol=1e-11, atol=1e-12
    )
    np.testing.assert_allclose(truth, solved.y.T, atol=1e-4)


def test_the_noise_of_a_step_is_that_of_many_small_ones():
    rng = np.random.default_rng(0)
    theta, omega = np.full(40_000, 1.2), np.zeros(40_000)
    for _ in range(400):  # Euler and Maruyama
        theta, omega = theta + 5e-4 * omega, omega - 5e-4 * 9.81 * np.sin(theta) + rng.normal(0, 5e-6**0.5, 40_000)
    simulated = inline(swinging(P0=0), filter="local", steps=2, trials=4000, record=4000).truth[:, 1]
    np.testing.assert_allclose(np.cov(simulated.T), np.cov(theta, omega), rtol=0.08)


def test_a_run_says_where_its_substeps_become_too_few():
    scenario = swinging(f=["omega", "-where(k < 80, 1, 300)*sin(theta)"])
    warnings = inline(scenario, filter="local", steps=100).summary["warnings"]
    assert any("plant.f is not integrated accurately at step 80" in warning for warning in warnings)
    assert not any("integrated" in each for each in inline(swinging(), filter="local").summary["warnings"])


def scalar(f, x0=0, P0=0, Q=1, **changes):
    plant = {"continuous": True, "states": ["x"], "f": [f], "Q": Q, "x0": x0, "P0": P0}
    return {"steps": 3, "period": "100ms", "plant": plant, "nodes": [{"H": 1, "R": 1e12}], "filter": "local"} | changes


def test_a_fast_mode_has_its_stationary_variance_in_truth_and_filter():
    result = inline(scalar("-1000*x - 1e-9*x^3", Q=2000, P0=1, steps=2), trials=1500, record=1500)
    assert result.covariances[0, 1].item() == pytest.approx(2000 / (2 * 1000), rel=0.005)
    assert result.truth[:, 1].var() == pytest.approx(1, abs=0.1)


def test_the_noise_is_right_where_the_mean_needs_no_substeps():
    scenario = rates(f=["x2 + 1e-12*sin(x1)", "x3", 0], B=[[0], [0], [1]], Q=1, input=None)
    assert plant_of(scenario).transition(0, np.zeros(3)).noise[0, 0] == pytest.approx(PERIOD**5 / 20, rel=0.01)


@pytest.mark.parametrize("rate", [700, pytest.param(10_000, marks=pytest.mark.slow)])
def test_a_stiff_plant_that_starts_at_rest_is_stable(rate):
    result = inline(scalar(f"-{rate}*x - x^3"))
    assert result.covariances[0, 2].item() == pytest.approx(1 / (2 * rate), rel=0.01)
    assert "integration_error" not in codes(result.summary)


@pytest.mark.parametrize(
    ("f", "rate"),
    [
        ("-where(k < 100, 1, 300)*x - x^3", lambda x: -300 * x - x**3),
        ("where(k < 100, 0, 2000) - x^3", lambda x: 2000 - x**3),  # which gets stiff within the step
        ("-x^3", lambda x: -(x**3)),
    ],
)
def test_a_trial_gets_its_own_substeps_where_the_plant_is_stiff(f, rate):
    plant = plant_of(scalar(f))
    x = np.array([[0], [0.5], [30.0]])
    expected = [solve_ivp(lambda t, x: rate(x), [0, 0.1], each, "LSODA", rtol=1e-9, atol=1e-12).y[:, -1] for each in x]
    together = plant.transition(100, x)
    np.testing.assert_allclose(together.value, expected, rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(plant.step(100, x), together.value, rtol=1e-12, atol=1e-15)
    for trial in range(2):
        for part, alone in zip(together, plant.transition(100, x[trial]), strict=True):
            np.testing.assert_allclose(part[trial], alone, rtol=1e-12)


@pytest.mark.parametrize("batched", [False, True])
def test_a_function_that_raises_where_long_substeps_overshoot_gets_shorter_ones(batched):
    def f(k, x):
        assert (x > 0).all()
        return np.where(x > 1, -30.0, -30 * x) if k == 100 else -x

    f.batched = batched
    scenario = scalar(0, x0=2, Q=0)
    scenario["plant"]["f"] = f
    next_x = plant_of(scenario).step(100, np.array([[1.01], [50]]))
    np.testing.assert_allclose(next_x[:, 0], [np.exp(-2.99), 47], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "expected"),
    [
        ("-1e7*x - x^3", r"plant\.f is too stiff at step 0, where x = 1: a mode has the time constant 1e-07 s"),
        ("-sqrt(x) - 50", r"plant\.f, in '-sqrt\(x\) - 50', gave NaN at step 0"),
    ],
)
def test_what_no_substeps_can_integrate_is_named(f, expected):
    with pytest.raises(filterbed.RunError, match=expected):
        inline(scalar(f, x0=1), trials=50)


def test_what_continuous_time_cannot_have_is_refused():
    assert "needs the scenario's period" in refusal(swinging(), period=None)
    assert "discrete-time noise" in refusal(rates(A=A, multiplicative=[{"G": 1, "variance": 1}]))
    assert "in continuous time" in refusal(rates(A=A), sensor={"S": [[0.01], [0]]})
