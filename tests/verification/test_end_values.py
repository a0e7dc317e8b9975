"""A constraint on end values or means gets the search that a limit on a peak does."""

import numpy as np
import pytest
from limited_plants import SWING, mode, over, problem_of
from scipy import optimize

import robustdc as rdc

LAGS = np.linspace(0, 24, 120_001)


def pulse(speed, damping, delay=0.0):
    lags, ringing = over(LAGS - delay), speed * (1 - damping**2) ** 0.5
    return speed**2 / ringing * np.exp(-damping * speed * lags) * np.sin(ringing * lags)


def check_end(rates, states, value, high, **more):
    limit = {"end": rdc.Constraint(lambda s: value(lambda name: getattr(s, name).end), high=high)}
    problem = problem_of(rates, states, None, duration=24, constraints=limit, **more)
    result = rdc.verify(problem)
    assert result.status == "violated"
    run = rdc.simulate(problem, result, result.violations[0].witness)
    assert value(lambda name: run[name][-1]) > high


@pytest.mark.parametrize("joined", [max, lambda easy, hard: 0.1 * easy + 0.9 + over(hard - 0.9)])
def test_an_easy_term_does_not_hide_one_that_only_an_irregular_history_raises(joined):
    most = np.abs(pulse(2.1, 0.02) - pulse(3.4, 0.02) + pulse(5.9, 0.02)).sum() * LAGS[1]

    def rates(v):
        modes = mode(v, "a", 2.1, 0.02, v.d) | mode(v, "b", 3.4, 0.02, v.d) | mode(v, "c", 5.9, 0.02, v.d)
        return {"easy": 0.9 * v.d - v.easy, **modes}

    states, hard = "easy a da b db c dc", lambda v: (v.a - v.b + v.c) / most * 1.2
    check_end(rates, states, lambda end: joined(end("easy"), end("y")), 1.09, y=hard)


@pytest.mark.slow
def test_a_deposit_grows_in_a_band_of_the_cooling_rate():
    # Ramps at the band's slope fill the run. Each jump back costs about five lags.
    def rates(v):
        slope = (v.d - v.x) / 0.04
        return {"x": slope, "z": 1 / (1 + ((slope + 0.3) / 0.04) ** 2)}

    start = {"x": 0.0, "z": 0.0}
    check_end(rates, start, lambda end: end("z"), 21, initial=start)


@pytest.mark.study
def test_nothing_enters_a_pipe_at_the_start_of_a_batch():
    def rates(v):
        return {**mode(v, "x", 5, 0.1, (1 - v.c) * v.d), "c": -0.2 * v.c}

    most = np.abs(pulse(5, 0.1, 7) * (1 - np.exp(-0.2 * (24 - LAGS)))).sum() * LAGS[1]
    start = {"x": 0.0, "dx": 0.0, "c": 1.0}
    check_end(rates, start, lambda end: end("late"), 0.98 * most, initial=start, delays={"late": rdc.Delay("x", 7)})


@pytest.mark.study
def test_a_wave_and_its_echo_spill_into_a_total():
    most = np.abs(pulse(5, 0.1) + pulse(5, 0.1, 9)).sum() * LAGS[1]

    def rates(v):
        return {**mode(v, "x", 5, 0.1, v.d), "z": over(v.x + v.late - 0.9 * most)}

    start = dict.fromkeys(["x", "dx", "z"], 0.0)
    check_end(rates, start, lambda end: end("z"), 0.02, initial=start, delays={"late": rdc.Delay("x", 9)})


@pytest.mark.slow
def test_a_resonance_that_stiffens_is_followed_to_the_end_of_the_run():
    # Pushing with the velocity is admissible, and its peak can be timed for the end.
    state, peak, step = np.zeros(2), 0.0, 2e-4
    for _ in range(round(22 / step)):
        state[1] += step * 7 * (0.25 * (1 if state[1] >= 0 else -1) - state[0] - 0.4 * state[0] ** 3 - 0.06 * state[1])
        state[0] += step * 7 * state[1]
        peak = max(peak, state[0])
    check_end(lambda v: mode(v, "x", 7, 0.03, 0.25 * v.d - 0.4 * v.x**3), "x dx", lambda end: end("x"), 0.98 * peak)


@pytest.mark.slow
@pytest.mark.parametrize("value", [lambda s: (s.up.end - s.down.end) / 2, lambda s: 48 * s.flow.mean])
def test_an_uncertain_mode_meets_a_hold_where_no_limit_watches_it(value):
    # Both values are x at the end. At a frequency of 2π, a move at every hold is a square wave at resonance.
    outputs = {"up": lambda v: v.m + v.x, "down": lambda v: v.m - v.x, "flow": lambda v: v.w * v.dx}
    plant = rdc.Plant(
        lambda v: {**mode(v, "x", v.w, 0.025, v.d), "m": v.e - v.m},
        dict.fromkeys(["x", "dx", "m"], 0.0),
        outputs=outputs,
    )
    problem = rdc.Problem(
        plant,
        disturbances={"d": rdc.Bounded(-1, 1, hold=0.5), "e": SWING},
        uncertain={"w": rdc.Interval(3.1, 9.0)},
        duration=48,
        limits={"m": (None, 5)},
        constraints={"moved": rdc.Constraint(value, high=0.98 / np.tanh(np.pi * 0.025 / 2))},
        cost=lambda s: 1.0,
    )
    assert rdc.verify(problem).status == "violated"


@pytest.mark.study
def test_the_mean_that_a_ringing_loop_delivers_through_a_pipe():
    # The integral of dx is x / 3, and what has been delivered is that one dead time earlier.
    most = np.abs(pulse(3, 0.08, 9)).sum() * LAGS[1] / 3
    total = {"total": rdc.Constraint(lambda s: 24 * s.late.mean, high=0.99 * most)}
    more = {"delays": {"late": rdc.Delay("dx", 9)}, "duration": 24, "constraints": total}
    problem = problem_of(lambda v: {**mode(v, "x", 3, 0.08, v.d), "y": v.d - v.y}, "x dx y", 5, **more)
    assert rdc.verify(problem).status == "violated"
    assert rdc.verify(
        problem.replace(constraints={"total": rdc.Constraint(total["total"].value, high=1.01 * most)})
    ).verified


def two_modes(value, high, second):
    """Return two modes that end a run, the first driven by `d` and the other by `second`, and their pulse responses."""

    def rates(v):
        return mode(v, "a", 1.0, 0.1, v.d) | mode(v, "b", 1.7, 0.1, getattr(v, second))

    lags, speeds = np.arange(0.025, 40, 0.05), np.array([[1.0], [1.7]])
    pulses = 0.05 * speeds / 0.99**0.5 * np.exp(-0.1 * speeds * lags) * np.sin(0.99**0.5 * speeds * lags)
    given = dict.fromkeys(["d", second], rdc.Bounded(-1, 1))
    both = {"both": rdc.Constraint(value, None, high)}
    return problem_of(rates, "a da b db", None, given, duration=40, constraints=both), pulses


def test_the_lesser_of_two_end_values_is_followed_along_its_ridge():
    problem, pulses = two_modes(lambda s: min(s.a.end, s.b.end), 9, "d")
    bounds = [(-1, 1)] * 800 + [(None, None)]
    best = optimize.linprog([0] * 800 + [-1], np.hstack([-pulses, np.ones((2, 1))]), [0, 0], bounds=bounds)
    assert rdc.verify(problem).limits[0].found == pytest.approx(-best.fun, rel=5e-3)


def test_a_constraint_that_is_flat_until_two_end_values_are_both_far_out():
    problem, pulses = two_modes(lambda s: max(s.a.end - 4, 0) * max(-s.b.end - 4, 0), 1, "e")
    assert rdc.verify(problem).limits[0].found == pytest.approx(np.prod(np.abs(pulses).sum(axis=1) - 4), rel=5e-3)
