"""Worst cases at a coincidence: of the moves of held disturbances, of two frequencies, or of many levels."""

import numpy as np
import pytest
from limited_plants import SWING, check_breaks, mode, over, peak_of, problem_of, square_wave

import robustdc as rdc


def highest(problem):
    return rdc.verify(problem).signals["y"].worst_found[1]


@pytest.mark.parametrize("holds", [(50, 70), (30, 30), (40, 40 * 2**0.5)])
def test_loads_with_different_holds_can_move_together(holds):
    # Each gives t exp(-t) for a unit step, so twice 1 / e for a full swing.
    problem = problem_of(
        lambda v: {"x": v.a + v.b - v.x, "y": v.a + v.b - v.x - v.y},
        "x y",
        None,
        {name: rdc.Bounded(-1, 1, hold=hold) for name, hold in zip("ab", holds, strict=True)},
    )
    assert highest(problem) == pytest.approx(4 / np.e, rel=3e-3)


@pytest.mark.parametrize("period", [None, 2.0])
def test_a_quick_swell_early_in_a_long_hold(period):
    """Later in the hold the two loads act against each other."""

    def rates(fast, swell, slow, late, a, b):
        return (
            (a + b - fast) / 3,
            (a + b - fast - swell) / 3,
            (b - 0.6 * a - slow) / 40,
            (b - 0.6 * a - slow - late) / 40,
        )

    names, loads = ["fast", "swell", "slow", "late"], dict.fromkeys("ab", rdc.Bounded(-1, 1, hold=480))
    gauge = [rdc.Controller(lambda v: {"shown": v.swell}, {"shown": 0.0}, period=period)] if period else []
    truth = peak_of(rates, np.zeros(4), [(480, -1, -1), (10, 1, 1)], row=1)
    problem = problem_of(
        lambda v: dict(zip(names, rates(v.fast, v.swell, v.slow, v.late, v.a, v.b), strict=True)),
        " ".join(names),
        truth,
        loads,
        y=lambda v: v.swell + v.late,
        controllers=gauge,
    )
    check_breaks(problem, 1.1 * truth)


@pytest.mark.slow
def test_two_frequencies_coincide_along_a_ridge():
    def rates(y, q, x, r, d, floor=2.0, mount=2.0, gain=0.011):
        return q, mount**2 * (gain * x - y) - 0.04 * q, r, floor**2 * (d - x) - 0.04 * r

    check_breaks(
        problem_of(
            lambda v: dict(zip("yqxr", rates(v.y, v.q, v.x, v.r, v.d, v.floor, v.mount, v.gain), strict=True)),
            "y q x r",
            0.99 * peak_of(rates, np.zeros(4), square_wave(np.pi / 2, 130)),
            uncertain={"floor": rdc.Interval(1, 2), "mount": rdc.Interval(1.2, 3), "gain": rdc.Interval(0.009, 0.011)},
        )
    )


@pytest.mark.slow
def test_the_mode_that_heats_is_not_among_the_least_damped():
    def rates(v):
        modes = {"a": (1.0, 0.03), "b": (1.6, 0.03), "c": (2.9, 0.03), "e": (4.3, 0.035)}
        shaft = {key: rate for name, x in modes.items() for key, rate in mode(v, name, *x, v.d).items()}
        return {**shaft, "y": (v.d + 0.012 * v.de**2 - v.y) / 10}

    # The square wave's fundamental gives the amplitude (4 / π) / (2 ζ), whose square has half that mean.
    check_breaks(problem_of(rates, "a da b db c dc e de y", 0.012 * (2 / np.pi / 0.035) ** 2 / 2))


@pytest.mark.parametrize("duration", [12, pytest.param(None, marks=pytest.mark.slow)])
def test_a_side_reaction_at_one_corner_of_64(duration):
    def rates(v):
        c = [getattr(v, f"c{i}") for i in range(6)]
        side = (c[0] * c[2] * c[3]) ** 2 / np.prod([1 + 30 * c[i] ** 2 for i in (1, 4, 5)])
        main = 0.3 * (c[1] + c[4] + c[5] - 1.5) + 0.1 * (c[0] + c[2] + c[3] - 1.5)
        return {**{f"c{i}": getattr(v, f"d{i}") - c[i] for i in range(6)}, "y": (main + 1.5 * side - v.y) / 2}

    states, feeds = {**{f"c{i}": 0.5 for i in range(6)}, "y": 0.0}, {f"d{i}": rdc.Bounded(0, 1) for i in range(6)}
    check_breaks(problem_of(rates, states, 1.17, feeds, duration=duration), 1.3)  # held there, y tends to 1.2


@pytest.mark.slow
def test_scale_gathers_only_at_a_flow_at_which_the_loop_is_slow():
    def rates(y, t, m, d, flow):
        return flow - 0.6 + 0.1 * over(m - 70) - y, d - t, (d - t) ** 2 - (0.01 + 2 * flow**2) * m

    check_breaks(
        problem_of(
            lambda v: dict(zip("ytm", rates(v.y, v.t, v.m, v.d, v.flow), strict=True)),
            "y t m",
            peak_of(rates, np.zeros(3), square_wave(1, 200, 0)),
            {"d": SWING, "flow": rdc.Bounded(0, 1, nominal=0.6)},
        )
    )


@pytest.mark.slow
def test_a_resonance_that_only_an_end_value_shows():
    def rates(y, w, x, s, d, slosh=3.0):
        return w, x - slosh**2 * y - 0.04 * slosh * w, s, 9 * (d - x) - 0.12 * s

    truth = peak_of(rates, np.zeros(4), square_wave(np.pi / 3, 19))  # a later start moves that peak to the end
    problem = problem_of(
        lambda v: dict(zip("ywxs", rates(v.y, v.w, v.x, v.s, v.d, v.slosh), strict=True)),
        "y w x s",
        None,
        uncertain={"slosh": rdc.Interval(0.8, 5)},
        duration=40,
        constraints={"at the end": rdc.Constraint(lambda s: s.y.end, high=0.99 * truth)},
    )
    assert rdc.verify(problem.replace(limits={"x": (None, 100)})).status == "violated"


@pytest.mark.slow
def test_the_echoes_of_a_long_recycle_add_up_at_the_end_of_a_run():
    problem = problem_of(
        lambda v: {"y": (v.d + v.u + 0.8 * v.back - v.y) / 0.1},
        "y",
        3.1,  # by SciPy, 16 switches reach 3.123
        delays={"back": rdc.Delay("y", 10)},
        controllers=[rdc.PI("y", "u", setpoint=0, gain=0.3, reset=0.2)],
        duration=45,
    )
    check_breaks(problem, 3.2)


@pytest.mark.slow
def test_a_brief_discharge_comes_out_of_a_pipe_just_as_another_begins():
    late, early = (rdc.Steps([0, 1, 0], every=[first, 0.15, 23.85 - first]) for first in (13.4, 1))
    problem = problem_of(
        lambda v: {"x": v.near + v.piped - v.x},
        "x",
        1.9,
        {"near": late, "far": early},
        lambda v: v.near + v.piped,
        delays={"piped": rdc.Delay("far", "transit")},
        uncertain={"transit": rdc.Interval(1, 20)},
    )
    assert highest(problem) == pytest.approx(2)
