import math

import numpy as np
import pytest
from problems import LEVEL_SWING, lag, level
from scipy import special
from scipy.integrate import solve_ivp

import robustdc as rdc
from robustdc.simulation.loop import ClosedLoop


def filled(x):
    out = np.zeros(2)
    out[0] = x[0]
    return out.sum()


def swallowed(x):
    try:
        return float(x[0])
    except TypeError:
        return 0.0


def in_place(x):
    x *= 0.5
    x[1] += 1
    return x.sum()


TRACEABLE = [
    lambda x: np.clip(x, 0.2, 0.6).sum(),
    lambda x: np.maximum(x, 0.4) @ x,
    lambda x: np.where(x > 0.3, x, x**2)[0],
    lambda x: np.where((x[0] > 0.3) & (x[1] < 2), 1.0, x[1]),
    lambda x: np.max(x) + abs(x[0]) + np.mean(x) + np.prod(x),
    lambda x: np.exp(-np.array([x[0], 2 * x[1]])).sum(),
    lambda x: np.interp(x[0], [0, 0.5, 1], [0, 2, 1]),
    lambda x: special.expit(x[0]) + np.polyval([0.1, 0.2, 0.3], x[1]) + 2 ** -x[0],
    lambda x: (np.array([[1.0, 0.2], [0.0, 0.5]]) @ x)[0] / 2,
    in_place,
]
UNTRACEABLE = [
    (lambda x: math.exp(-x[0]), "conversion to float"),
    (lambda x: np.fmax(0.1, math.exp(-x[0])), "conversion to float"),
    (lambda x: max(0.4, x[0]), "branch"),
    (lambda x: 1.0 if x[0] > 0.3 else 0.5, "branch"),
    (filled, "conversion to float"),
    (swallowed, "conversion to float"),
    (lambda x: x[0] if isinstance(x[0], float) else 0.0, "other values"),
]


@pytest.mark.parametrize(("term", "obstacle"), [(term, "") for term in TRACEABLE] + UNTRACEABLE)
def test_any_function_gives_the_answer_of_scipy(term, obstacle):
    def rates(x, d):
        return np.array([d, 0.5]) - 2 * x + 0.2 * term(x.copy())

    problem = lag(plant=rdc.Plant(lambda v: {"x": rates(v.x, v.d)}, states={"x": [0.1, 0.2]}))
    note = ClosedLoop(problem).note
    assert obstacle in note and bool(note) == bool(obstacle)
    run = rdc.simulate(problem, times=[0, 2], disturbances={"d": [1.0, 2.0]})
    assert rates(run["x"][0], 0) == pytest.approx(0, abs=1e-9)
    expected = solve_ivp(lambda t, x: rates(x, 1 + t / 2), (0, 2), run["x"][0], rtol=1e-10, atol=1e-12).y[:, -1]
    assert run["x"][-1] == pytest.approx(expected, rel=1e-5)


def test_an_untraced_model_gets_the_same_design_and_one_line_on_why():
    plant = rdc.Plant(lambda v: {"h": float(v.inflow) - v.outflow}, states={"h": 1.0}, inputs={"outflow": 1.0})
    result = rdc.design(level().replace(plant=plant), "mu-sim")
    assert result.verified
    assert result.cost == pytest.approx(0.2 + 2 * LEVEL_SWING, rel=2e-3)
    (note,) = result.notes
    assert "float(v.inflow)" in note and "test_tracing.py" in note
