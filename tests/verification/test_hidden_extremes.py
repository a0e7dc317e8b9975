"""Worst cases to which no gradient leads: behind a threshold, or in a window of the levels or the parameters."""

import itertools

import limited_plants
import numpy as np
import pytest
from problems import oscillator_peak
from scipy import integrate, signal

import robustdc as rdc


def bell(z, at, width):
    return np.exp(-(((z - at) / width) ** 2))


def problem_of(rates, states, y, high, loads=("d",), **more):
    return rdc.Problem(
        rdc.Plant(rates, dict.fromkeys(states, 0.0), outputs={"y": y}),
        disturbances=dict.fromkeys(loads, rdc.Bounded(-1, 1)),
        limits={"y": (None, high)},
        cost=lambda s: 1.0,
        **more,
    )


def check_reaches(problem, truth, rel=0.01):
    """The limit lies just inside the truth."""
    result = rdc.verify(problem)
    assert result.status == "violated"
    assert result.signals["y"].worst_found[1] == pytest.approx(truth, rel=rel)
    assert rdc.simulate(problem, result, result.violations[0].witness)["y"].max() > 0.97 * truth


def test_a_weir_that_only_the_worst_slosh_passes():
    def rates(v):
        return {"a": v.u, "u": v.d - v.a - 0.3 * v.u, "b": v.w, "w": 5.3 * (v.d - v.b) - 0.55 * v.w}

    t = np.linspace(0, 80, 16001)
    pulses = [signal.impulse(([square], [1, damping, square]), T=t)[1] for square, damping in ((1, 0.3), (5.3, 0.55))]
    top = np.trapezoid(np.abs(pulses[0] - pulses[1]), t)
    check_reaches(problem_of(rates, "aubw", lambda v: np.maximum(v.a - v.b - 0.9 * top, 0), 0.097 * top), 0.1 * top)


@pytest.mark.slow
def test_a_window_of_two_levels_that_lies_off_the_axes_and_the_diagonals():
    def rates(v):
        return {"a": v.d - v.a, "b": v.e - v.b, "c": 2 * bell(v.a, 0.3, 0.12) * bell(v.b, -0.7, 0.12) - v.c}

    check_reaches(problem_of(rates, "abc", lambda v: v.c, 1.94, loads=("d", "e")), 2.0)


@pytest.mark.slow
def test_a_hill_in_two_parameters_that_has_no_slope_at_rest():
    def rates(v):
        return {"a": v.d - v.a, "c": v.a + bell(v.p, 0.8, 0.12) * bell(v.q, 0.35, 0.12) * v.a**2 - v.c}

    uncertain = dict.fromkeys("pq", rdc.Interval(0, 1))
    check_reaches(problem_of(rates, "ac", lambda v: v.c, 1.94, uncertain=uncertain), 2.0)


def test_liquid_that_collects_in_a_band_of_flow_leaves_when_the_flow_is_cut():
    def rates(v):
        return {"a": bell(v.d, 0.55, 0.1) - v.a}

    check_reaches(problem_of(rates, "a", lambda v: 0.3 * v.d + 3 * v.a * np.maximum(-v.d, 0), 2.62), 2.7)


def test_a_state_that_is_driven_only_far_from_rest_does_not_count_as_a_runaway():
    def rates(v):
        return {"a": v.d - v.a, "c": bell(v.a, 0.65, 0.08) - v.c}

    result = rdc.verify(problem_of(rates, "ac", lambda v: v.c, 1.1))
    assert result.verified and result.signals["y"].worst_found[1] == pytest.approx(1, rel=0.01)


@pytest.mark.slow
def test_two_loads_a_quarter_period_apart_pump_past_a_check_valve():
    def rates(v):
        return {"a": v.d - v.a, "b": v.e - v.b, "c": (v.a * v.e - v.b * v.d - v.c) / 15}

    # Square waves of period 4 hold the mean of c at 8 / π² Σ ± 2 w / (k² (1 + w²)) = 0.70, with w = k π / 2 for odd k.
    problem = problem_of(rates, "abc", lambda v: np.maximum(v.c - 0.6, 0) + 0.05 * v.d, 0.14, loads=("d", "e"))
    result = rdc.verify(problem)
    assert result.status == "violated" and rdc.simulate(problem, result, result.violations[0].witness)["y"].max() > 0.14


@pytest.mark.slow
def test_the_worst_of_many_corners_lies_opposite_the_linear_models():
    names = [f"p{index}" for index in range(8)]

    def gain(x, shares):
        return (1 - 0.05 * sum(shares)) * x + np.exp(0.6 * (sum(shares) - 8)) * x**2

    truth = max(gain(1.0, corner) for corner in itertools.product((0, 1), repeat=8))
    problem = problem_of(
        lambda v: {"a": v.d - v.a},
        "a",
        lambda v: gain(v.a, [v[name] for name in names]),
        0.97 * truth,
        uncertain=dict.fromkeys(names, rdc.Interval(0, 1)),
    )
    check_reaches(problem, truth)


def two_modes(v):
    return {"a": v.u, "u": v.d - v.a - 0.3 * v.u, "b": 2.6 * v.w, "w": 2.6 * (v.e - v.b - 0.3 * v.w), "c": v.d - v.c}


SWING = oscillator_peak(0.15)  # of either mode
GATES = {
    "product": lambda a, b: np.maximum(a * b - 0.85, 0) / 0.15,
    "two conditions": lambda a, b: 100 * np.maximum(a - 0.9, 0) * np.maximum(b - 0.9, 0),
    "high power": lambda a, b: ((a + b + 1) / 3) ** 24,
}


@pytest.mark.parametrize("gate", GATES.values(), ids=GATES)
@pytest.mark.slow
def test_a_threshold_that_needs_two_modes_at_their_peaks_together(gate):
    # The lag draws an ascent to a step. Each gate is 1 when both modes peak, and the lag is then above -1.
    problem = problem_of(two_modes, "aubwc", lambda v: v.c + 9 * gate(v.a / SWING, v.b / SWING), 8, loads=("d", "e"))
    result = rdc.verify(problem)
    assert result.status == "violated" and rdc.simulate(problem, result, result.violations[0].witness)["y"].max() > 8


@pytest.mark.slow
def test_a_band_of_a_parameter_that_leaves_no_steady_trace():
    def y(v):
        return 0.01 * v.p * v.a + bell(v.p, 0.71, 0.035) * np.maximum(v.d - v.a - 1, 0)

    problem = problem_of(lambda v: {"a": v.d - v.a}, "a", y, 0.96, uncertain={"p": rdc.Interval(0, 1)})
    check_reaches(problem, 1 - 0.0071)


@pytest.mark.slow
def test_two_fast_modes_whose_beat_drives_a_slow_one_past_a_relief():
    def rates(a, u, b, w, x, s, d, e):
        return [7 * u, 7 * (d - a - 0.2 * u), 7 * w, 7 * (e - b - 0.2 * w), 0.4 * s, 0.4 * (u * w - x - 0.3 * s)]

    def beat(t, z):  # both modes are kept in resonance, and the second turns over with the slow one
        return rates(*z, np.sign(np.cos(7 * t)), np.sign(np.cos(7 * t) * np.cos(0.4 * t)))

    top = integrate.solve_ivp(beat, (0, 80), np.zeros(6), max_step=0.02, rtol=1e-4).y[4].max()
    problem = problem_of(
        lambda v: dict(zip("aubwxs", rates(*(v[name] for name in "aubwxsde")), strict=True)),
        "aubwxs",
        lambda v: 0.1 * v.a + np.maximum(v.x - 0.8 * top, 0),
        0.17 * top,
        loads=("d", "e"),
    )
    assert rdc.verify(problem).status == "violated"


def test_a_level_inside_the_range_that_does_most_between_two_swings():
    # c collects most at d = 0.3, and y also wants d high for the last moments: switching at a lag of t gives this.
    def rates(v):
        return {"a": 10 * (v.d - v.a), "c": bell(v.d, 0.3, 0.03) - v.c}

    lag = np.linspace(0, 2, 2001)
    truth = (0.8 * np.exp(-lag) + 1 - 0.7 * np.exp(-10 * lag)).max()
    check_reaches(problem_of(rates, "ac", lambda v: v.a + 0.8 * v.c, 0.98 * truth), truth)


def sloshing(v):
    return {"a": v.u, "u": v.d - v.a - 0.3 * v.u, "b": v.w, "w": 5.3 * (v.d - v.b) - 0.55 * v.w, "c": (v.d - v.c) / 8}


def slosh_peak():
    t = np.linspace(0, 80, 16001)
    pulses = [signal.impulse(([square], [1, damping, square]), T=t)[1] for square, damping in ((1, 0.3), (5.3, 0.55))]
    return np.trapezoid(np.abs(pulses[0] - pulses[1]), t)


TABLE = np.linspace(-1.2, 1.2, 41) + 0.013
SPILLS = {
    "tiny units": lambda v, x: v.c + 2e13 * np.maximum(1e-12 * x**2 - 8e-13, 0),
    "beside a table": lambda v, x: np.interp(v.c, TABLE, TABLE + 0.05 * TABLE**3) + 20 * np.maximum(x**2 - 0.8, 0),
    "in the milder corner": lambda v, x: (1 + v.p) / 2 * v.c + 20 * np.maximum(x**2 - 0.8 - v.p, 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SPILLS)
def test_a_squared_swing_that_spills_only_at_its_very_worst(name):
    # The lag draws an ascent to a step. The spill is 4 when the swing peaks, and the lag is then above -1.
    top, uncertain = slosh_peak(), {"p": rdc.Interval(0, 1)} if "corner" in name else {}
    problem = problem_of(sloshing, "aubwc", lambda v: SPILLS[name](v, (v.a - v.b) / top), 2.9, uncertain=uncertain)
    assert rdc.verify(problem).status == "violated"


def test_grit_that_settles_for_far_longer_at_low_flow_is_flushed_at_once():
    def scour(v):
        return 2 * np.maximum(v.d + 0.5, 0) ** 2 * v.m

    # At low flow m rises to 16, and full flow then scours 4.5 m.
    problem = problem_of(lambda v: {"m": 0.008 - 0.0005 * v.m - scour(v)}, "m", scour, 70)
    check_reaches(problem, 72)


def test_a_catalyst_that_ignites_only_in_the_less_likely_realisation():
    def rates(v):
        lit = v.k * (1 + np.tanh((v.a - 0.5) / 0.12)) / 2
        return {"a": 0.6 * v.d + lit - v.a, "c": ((1 - 0.3 * v.k) * v.d + 1.6 * lit * bell(v.d, -0.3, 0.12) - v.c) / 5}

    # Once lit it stays so at d = -0.3, where c settles at 0.99 * 1.6 - 0.21.
    problem = problem_of(rates, "ac", lambda v: v.c, 1.34, uncertain={"k": rdc.Weighted([0.1, 1], [0.7, 0.3])})
    check_reaches(problem, 1.383)


@pytest.mark.slow
def test_a_gap_that_closes_in_one_of_128_corners():
    gap, drag = np.array([1, -1, 1, 1, -1, 1, -1]), np.array([1, 1, -1, 1, -1, -1, 1])
    uncertain = {f"p{index}": rdc.Interval(-1, 1) for index in range(7)}

    def heat(load, p):
        return (0.8 + 0.02 * sum(drag * p)) * load + 8 * np.maximum(0.74 * load - 1 - 0.05 * sum(gap * p), 0)

    def y(v):
        return heat(v.a, np.array([v[name] for name in uncertain]))

    truth = max(heat(1.0, np.array(corner)) for corner in itertools.product((-1, 1), repeat=7))
    check_reaches(problem_of(lambda v: {"a": v.d - v.a}, "a", y, 0.97 * truth, uncertain=uncertain), truth)


def slip(half):
    """The mean of (d - a)² for a lag of 0.3 under a square wave."""
    return (1 + np.tanh(half / 0.6)) ** 2 * 0.15 / half * (1 - np.exp(-half / 0.15))


@pytest.mark.slow
def test_holds_that_repeat_only_after_hundreds_still_allow_fast_cycling():
    def rates(v):
        return {"a": (v.d - v.a) / 0.3, "c": (1.2 * (v.d - v.a) ** 2 + 0.5 * v.d + 0.5 * v.e - v.c) / 300}

    held = {"d": rdc.Bounded(-1, 1, hold=0.333), "e": rdc.Bounded(-1, 1, hold=0.5)}
    truth = 1.2 * slip(0.333) + 0.5
    check_reaches(problem_of(rates, "ac", lambda v: v.c, 0.97 * truth, loads="de").replace(disturbances=held), truth)


@pytest.mark.slow
def test_one_load_must_be_held_to_engage_what_the_other_then_heats():
    def rates(v):
        heat = 2.2 * np.maximum(v.b - 0.6, 0) / 0.4 * (v.d - v.a) ** 2 + 0.3 * v.d - 0.6 * v.b
        return {"a": (v.d - v.a) / 0.3, "b": (v.e - v.b) / 5, "c": (heat - v.c) / 200}

    problem = problem_of(rates, "abc", lambda v: v.c, 2.2 * slip(0.25) - 0.6, loads="de")
    assert rdc.verify(problem).status == "violated"


def test_a_stage_that_floor_adds_only_at_the_worst_slosh():
    top = slosh_peak()
    problem = problem_of(sloshing, "aubwc", lambda v: np.floor(0.5 + (v.a - v.b) / (1.9 * top)) - 0.1 * v.d, 1.05)
    check_reaches(problem, 1.1)


@pytest.mark.slow
def test_oxygen_that_monod_uptake_exhausts_only_at_the_worst_slosh():
    top = slosh_peak()

    def rates(v):
        return sloshing(v) | {"o": 300 * (1 - v.o - (0.55 + 0.5 * (v.a - v.b) / top) * v.o / (0.002 + v.o))}

    # At the top the load is 1.05, so about 0.05 / 1.05 of it finds no oxygen.
    states, y = {**dict.fromkeys("aubwc", 0.0), "o": 0.45}, lambda v: 20 * 0.002 / (0.002 + v.o) - 0.3 * v.d
    limited_plants.check_breaks(limited_plants.problem_of(rates, states, 0.95, y=y))


@pytest.mark.slow
def test_a_timer_that_passes_the_slosh_on_only_for_a_moment():
    top, start = slosh_peak(), dict.fromkeys("aubwct", 0.0)

    def y(v):
        return bell(v.t, 41.9, 0.15) * ((v.a - v.b) / top + 0.88 * v.c) - 0.88 * v.c

    problem = problem_of(lambda v: sloshing(v) | {"t": 1 + 0 * v.d}, start, y, 0.97, initial=start, duration=60)
    check_reaches(problem, 1)
