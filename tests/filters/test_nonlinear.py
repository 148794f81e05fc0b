"""The general filters on nonlinear models, against FilterPy and theory."""

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from helpers import inline, linear, pendulum

import filterbed

GENERAL = ("local", "intersection", "relay", "hybrid")


def wrapped(angle):
    return np.angle(np.exp(1j * angle))


class Pendulum:
    scenario = pendulum()
    Q, R = np.array(scenario["plant"]["Q"]), np.array([[0.01]])
    x0, P0 = np.array([1.2, 0]), np.diag([0.1, 0.2])
    residual = staticmethod(np.subtract)

    def f(self, x, dt=None):
        return np.array([x[0] + 0.05 * x[1], x[1] - 0.05 * 9.81 * np.sin(x[0])])

    def F(self, x):
        return np.array([[1, 0.05], [-0.05 * 9.81 * np.cos(x[0]), 1]])

    def h(self, x):
        return np.sin(x[:1])

    def H(self, x):
        return np.array([[np.cos(x[0]), 0]])


class Radar:
    """The target passes behind the node, where the bearing jumps between π and -π."""

    A = np.kron([[1, 1], [0, 1]], np.eye(2))
    Q, R = 1e-3 * np.eye(4), np.diag([0.25, 0.01])
    x0, P0 = np.array([-25, 8, 0, -0.3]), np.diag([4, 4, 0.01, 0.001])
    scenario = {  # noqa: RUF012
        "steps": 60,
        "plant": {"states": ["x", "y", "vx", "vy"], "A": A, "Q": Q, "x0": x0, "P0": P0},
        "nodes": [{"position": [5, 1], "h": ["distance", "bearing"], "R": R}],
    }

    def f(self, x, dt=None):
        return self.A @ x

    def F(self, x):
        return self.A

    def h(self, x):
        return np.array([np.hypot(x[0] - 5, x[1] - 1), np.arctan2(x[1] - 1, x[0] - 5)])

    def H(self, x):
        dx, dy, r = x[0] - 5, x[1] - 1, self.h(x)[0]
        return np.array([[dx / r, dy / r, 0, 0], [-dy / r**2, dx / r**2, 0, 0]])

    def residual(self, a, b):
        return np.array([a[0] - b[0], wrapped(a[1] - b[1])])


def extended(system, readings):
    kalman = ExtendedKalmanFilter(len(system.x0), len(system.R))
    kalman.x, kalman.P, kalman.Q, kalman.R = system.x0, system.P0, system.Q, system.R
    kalman.predict_x = lambda u: setattr(kalman, "x", system.f(kalman.x))
    for y in readings:
        kalman.update(y, system.H, system.h, residual=system.residual)
        yield kalman.x, kalman.P
        kalman.F = system.F(kalman.x)
        kalman.predict()


def unscented(system, readings):
    def mean(sigmas, weights):
        return sigmas[0] + weights @ [system.residual(sigma, sigmas[0]) for sigma in sigmas]

    points = MerweScaledSigmaPoints(len(system.x0), alpha=1, beta=2, kappa=0)
    kalman = UnscentedKalmanFilter(
        len(system.x0), len(system.R), 1, system.h, system.f, points, z_mean_fn=mean, residual_z=system.residual
    )
    kalman.x, kalman.P, kalman.Q, kalman.R = system.x0, system.P0, system.Q, system.R
    for y in readings:
        kalman.sigmas_f = points.sigma_points(kalman.x, kalman.P)  # drawn anew, so that they cover Q too
        kalman.update(y)
        yield kalman.x, kalman.P
        kalman.predict()


@pytest.mark.parametrize("name", GENERAL)
@pytest.mark.parametrize("reference", [extended, unscented])
@pytest.mark.parametrize("system", [Pendulum(), Radar()], ids=["pendulum", "radar"])
def test_equals_filterpy(system, reference, name):
    result = inline(system.scenario, filter={"kind": name, "linearisation": reference.__name__}, trials=2, central=True)
    for trial, readings in enumerate(result.readings["1"]):
        x, P = map(np.array, zip(*reference(system, readings), strict=True))
        np.testing.assert_allclose(result.estimates[trial, :, 0], x, atol=1e-8)
        np.testing.assert_allclose(result.covariances[trial, :, 0], P, atol=1e-8)
    assert result.summary["central"]["mse"] == pytest.approx(result.summary["mse"], rel=1e-8)
    if isinstance(system, Radar):
        bearings = result.readings["1"][..., 1]
        assert np.count_nonzero(np.abs(np.diff(bearings)) > 6) > 4 and np.abs(bearings).max() <= np.pi


class Information(filterbed.Filter):
    def update(self, k, y, packets):
        u, U = self.information(k, y, unscented=True)
        P = np.linalg.inv(np.linalg.inv(self.P) + U)
        return self.x + P @ (u - U @ self.x), P

    def predict(self, k):
        return self.plant.predict(k, self.x, self.P, unscented=True)


def test_a_users_filter_gets_the_nonlinear_model():
    for system in (Pendulum(), Radar()):
        result = inline(system.scenario, filter=Information)
        x = [x for x, _ in unscented(system, result.readings["1"][0])]
        np.testing.assert_allclose(result.estimates[0, :, 0], x, atol=1e-8)


def test_the_noise_of_a_sensor_is_taken_at_the_truth_by_the_plant_and_at_the_prediction_by_the_filter():
    scenario = {
        "steps": 20,
        "plant": {"A": 1, "Q": 0.5, "x0": 10, "P0": 1},
        "nodes": [{"position": 0, "H": 1, "R": "(0.1*distance)^2"}],
    }
    result = inline(scenario, filter="relay", trials=300, record=300)
    assert np.std((result.readings["1"] - result.truth) / (0.1 * result.truth)) == pytest.approx(1, abs=0.03)
    x, P = 10, 1
    for y, estimate in zip(result.readings["1"][0, :, 0], result.estimates[0, :, 0, 0], strict=True):
        gain = P / (P + (0.1 * x) ** 2)
        x, P = x + gain * (y - x), (1 - gain) * P + 0.5
        assert estimate == pytest.approx(x)


@pytest.mark.parametrize("name", GENERAL)
def test_a_heading_that_wraps_is_estimated_as_one_that_does_not(name):
    def heading(motion):
        return {
            "steps": 16,  # it passes π at steps 1 and 13
            "plant": {"states": ["a"], "angles": "a", "f": [motion], "Q": 0.01, "x0": 3, "P0": 0.1},
            "sensor": {"H": 1, "R": 0.05, "angles": 0},
            "nodes": 3,
            "network": {"topology": "line", "loss": 0.3, "delay": {"kind": "uniform", "high": 3}},
        }

    free, wrapping = (inline(heading(motion), filter=name, trials=30) for motion in ("a + 0.5", "wrap(a + 0.5)"))
    assert free.truth.max() > 10 > 4 > np.abs(wrapping.truth).max()
    np.testing.assert_allclose(wrapped(wrapping.estimates - free.estimates), 0, atol=1e-9)
    assert wrapping.summary["mse"] == pytest.approx(free.summary["mse"]) and free.summary["mse"] < 0.03


def test_a_known_input_moves_the_truth_and_the_estimates_alike():
    plain, driven = inline(linear()), inline(linear(), plant={"input": ["sin(k)", 2]})
    response = [np.zeros(2)]
    for k in range(39):
        response.append(np.array(linear()["plant"]["A"]) @ response[-1] + [np.sin(k), 2])
    np.testing.assert_allclose(driven.truth[0] - plain.truth[0], response, atol=1e-9)
    assert driven.summary["mse"] == pytest.approx(plain.summary["mse"])


class LostRobot:
    """Its heading is unknown, so sigma points lie more than π from the mean. The reference never wraps them."""

    Q, R = 1e-4 * np.eye(4), np.diag([1, 0.01])
    x0 = np.array([0, 0, 0, 1.0])
    residual = staticmethod(np.subtract)

    def __init__(self, variance, heading="th"):
        self.P0 = np.diag([0.01, 0.01, variance, 0.01])
        f = ["x + 0.1*v*cos(th)", "y + 0.1*v*sin(th)", heading, "v"]
        self.scenario = {
            "steps": 6,
            "plant": {"states": ["x", "y", "th", "v"], "angles": "th", "f": f, "Q": 1e-4, "x0": self.x0, "P0": self.P0},
            "nodes": [{"position": [-20, 0], "h": ["distance", f"bearing - {heading}"], "angles": 1, "R": self.R}],
        }

    def f(self, x, dt=None):
        return x + 0.1 * x[3] * np.array([np.cos(x[2]), np.sin(x[2]), 0, 0])

    def h(self, x):
        return np.array([np.hypot(x[0] + 20, x[1]), np.arctan2(x[1], x[0] + 20) - x[2]])


@pytest.mark.parametrize("heading", ["th", "wrap(th)"])
@pytest.mark.parametrize("variance", [np.pi**2 / 3, np.pi**2, 1e4], ids=["uniform", "a whole turn", "diffuse"])
def test_sigma_points_beyond_half_a_turn_keep_their_side(variance, heading):
    robot = LostRobot(variance, heading)
    robot.scenario["faults"] = [{"kind": "sensor", "node": 1, "mode": "silent", "start": 0, "end": 2}]
    result = inline(robot.scenario, filter={"kind": "local", "linearisation": "unscented"}, trials=2)
    for trial, readings in enumerate(result.readings["1"]):
        readings[:, 1] = readings[2, 1] + wrapped(readings[:, 1] - readings[2, 1])
        x, P = map(np.array, zip(*unscented(robot, [None, None, *readings[2:]]), strict=True))
        np.testing.assert_allclose(wrapped(result.estimates[trial, :, 0] - x), 0, atol=1e-7)
        np.testing.assert_allclose(result.covariances[trial, :, 0], P, atol=1e-7)


def test_an_angle_that_a_wide_rate_drives_keeps_its_slope():
    plant = {"states": ["a", "rate"], "angles": "a", "f": ["wrap(a + rate)", "rate"], "Q": 0, "x0": 0}
    scenario = {"steps": 3, "plant": plant | {"P0": {"diag": [0.01, 20]}}, "nodes": [{"H": [0, 0], "R": 1}]}
    result = inline(scenario, filter={"kind": "local", "linearisation": "unscented"})
    np.testing.assert_allclose(result.covariances[0, 2, 0], [[80.01, 40], [40, 20]])


@pytest.mark.parametrize("name", GENERAL)
def test_with_an_unknown_heading_the_gate_passes_and_unscented_is_as_good_as_extended(name):
    extended, unscented = (
        inline(
            LostRobot(9).scenario, filter={"kind": name, "linearisation": how, "gate": 0.9999}, trials=30, score="th"
        )
        for how in ("extended", "unscented")
    )
    assert unscented.summary["mse"] == pytest.approx(extended.summary["mse"], rel=0.05)
    assert unscented.summary["mse"] < 0.01
