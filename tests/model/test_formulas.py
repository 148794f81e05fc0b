"""Expressions in the states: their values against Python's own, and their derivatives against differences."""

import math
from fractions import Fraction

import numpy as np
import pytest

from filterbed.model.formula import Formula, Geometry

STATES = ["a", "b", "c"]

# Each keeps its arguments within its domain.
FORMS = [
    "({} + {})", "({} - {})", "({} * {})", "({} / (1 + {}^2))", "(-{})", "({})^2", "({})^3", "(1 + {}^2)^sin({})",
    "sin({})", "cos({})", "tan(tanh({}))", "asin(0.9*sin({}))", "acos(0.9*cos({}))", "atan({})", "atan2({}, {})",
    "sinh(sin({}))", "cosh(cos({}))", "tanh({})", "exp(sin({}))", "log(1 + {}^2)", "ln(2 + sin({}))",
    "log10(1 + {}^2)", "log2(1 + {}^2)", "sqrt(1 + {}^2)", "abs({})", "sign({})", "floor({})", "min({}, {})",
    "max({}, {})", "mod({}, 2 + sin({}))", "hypot({}, {})", "hypot({}, {}, {})", "clip({}, -2 + sin({}), 1)",
    "wrap(3*{})", "sinc({})", "sinc(0.01*{})", "where({} < {}, {}, {})", "({} > 0 and not {} > 1 or {} < -1)",
]  # fmt: skip


def random_expression(rng, depth):
    if depth == 0:
        return rng.choice([*STATES, *STATES, "k", "0.7"])
    form = rng.choice(FORMS)
    return form.format(*(f"({random_expression(rng, rng.integers(depth))})" for _ in range(form.count("{}"))))


def differences(formula, x, step):
    return np.stack([formula.value(2, x + step * e) - formula.value(2, x - step * e) for e in np.eye(3)], -1) / 2 / step


def test_exact_derivatives_equal_numerical_ones_on_random_expressions():
    rng = np.random.default_rng(0)
    compared = 0
    for _ in range(400):
        texts = [random_expression(rng, 4) for _ in range(2)]
        formula, x = Formula("f", texts, STATES), rng.normal(size=(10, 3))
        value, jacobian = formula.linearise(2, x)
        fine, coarse = differences(formula, x, 1e-6), differences(formula, x, 3e-6)
        is_smooth = np.isclose(fine, coarse, rtol=1e-6, atol=1e-7)  # else a jump lies between the two points
        np.testing.assert_allclose(jacobian[is_smooth], fine[is_smooth], rtol=1e-5, atol=1e-6, err_msg=str(texts))
        np.testing.assert_array_equal(value, formula.value(2, x))
        compared += np.count_nonzero(jacobian[is_smooth])
    assert compared > 5000


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a < b <= 2", 1),
        ("a > b or c != -7", 0),
        ("not a == 2 and b", 1),
        ("where(a > 5, 1/0, c)", -7),
        ("hypot(a, b, c)", math.hypot(1, 2, 7)),
        ("clip(c, -a, b)", -1),
        ("wrap(c)", math.remainder(-7, math.tau)),
        ("sinc(b)", math.sin(2) / 2),
    ],
)
def test_values(text, expected):
    assert Formula("f", [text], STATES).value(0, [1, 2, -7]) == pytest.approx([expected])


@pytest.mark.parametrize("a", [0, 1e-9, 1e-4, 0.049, 0.051, 3])
def test_sinc_keeps_its_digits_near_zero(a):
    value, jacobian = Formula("f", ["sinc(a)"], STATES).linearise(0, [a, 0, 0])
    terms = {2 * n: Fraction((-1) ** n, math.factorial(2 * n + 1)) for n in range(30)}  # its series, by the power
    assert value[0] == pytest.approx(float(sum(c * Fraction(a) ** n for n, c in terms.items())), rel=1e-14)
    slope = sum(c * n * Fraction(a) ** (n - 1) for n, c in terms.items() if n)
    assert jacobian[0, 0] == pytest.approx(float(slope), rel=1e-11, abs=1e-30)


def test_the_way_to_the_plant_and_its_derivatives_at_zero_distance():
    texts = ["dx", "dy", "distance", "bearing", "sqrt(dx^2 + dy^2)"]
    formula = Formula("h", texts, STATES, Geometry(node=["k", 2.0], plant=[2, 0]))
    assert formula.value(1, [6, 0, -2]) == pytest.approx([-3, 4, 5, math.atan2(4, -3), 5])
    assert np.isfinite(formula.linearise(1, [2, 0, 1]).jacobian).all()
