"""A signal that spikes just after a held disturbance moves, and has forgotten the move by the end of the hold."""

import numpy as np
import pytest
from limited_plants import SWING, check_breaks, mode, problem_of
from scipy import integrate

import robustdc as rdc
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.phases import with_last_moves
from robustdc.worst_case.switching import SwitchingSequence
from robustdc.worst_case.switching_times import SequenceRun

HELD = {"d": rdc.Bounded(-1, 1, hold=0.2)}


def point_of(problem):
    point = OperatingPoint(loop := ClosedLoop(problem), loop.equations.first_parameters)
    return point, loop.equations.signals.labels.index("y")


@pytest.mark.parametrize("parts", [1, 6])
def test_a_brief_last_dwell_begins_with_a_hold_however_it_is_divided(parts):
    # After a step from -1 to 1, the washout d - x is 2 exp(-100 t).
    point, row = point_of(problem_of(lambda v: {"x": 100 * (v.d - v.x)}, "x", 9, HELD, y=lambda v: v.d - v.x))
    sequence = SwitchingSequence((np.array([[0.006 / parts, 1]] * parts + [[0.6, 0]]),))
    assert SequenceRun(point, sequence, row, 1.0).deviation == pytest.approx(2 * np.exp(-0.6), rel=1e-3)


def test_last_moves_keep_to_the_holds_and_the_rates():
    items = [rdc.Bounded(-1, 1, hold=0.5), rdc.Bounded(0, 4, nominal=0, hold=0.3, rate=5), rdc.Bounded(-1, 1)]
    history = Waveform.steps([0, 1.5, 1.7], [[-1, 1.5, 0.2], [1, 3, 0.4]])
    moved = list(with_last_moves(items, history, 0.01))
    assert len(moved) == 6
    for waveform in moved:
        assert waveform.end[-1, 2] == 0.4
        for item, levels in zip(items[:2], waveform.end.T, strict=False):
            counts = waveform.times[1:-1][np.diff(levels) != 0] / item.hold
            assert counts == pytest.approx(counts.round())
            assert item.low <= levels.min() and levels.max() <= item.high
        assert np.abs(np.diff(waveform.end[:, 1])).max() <= 1.5
    assert moved[0].end[-1, 0] == -1 and moved[3].end[-1, 1] == 1.5
    assert not list(with_last_moves(items, history, 1.0))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_a_spike_on_top_of_a_resonance(sign):
    def rates(v):
        return mode(v, "x", 0.9, 0.02, 0.03 * v.d) | {"f": 300 * (v.d - v.f)}

    def output(x, f, d):
        return x + 0.05 * sign * x**12 * (d - f)

    def flow(state, _, d):
        x, dx, f = state
        return [0.9 * dx, 0.9 * (0.03 * d - x - 0.04 * dx), 300 * (d - f)]

    # A square wave at resonance, and at its crest one hold at the end from which the spike starts.
    levels = np.sign(np.sin(0.9 * 0.2 * (np.arange(1500) + 0.5)))[::-1]
    levels[-1], state = -sign, [0, 0, 0]
    for level in levels:
        state = integrate.odeint(flow, state, [0, 0.2], (level,))[-1]
    peak = output(state[0], state[2], sign)
    assert peak > 1.05 * state[0]
    check_breaks(problem := problem_of(rates, "x dx f", 0.99 * peak, HELD, y=lambda v: output(v.x, v.f, v.d)))

    point, row = point_of(problem)
    found, side = Incumbents(point, np.array([row]), np.ones((2, 1))), (1, 0)
    found.ascend(side, Waveform.steps(0.2 * np.arange(1501), levels[:, None]))
    assert found.deviation[side] < 0.97 * peak
    found.try_last_moves(side)
    assert found.deviation[side] > 0.99 * peak


def surge(v, name, signal, lag):
    """After a step, the state `name` peaks at 1 / e of it, one `lag` later."""
    behind = getattr(v, f"{name}_lag")
    return {f"{name}_lag": (signal - behind) / lag, name: (signal - behind - getattr(v, name)) / lag}


def test_a_finite_run_whose_even_instants_all_end_a_hold():
    def rates(v):
        return {"s": 0.01 * v.d, **surge(v, "p", v.d, 0.02)}

    # High until the last hold but one, low in that, and high again.
    peak, held = 0.01 * (23 - 0.5) + 0.1 * 2 / np.e, {"d": rdc.Bounded(-1, 1, hold=0.5)}
    rest = dict.fromkeys(["s", "p", "p_lag"], 0.0)
    problem = problem_of(rates, rest, 0.99 * peak, held, y=lambda v: v.s + 0.1 * v.p, duration=24, initial=rest)
    check_breaks(problem, 1.01 * peak)


def test_a_late_spike_beats_the_peak_of_a_start_up():
    def rates(v):
        modes = mode(v, "x", 1.3, 0.02, 0.02 * v.e) | mode(v, "w", 2.9, 0.02, 0.02 * v.e)
        return {"z": -v.z, **surge(v, "p", v.d, 0.03), **modes}

    # The modes need an irregular history over the whole run, so no test signal shows them at their worst.
    lags = np.linspace(0, 94, 94_001)
    first, second = (0.02 * x * np.exp(-0.02 * x * lags) * np.sin(x * (1 - 0.02**2) ** 0.5 * lags) for x in (1.3, 2.9))
    peak = 2 / np.e + np.abs(first - second).sum() * lags[1]
    start = {"z": 0.93 * peak - 1 / np.e, **dict.fromkeys(["p", "p_lag", "x", "dx", "w", "dw"], 0.0)}
    more = {"y": lambda v: v.z + v.p + v.x - v.w, "duration": 96, "initial": start}
    check_breaks(problem_of(rates, start, 0.98 * peak, {"d": rdc.Bounded(-1, 1, hold=2), "e": SWING}, **more))


def test_a_feed_that_can_only_creep_does_not_decide_when_two_surges_meet():
    def rates(v):
        return {**surge(v, "p", v.d, 0.5), **surge(v, "q", v.e, 0.02), **surge(v, "r", v.g, 0.02)}

    held = {
        "d": rdc.Bounded(-1, 1, hold=2, rate=0.002),
        "e": rdc.Bounded(-1, 1, hold=6),
        "g": rdc.Bounded(-1, 1, hold=14),
    }
    check_breaks(
        problem_of(rates, "p p_lag q q_lag r r_lag", 4 / np.e, held, y=lambda v: 6 * v.p + v.q + v.r + 0.1 * v.q_lag)
    )


@pytest.mark.study
def test_two_surges_meet_where_an_uncertain_dead_time_lasts_one_hold():
    def rates(v):
        return {**surge(v, "p", v.d, 0.06), **surge(v, "q", v.e, 0.06)}

    held, delays = dict.fromkeys("de", rdc.Bounded(-1, 1, hold=4)), {"late": rdc.Delay("q", "pipe")}
    more = {"y": lambda v: v.p + v.late, "delays": delays, "uncertain": {"pipe": rdc.Interval(3.3, 5.4)}}
    check_breaks(problem_of(rates, "p p_lag q q_lag", 0.99 * 4 / np.e, held, **more), 1.001 * 4 / np.e)


def test_three_holds_that_coincide_only_once_in_a_finite_run():
    def rates(v):
        return {**surge(v, "p", v.d, 0.05), **surge(v, "q", v.e, 0.05), **surge(v, "r", v.g, 0.05)}

    held = {name: rdc.Bounded(-1, 1, hold=hold) for name, hold in zip("deg", (3.1, 4.7, 7.28505), strict=True)}
    states = "p p_lag q q_lag r r_lag"
    check_breaks(problem_of(rates, states, 0.99 * 6 / np.e, held, y=lambda v: v.p + v.q + v.r, duration=230))
