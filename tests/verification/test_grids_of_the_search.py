"""Worst cases that fall between the instants, holds or scenarios at which a search first looks."""

import numpy as np
import pytest
from limited_plants import SWING, check_breaks, mode, problem_of
from scipy import integrate, stats

import robustdc as rdc
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.specification import Ranges
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case.linear import LinearWorstCase, critical_profile
from robustdc.worst_case.whole_runs import RunScore, statistics_of


def test_a_quick_sampled_loop_rings_within_the_period_of_a_slow_one():
    plant = rdc.Plant(
        lambda v: {"y": (v.d + v.u - v.y) / 25, "z": (v.w - v.z) / 400}, {"y": 0.0, "z": 0.0}, {"u": 0.0, "w": 0.0}
    )
    quick = rdc.PI("y", "u", setpoint=0.0, gain=0.1, reset=0.02, period=0.25)
    slow = rdc.PI("z", "w", setpoint=0.0, gain=1.0, reset=400.0, period=100.0)

    def linear_worst(*laws):
        loop = ClosedLoop(rdc.Problem(plant, controllers=laws, disturbances={"d": SWING}, cost=lambda s: 1.0))
        rows = np.array([loop.equations.signals.labels.index("y")])
        return LinearWorstCase(OperatingPoint(loop, np.zeros(0)), rows).deviation[1, 0]

    # The slow loop is no part of this one, whose worst case is near 4 / pi times its peak gain of 1 / 1.1.
    assert linear_worst(quick, slow) == pytest.approx(linear_worst(quick), rel=1e-3)
    assert linear_worst(quick, slow) == pytest.approx(4 / np.pi / 1.1, rel=5e-3)


@pytest.mark.slow
def test_a_sample_misleads_a_feedforward_at_the_end_of_an_interval_that_looks_the_milder():
    # With d held from sample to sample, y reaches 2.5 at k = 0 and only 1 at k = 1. With a pulse at each, it reaches 3.
    def error(v):
        return v.k * (v.d - v.u + v.x) + 2.5 * (1 - v.k) * v.x

    law, share = rdc.Controller(lambda v: {"u": v.d}, {"u": 0.0}, period=1.0), rdc.Interval(0, 1, nominal=0.1)
    check_breaks(
        problem_of(lambda v: {"x": (v.u - v.x) / 40}, "x", 2.9, y=error, controllers=[law], uncertain={"k": share}), 3
    )


def test_two_holds_that_drift_apart_by_a_thousandth():
    # The washout spikes to 2 at a move and is gone in a tenth. The chain's pulse peaks 3.5 after the other's move.
    def rates(v):
        return {"f": 30 * (v.d - v.f)} | {f"g{k}": 2 * ((v[f"g{k - 1}"] if k else v.e) - v[f"g{k}"]) for k in range(8)}

    swings = {"d": rdc.Bounded(-1, 1, hold=20.0), "e": rdc.Bounded(-1, 1, hold=19.99)}
    states = "f " + " ".join(f"g{k}" for k in range(8))

    peak = 2 + 2 * 6 * stats.poisson.pmf(7, 7)
    check_breaks(
        problem_of(rates, states, 0.98 * peak, swings, y=lambda v: v.d - v.f + 6 * (v.g6 - v.g7)), 1.001 * peak
    )


def test_a_long_ramp_in_steps_far_shorter_than_a_sample_reaches_the_end_of_its_range():
    swing = {"d": rdc.Bounded(-1, 1, hold=0.02, rate=0.01)}
    law = rdc.Controller(lambda v: {"u": 0 * v.y}, {"u": 0.0}, period=5.0)
    check_breaks(problem_of(lambda v: {"y": (v.d - v.y) / 4}, "y", 0.97, swing, controllers=[law]), 1.0001)


def test_the_critical_profile_of_a_measured_response_ramps_through_any_number_of_holds():
    lags, item = np.append(0, np.geomspace(0.1, 900, 80)), rdc.Bounded(-1, 1, nominal=0, hold=0.01, rate=0.004)
    profile = critical_profile([item], lags, -np.expm1(-lags / 100)[:, None])
    assert profile.end[profile.times[1:] > 260].min() == pytest.approx(1)
    assert np.abs(np.diff(profile.end[:, 0])).max() <= 4.0001e-5


def test_a_batch_whose_peak_comes_in_its_first_thousandth():
    # A charge that is gone by t = 1 lets the disturbance drive a mode, which slows as the charge is used.
    def rates(v):
        return {"c": -3 * v.c} | mode(v, "x", 90 * v.c + 5, 0.02, v.c * (1 - v.c) * v.d) | {"s": (v.d - v.s) / 50}

    def driven(state, time):
        c, (x, dx) = np.exp(-3 * time), state
        return np.array([dx, c * (1 - c) * np.tanh(1e3 * dx + 0.5) - x - 0.04 * dx]) * (90 * c + 5)

    peak = np.abs(integrate.odeint(driven, [0, 0], np.linspace(0, 2, 4000), hmax=1e-3)[:, 0]).max()
    start = dict.fromkeys(["x", "dx", "s"], 0.0) | {"c": 1.0}
    check_breaks(
        problem_of(rates, start, 0.97 * peak, y=lambda v: v.x + 0.96 * peak * v.s, initial=start, duration=1500)
    )


@pytest.mark.study
def test_a_true_echo_adds_to_the_peak_in_the_middle_of_a_batch():
    # The hump is 1 at t = 30. The mode's worst case is 0.04 coth(0.05 pi) = 0.255, and its echo adds as much.
    def rates(v):
        return {"a": -v.a / 30, "b": (np.e * v.a - v.b) / 30} | mode(v, "f", 9.0, 0.1, 0.04 * v.d)

    start, delays = dict.fromkeys(["b", "f", "df"], 0.0) | {"a": 1.0}, {"echo": rdc.Delay("f", 14.0)}
    problem = problem_of(rates, start, 1.5, y=lambda v: v.b + v.f - v.echo, delays=delays, initial=start, duration=90)
    check_breaks(problem, 1.512)


def test_the_slope_of_a_mean_is_taken_between_the_holds_too():
    def total(levels):
        x, area = 0.0, 0.0
        for k in range(48):
            u = -3 * x
            area, x = area + 0.25 * u, x * np.exp(-0.25) + (1 - np.exp(-0.25)) * (u + levels[k // 6])
        return area - 5 * u

    law, swing = rdc.PI("x", "u", setpoint=0.0, gain=3.0, reset=None, period=0.25), rdc.Bounded(-1, 1, hold=1.5)
    use = {"use": rdc.Constraint(lambda s: s.u.integral - 5 * s.u.end, None, 99)}
    problem = problem_of(
        lambda v: {"x": v.u + v.d - v.x}, "x", None, {"d": swing}, controllers=[law], duration=12, constraints=use
    )
    compiled, weights = CompiledProblem(problem), [total(x) for x in np.eye(8)]
    point, still = compiled.operating_point({}, compiled.uncertainty.nominal()), Waveform.steps([0, 12], [[0]])
    ranges = Ranges.about(point, np.zeros((2, len(compiled.spec.rows))))
    slopes = RunScore(point, compiled.spec, 1, ranges, statistics_of(point, still))(still).gradient()[1]
    assert slopes[:, 0] == pytest.approx(weights, abs=0.06)


def test_a_finite_run_of_many_small_steps_reaches_what_ramps_do():
    def worst(hold):
        swing = {"d": rdc.Bounded(-1, 1, hold=hold, rate=0.4)}
        end = {"end": rdc.Constraint(lambda s: s.x.end, None, 99)}
        problem = problem_of(lambda v: mode(v, "x", 0.35, 0.1, v.d), "x dx", None, swing, duration=40, constraints=end)
        return rdc.verify(problem).limits[0].found

    assert worst(0.002) == pytest.approx(worst(None), rel=2e-3)
