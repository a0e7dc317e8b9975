"""A bias that every random run shares lies outside any confidence interval, so each run must be read rightly."""

import numpy as np
import pytest
from limited_plants import problem_of
from scipy import stats

import robustdc as rdc


def share_of_time(problem):
    return rdc.verify(problem.replace(chance=rdc.Chance(0.9, share="time", draws=100))).coverage[0].estimate


@pytest.mark.parametrize("sign", [1, -1])
def test_the_share_of_time_of_a_signal_that_jumps_across_its_limit(sign):
    flush = rdc.Steps([0, stats.norm(5 * sign, 0.01), 0], every=[20, 4.4, 75.6])
    problem = problem_of(lambda v: {"x": v.d - v.x}, "x", None, {"d": flush}, y=lambda v: v.d + 1e-3 * v.x)
    assert share_of_time(problem.replace(limits={"y": (None, 4.7) if sign > 0 else (-4.7, None)})) == pytest.approx(
        0.956
    )


def test_the_share_of_time_of_a_spike_after_each_sample():
    # Each sample steps by 2, and the washout 2 exp(-t / 0.02) is above 0.5 for 0.02 ln 4.
    law, ramp = rdc.Controller(lambda v: {"u": v.d}, ["u"], period=1), rdc.Profile([0, 300], [0, stats.norm(600, 0.1)])
    problem = problem_of(
        lambda v: {"x": 50 * (v.u - v.x)}, "x", 0.5, {"d": ramp}, y=lambda v: v.u - v.x, controllers=[law]
    )
    assert 1 - share_of_time(problem) == pytest.approx(0.02 * np.log(4), rel=0.05)  # by chords


def test_the_share_of_time_of_an_oscillation_that_the_loop_at_rest_does_not_have():
    # At d = 1 the state circles at radius one and speed 3, so y is above a half for a third of the time.
    def rates(v):
        growth = 2 * v.d - 1 - v.y**2 - v.w**2
        return {"y": growth * v.y - 3 * v.d * v.w + 0.01 * v.d, "w": growth * v.w + 3 * v.d * v.y}

    load = rdc.Steps([0, stats.norm(1, 1e-4)], every=[1, 900])
    problem = problem_of(rates, "y w", 0.5, {"d": load}, chance=rdc.Chance(0.9, share="time", draws=40))
    assert rdc.verify(problem).coverage[0].estimate == pytest.approx(2 / 3, abs=0.01)


def test_the_first_guesses_choose_the_steady_state_of_each_draw():
    # The upper branch exists for k above -2 / sqrt(27).
    given = {"uncertain": {"k": stats.uniform(-1.2, 1)}, "chance": rdc.Chance(0.95, draws=600), "cost": lambda s: 1.0}
    problem = rdc.Problem(rdc.Plant(lambda v: {"y": v.y - v.y**3 + v.k}, {"y": 1.5}), limits={"y": (None, 0)}, **given)
    assert rdc.verify(problem).coverage[0].estimate == pytest.approx(1.2 - 2 / 27**0.5, abs=0.05)
