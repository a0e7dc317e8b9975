"""Algebraic equations of index 1, against closed forms."""

import numpy as np
import pytest
from problems import lag
from scipy import optimize

import robustdc as rdc
from robustdc.model import implicit
from robustdc.simulation.loop import ClosedLoop


def cubic(**changes):
    """y^3 + y = x with x' = d / size - x and |d| <= 10, so |y| <= 1 needs size 5."""
    plant = rdc.Plant(lambda v: {"x": v.d / v.size - v.x, "y": v.y**3 + v.y - v.x}, {"x": 0.0}, algebraic={"y": 0.3})
    return lag(**{"plant": plant, "disturbances": {"d": rdc.Bounded(-10, 10)}, "limits": {"y": (-1, 1)}} | changes)


def direct_loop(**options):
    """y = x + u under u = -3 y, with x' = d + u - x: x peaks at 4/7, and y at 1/7."""
    return rdc.Problem(
        rdc.Plant(lambda v: {"x": v.d + v.u - v.x}, {"x": 0.0}, {"u": 0.0}, outputs={"y": lambda v: v.x + v.u}),
        controllers=[rdc.PI("y", "u", setpoint=0, gain=3, reset=None, **options)],
        disturbances={"d": rdc.Bounded(-1, 1)},
        limits={"x": (-1, 1), "y": (-1, 1)},
        cost=lambda s: 0,
    )


def test_a_design_through_an_implicit_equation_meets_its_closed_form():
    result = rdc.design(cubic())
    assert result.verified and not result.proved
    assert result.decisions["size"] == pytest.approx(5, rel=2e-3)


@pytest.mark.parametrize("compiler", [True, False])
def test_a_run_keeps_the_residual_at_zero(compiler, monkeypatch):
    if not compiler:
        monkeypatch.setenv("CC", "false")
    run = rdc.simulate(cubic(), {"size": 1}, times=[0, 3], disturbances={"d": 10})
    assert run["y"] ** 3 + run["y"] == pytest.approx(10 * (1 - np.exp(-run.times)), abs=1e-6)


def test_the_slopes_are_those_of_the_implicit_function():
    loop = ClosedLoop(cubic())
    values, slopes = loop.signals.linearise(np.array([10.0]), np.zeros(1), np.ones(1), np.ones(2))
    row = loop.equations.signals.labels.index("y")
    assert loop.exact
    assert (values[row], slopes[row, 0]) == pytest.approx((2, 1 / 13), rel=1e-12)


def test_a_titration_curve_is_followed_over_ten_decades():
    def balance(v):
        return {"x": v.d - v.x, "pH": 10**-v.pH - 10 ** (v.pH - 14) - v.x}

    plant = rdc.Plant(balance, {"x": 0.0}, algebraic={"pH": 7.0})
    problem = rdc.Problem(plant, disturbances={"d": rdc.Bounded(-0.01, 0.01)}, limits={"pH": (1, 13)}, cost=lambda s: 0)
    assert rdc.verify(problem).signals["pH"].worst_found == pytest.approx((2, 12), abs=1e-3)


@pytest.mark.slow
def test_coupled_equations_and_arrays_agree_with_scipy():
    def residuals(y, w, x):
        return np.array([y[0] + np.exp(y[1]) - x, y[1] - np.tanh(y[0]) / 2 + y[1] ** 3]), w**3 + w - y[0]

    def model(v):
        return {"x": v.d - v.x + 0.1 * v.w} | dict(zip("yw", residuals(v.y, v.w, v.x), strict=True))

    plant = rdc.Plant(model, {"x": 1.0}, algebraic={"y": [0.1, 0.1], "w": 0.0})
    problem = rdc.Problem(plant, disturbances={"d": rdc.Bounded(0, 4)}, limits={"w": (-5, 5)}, cost=lambda s: 0)
    at_rest = optimize.fsolve(lambda s: np.hstack([*residuals(s[:2], s[2], s[3]), 4 - s[3] + 0.1 * s[2]]), np.ones(4))
    assert ClosedLoop(problem).exact
    assert rdc.verify(problem).signals["w"].worst_found[1] == pytest.approx(at_rest[2], rel=1e-4)


def test_a_controller_may_measure_what_it_drives_directly():
    result = rdc.verify(direct_loop())
    assert result.proved
    assert [result.signals[name].worst_found[1] for name in "xy"] == pytest.approx([4 / 7, 1 / 7], rel=1e-4)


@pytest.mark.parametrize("gain", [3, 50, 1000])
def test_newtons_method_crosses_the_corner_of_a_clip(gain):
    for x in np.linspace(-0.3, 0.3, 61):
        root = implicit.solve(lambda u, x=x: u - np.clip(-gain * (x + u), -0.1, 0.1), np.zeros(1))
        assert root[0] == pytest.approx(np.clip(-gain * x / (1 + gain), -0.1, 0.1), abs=1e-8)


@pytest.mark.slow
def test_a_clip_inside_a_direct_loop_is_solved_for():
    result = rdc.verify(direct_loop(clip=(-0.1, 0.1)))
    assert result.verified
    assert [result.signals[name].worst_found[1] for name in "xy"] == pytest.approx([0.9, 0.8], rel=1e-4)


def test_a_jump_in_an_equation_is_not_taken_for_a_linear_one():
    def model(v):
        return {"x": v.d - v.x, "y": v.y + 0.5 * np.sign(v.y) - v.x}

    plant = rdc.Plant(model, {"x": 2.0}, algebraic={"y": 1.0})
    problem = rdc.Problem(plant, disturbances={"d": rdc.Bounded(1, 3)}, limits={"y": (0, 5)}, cost=lambda s: 0)
    assert ClosedLoop(problem).exact
    assert rdc.verify(problem).signals["y"].worst_found == pytest.approx((0.5, 2.5), rel=1e-4)


def test_an_untraced_model_solves_its_equations_too():
    def model(v):
        return {"x": 10 - v.x + v.d, "y": float.fromhex(float(v.y).hex()) ** 3 + v.y - v.x}

    problem = rdc.Problem(
        rdc.Plant(model, {"x": 9.0}, algebraic={"y": 1.0}), disturbances={"d": rdc.Bounded(-8, 0)}, cost=lambda s: 0
    )
    assert not ClosedLoop(problem).exact
    run = rdc.simulate(problem, times=[0, 1], disturbances={"d": 0})
    assert run["y"] ** 3 + run["y"] == pytest.approx(10 - 4 * np.exp(-run.times), abs=1e-5)


def test_a_history_that_loses_the_root_is_a_violation():
    plant = rdc.Plant(lambda v: {"x": v.d - v.x, "y": v.y**2 - v.x}, {"x": 1.0}, algebraic={"y": 1.0})
    problem = rdc.Problem(plant, disturbances={"d": rdc.Bounded(-1, 3)}, limits={"y": (None, 2)}, cost=lambda s: 0)
    assert rdc.verify(problem).status == "violated"


@pytest.mark.parametrize(
    ("residuals", "message"),
    [
        (lambda v: {"y": v.y - v.x, "w": v.x - 1}, 'do not determine "w".*index above 1'),
        (lambda v: {"y": v.y + v.w, "w": 2 * v.y + 2 * v.w - v.x}, 'do not determine "[yw]".*singular'),
        (lambda v: {"y": v.y**2 + 1, "w": v.w}, 'No solution for "y", "w"'),
        (lambda v: {"y": v.y}, 'returned nothing for "w"'),
    ],
)
def test_equations_that_fix_no_value_are_refused(residuals, message):
    plant = rdc.Plant(lambda v: {"x": v.w - v.x, **residuals(v)}, {"x": 1.0}, algebraic={"y": 1.0, "w": 1.0})
    with pytest.raises(rdc.InputError, match=message):
        rdc.Problem(plant, cost=lambda s: 0)


def test_an_algebraic_variable_needs_a_name_of_its_own():
    with pytest.raises(rdc.InputError, match='algebraic variable "x" has the name of another'):
        rdc.Problem(rdc.Plant(lambda v: {"x": -v.x}, {"x": 1.0}, algebraic={"x": 1.0}), cost=lambda s: 0)
