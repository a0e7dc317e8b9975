"""Violations that the linearisation, or the ends of the intervals, do not show."""

import numpy as np
import pytest
from limited_plants import problem_of
from problems import lag, level
from scipy.integrate import solve_ivp

import robustdc as rdc
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.simulation.waveform import Waveform
from robustdc.verification import verify_design
from robustdc.verification.evidence import Evidence
from robustdc.worst_case.candidate import Failure


def through_lag(shape, **changes):
    return lag(plant=rdc.Plant(lambda v: {"x": shape(v) / v.size - v.x}, states={"x": 0.0}), **changes)


@pytest.mark.parametrize("method", ["mu", "mu-sim"])
def test_the_worst_parameter_lies_inside_its_interval(method):
    problem = through_lag(lambda v: v.d / (1 + ((v.k - 0.337) / 0.04) ** 2), uncertain={"k": rdc.Interval(0, 1)})
    result = rdc.design(problem, method, repair=False)
    assert result.verified
    assert result.cost == pytest.approx(4, rel=3e-3)
    short = rdc.verify(problem, {"size": 3.96})
    assert short.violations[0].witness.parameters["k"] == pytest.approx(0.337, abs=3e-3)


def test_the_worst_corner_of_many_parameters():
    names = "abcef"
    problem = through_lag(
        lambda v: v.d * v.a * v.b / v.c * v.e / v.f, uncertain={name: rdc.Interval(1, 1.2) for name in names}
    )
    result = rdc.design(problem, "mu-sim")
    assert result.verified
    assert result.cost == pytest.approx(4 * 1.2**3, rel=2e-3)


def test_an_effect_with_no_slope_at_rest():
    result = rdc.design(through_lag(lambda v: v.d**2), "mu-sim")
    assert result.verified
    assert result.cost == pytest.approx(4, rel=0.01)


def test_the_worst_disturbance_lies_inside_its_range():
    result = rdc.verify(through_lag(lambda v: v.d - v.d**3), {"size": 1})
    assert result.signals["x"].worst_found[1] == pytest.approx(2 / 27**0.5, rel=1e-3)


def test_an_unstable_stretch_inside_an_interval_is_a_violation():
    plant = rdc.Plant(lambda v: {"x": v.d / v.size - ((v.k - 0.41) ** 2 - 1e-5) * v.x}, states={"x": 0.0})
    result = rdc.verify(lag(plant=plant, uncertain={"k": rdc.Interval(0, 1)}, limits={}))
    assert result.status == "violated"
    assert "unstable" in result.violations[0].message
    assert result.violations[0].witness.parameters["k"] == pytest.approx(0.41, abs=4e-3)


def test_a_run_away_is_a_violation_even_without_limits():
    plant = rdc.Plant(lambda v: {"x": v.d / v.size - v.x + v.x**2}, states={"x": 0.0})  # no rest past d / size = 1/4
    result = rdc.verify(lag(plant=plant, limits={}), {"size": 3.9})
    assert result.status == "violated"
    assert result.to_dict()["cost"] is None
    assert rdc.verify(lag(plant=plant, limits={}), {"size": 4.1}).verified


def test_a_valve_that_is_slightly_too_small_lets_the_level_drift():
    result = rdc.verify(level(clip=(0, 1.499)))
    assert result.status == "violated"
    assert "does not settle" in result.violations[0].message


@pytest.mark.slow
def test_a_limit_that_a_clip_enforces_holds():
    problem = level(clip=(0.47, 1.53)).replace(limits={"h": (0.2, None), "outflow": (0.47, 1.53)})
    result = rdc.design(problem, "mu-sim")
    assert result.verified
    assert result.signals["outflow"].worst_found == pytest.approx((0.47, 1.53))


@pytest.mark.slow
def test_a_stiffening_spring_against_a_relay_that_keeps_in_phase():
    def motion(y, w, d):
        return w, d - y - 0.5 * y**3 - 0.1 * w

    x, highest = [0.0, 1e-6], 0.0
    for swing in range(80):  # pushing along the velocity feeds in the most energy

        def turn(t, x, d):
            return x[1] * d + 1e-12

        turn.terminal, turn.direction = True, -1
        x = solve_ivp(lambda t, x, d: motion(*x, d), (0, 20), x, args=((-1) ** swing,), events=turn, rtol=1e-9).y[:, -1]
        highest = max(highest, x[0])
    plant = rdc.Plant(lambda v: dict(zip("yw", motion(v.y, v.w, v.d), strict=True)), states={"y": 0, "w": 0})
    result = rdc.verify(lag(plant=plant, limits={"y": (None, 0.98 * highest)}))
    assert result.status == "violated"
    assert result.signals["y"].worst_found[1] == pytest.approx(highest, rel=5e-3)


def test_a_constraint_on_the_swing():
    swing = rdc.Constraint(lambda s: s.x.max - s.x.min, high=0.2)
    result = rdc.design(lag(constraints={"swing": swing}), "mu")
    assert result.verified
    assert result.cost == pytest.approx(10, rel=3e-3)
    assert rdc.verify(lag(constraints={"swing": swing}), {"size": 9.9}).violations[0].name == "swing"


def test_a_counterexample_to_an_earlier_design_is_not_forgotten():
    def needle(v):  # no search finds this level
        return 0.1 * v.d + (abs(float(np.nan_to_num(v.d)) - 0.123456) < 1e-9)

    compiled = CompiledProblem(problem_of(lambda v: {"y": needle(v) - v.y}, "y", 0.5))
    history = Waveform.steps(np.array([0.0, 5.0]), np.array([[0.123456]]))
    earlier = Evidence({}, [(compiled.uncertainty.nominal(), Failure("", history))], {}, {})
    assert not verify_design(compiled, {}, 0, {}).broken
    assert "reaches 1.00" in verify_design(compiled, {}, 0, {}, earlier=[earlier]).broken[0][1]
