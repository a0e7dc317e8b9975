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


def test_a_share_of_time_is_not_read_at_one_phase_of_a_timer():
    """The pulse is above exp(-1/4) for a fifth of each of 400 periods."""
    outputs = {"y": lambda v: v.a * np.exp(-(((v.t % 1 - 0.43) / 0.2) ** 2))}
    problem = rdc.Problem(
        rdc.Plant(lambda v: {"t": 1.0}, {"t": 0.0}, outputs=outputs),
        initial={"t": 0.0},
        duration=400,
        uncertain={"a": stats.uniform(0.9999, 0.0002)},
        chance=rdc.Chance(0.8, share="time", draws=50),
        limits={"y": (None, np.exp(-1 / 4))},
        cost=lambda s: 0.0,
    )
    assert rdc.verify(problem).coverage[0].estimate == pytest.approx(0.8, abs=0.003)


@pytest.mark.slow
def test_a_burst_that_only_some_draws_reach_counts_in_their_totals():
    """Above k = 1.3 the burst adds 21.27 / k to the purge of 50 k, and so a fifth of the runs pass 80."""
    outputs = {"vent": lambda v: v.P + 300 * np.exp(-(((v.P - 1.3) / 0.0004) ** 2))}
    problem = rdc.Problem(
        rdc.Plant(lambda v: {"P": v.k / 100}, {"P": 0.0}, outputs=outputs),
        initial={"P": 0.0},
        duration=100,
        uncertain={"k": stats.uniform(0.9, 0.5)},
        chance=rdc.Chance(0.9, draws=600),
        constraints={"total": rdc.Constraint(lambda s: s.vent.integral, high=80)},
        cost=lambda s: 0.0,
    )
    assert rdc.verify(problem).coverage[0].estimate == pytest.approx(0.8, abs=0.04)


def test_random_runs_of_a_culture_that_grows_again_after_thirteen_decades_give_no_verdict():
    problem = rdc.Problem(
        rdc.Plant(lambda v: {"x": (1 - v.heat - v.k * v.heat) * v.x}, {"x": 1.0}),
        disturbances={"heat": rdc.Steps([1, 0], every=[1, 30])},
        initial={"x": 1.0},
        uncertain={"k": stats.uniform(30, 0.2)},
        chance=rdc.Chance(0.9, draws=200),
        constraints={"count": rdc.Constraint(lambda s: s.x.end, high=0.95)},
        cost=lambda s: 0.0,
    )
    result = rdc.verify(problem)
    assert result.status == "stopped" and any("logarithm" in note for note in result.notes)


@pytest.mark.slow
def test_a_sharp_peak_of_an_untraced_signal_is_read_in_each_draw():
    # The state passes through a narrow window, whose top is one in every run.
    def window(v):
        return 1 / (1 + (float(np.nan_to_num(v.x - 0.5)) / 0.003) ** 2)

    load = rdc.Steps([0, stats.uniform(0.8, 0.4)], every=[1, 5])
    problem = problem_of(lambda v: {"x": v.d - v.x}, "x", 0.97, {"d": load}, y=window, chance=rdc.Chance(0.9, draws=40))
    assert rdc.verify(problem).coverage[0].estimate == 0
