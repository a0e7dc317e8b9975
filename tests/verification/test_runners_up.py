"""Worst cases beside the obvious one: under a mild trip, in another realisation, or on the next line of a spectrum."""

import numpy as np
import pytest
from limited_plants import check_breaks, mode, over, problem_of
from scipy import linalg, signal

import robustdc as rdc

LOAD = {"d": rdc.Bounded(0, 1, nominal=0)}


def alarm(v, rate, reset):
    """It latches once the load moves faster than `rate`."""
    return {"f": (v.d - v.f) / 0.1, "trip": 300 * over(abs(v.d - v.f) - 0.1 * rate) * (1 - v.trip) - reset * v.trip}


@pytest.mark.parametrize("read", ["max", "end"])
def test_a_ramp_to_full_load_evades_a_mild_cut_back_in_a_batch(read):
    problem = problem_of(
        lambda v: alarm(v, 1.5, 0) | {"y": (v.d * (1 - 0.25 * v.trip) - v.y) / 3},
        "f trip y",
        None,
        LOAD,
        initial=dict.fromkeys(["f", "trip", "y"], 0.0),
        duration=20,
        constraints={"heat": rdc.Constraint(lambda s: getattr(s.y, read), high=0.98 * (1 - np.exp(-19 / 3)))},
    )
    assert rdc.verify(problem).status == "violated"


@pytest.mark.slow
def test_a_trapezoid_evades_it_where_only_a_square_heats():
    """Ramps that last 0.7 leave sin(0.35) / 0.35 of the first harmonic, and the peak is above the mean."""

    def rates(v):
        heat = v.dx**2 * (1 - 0.4 * v.trip)
        return alarm(v, 3, 1 / 40) | mode(v, "x", 1.0, 0.1, v.d) | {"y": (heat - v.y) / 2}

    check_breaks(problem_of(rates, "f trip x dx y", (5 * 4 / np.pi * np.sin(0.35) / 0.35) ** 2 / 2))


@pytest.mark.study
def test_the_last_of_many_grades_evades_it():
    def rates(v):
        return (
            alarm(v, 1.5, 1 / 20) | mode(v, "x", 1.0, 0.2, v.d) | {"y": (v.k * v.dx * (1 - v.cut * v.trip) - v.y) / 0.3}
        )

    times = np.linspace(0, 16 * np.pi, 4000)
    wave = np.clip(0.5 + np.arcsin(np.sin(times - 0.35)) / 0.7, 0, 1)
    truth = signal.lsim(([1, 0], np.polymul([1, 0.4, 1], [0.3, 1])), wave, times)[1].max()
    grades = rdc.Weighted.jointly({"k": [*np.linspace(0.7, 0.88, 17), 1.0], "cut": [0] * 17 + [0.5]})
    check_breaks(problem_of(rates, "f trip x dx y", 0.97 * truth, LOAD, uncertain=grades))


def test_the_rarer_pump_has_a_smooth_curve_that_peaks_inside_the_range():
    def curve(d):
        return np.sin(7.3 * d) * (1 - 0.4 * d * d)

    truth = curve(np.linspace(0, 1, 1001)).max() / np.tanh(np.pi / 2 * 0.05 / np.sqrt(1 - 0.05**2))
    problem = problem_of(
        lambda v: mode(v, "y", 1.0, 0.05, (1 - v.k) * 0.92 * v.d + v.k * curve(v.d)),
        "y dy",
        0.97 * truth,
        uncertain={"k": rdc.Weighted([0, 1], [0.8, 0.2])},
    )
    check_breaks(problem)


def test_an_unread_total_does_not_hide_where_two_modes_of_a_batch_coincide():
    times = np.linspace(0, 40, 8001)
    pulses = signal.impulse(([625], np.polymul([1, 0.1, 25], [1, 0.1, 25])), T=times)[1] + 180 * np.exp(-times)

    def rates(v):
        return mode(v, "a", 5.0, 0.01, v.d) | mode(v, "x", v.w, 0.01, v.a) | {"q": v.d - v.q, "total": v.d}

    start, high = dict.fromkeys(["a", "da", "x", "dx", "q", "total"], 0.0), 0.97 * np.trapezoid(abs(pulses), times)
    more = {"initial": start, "duration": 40, "uncertain": {"w": rdc.Interval(2, 11)}}
    check_breaks(problem_of(rates, start, high, y=lambda v: v.x + 20 * (v.w - 2) ** 2 * v.q, **more))


@pytest.mark.slow
def test_a_slow_demand_travels_to_the_steep_part_of_a_cam_and_stays():
    """The valve moves at 0.02 for the 18 minutes of the way, and then at four times that less 0.1 at each turn."""

    def rates(v):
        speed = (np.interp(v.d, [0, 0.66, 0.7, 1], [0, 0.66, 0.82, 1.12]) - v.x) / 0.1
        return {"x": speed, "wear": speed**2}

    start, truth = {"x": 0.3, "wear": 0.0}, 18 * 0.02**2 + 41 * (2 - 0.2) * 0.08**2
    limit = {"wear": rdc.Constraint(lambda s: s.wear.end, high=0.98 * truth)}
    demand = {"d": rdc.Bounded(0, 1, nominal=0.3, rate=0.02)}
    problem = problem_of(rates, start, None, demand, initial=start, duration=100, constraints=limit)
    assert rdc.verify(problem).status == "violated"


def test_a_mode_meets_the_ninth_harmonic_of_a_cycle():
    flow, level = 9 * np.array([[0, 1], [-1, -0.004]]), np.array([1.0, 0])
    half = linalg.expm(flow * np.pi)
    start = np.linalg.solve(np.eye(2) + half, half @ level - level)
    truth = max(abs(1 + (linalg.expm(flow * t) @ (start - level))[0]) for t in np.linspace(0, np.pi, 1000))
    wave, uncertain = {"d": rdc.Steps([1, -1], every=np.pi)}, {"w": rdc.Interval(8, 30)}
    problem = problem_of(lambda v: mode(v, "y", v.w, 0.002, v.d), "y dy", None, wave, uncertain=uncertain, cyclic=True)
    result = rdc.verify(problem.replace(limits={"y": (None, 0.97 * truth)}))
    assert result.signals["y"].worst_found[1] == pytest.approx(truth, rel=2e-3)


@pytest.mark.study
def test_an_echo_makes_two_peaks_beside_a_resonance_of_which_one_heats_more():
    delay, orders = 16 * np.pi / 6, np.arange(1, 40, 2)
    s = 1j * np.outer(np.linspace(5, 7, 2001), orders)
    truth = (abs(24 / np.pi / orders * s / (s * s + 1.2 * s + 36) * (1 - np.exp(-s * delay))) ** 2).sum(
        axis=1
    ).max() / 2

    def rates(v):
        return mode(v, "x", 6.0, 0.1, v.d) | {"y": ((v.dx - v.late) ** 2 - v.y) / 30}

    check_breaks(problem_of(rates, "x dx y", 0.98 * truth, delays={"late": rdc.Delay("dx", delay)}))


def test_a_catch_tank_overflows_only_after_thousands_of_cycles():
    """A change at every hold spills a mean of 0.185, and the pump takes 0.05. Filling takes 7,000 cycles."""

    def balances(v):
        return {"m": v.d - v.m, "V": 0.2 * (v.d - v.m) ** 2 - 0.05 * v.V / (v.V + 0.05) - v.y}

    overflow = 0.1 * (1 + np.tanh(0.5)) ** 2 * -np.expm1(-2) - 0.05
    surges = {"d": rdc.Bounded(-1, 1, hold=1.0)}
    result = rdc.verify(
        problem_of(balances, "m V", 0.98 * overflow, surges, y=lambda v: 0.01 * np.maximum(v.V - 2000, 0))
    )
    assert result.status == "violated" and result.limits[0].found == pytest.approx(overflow, rel=0.01)


@pytest.mark.parametrize("seed", [3, 10])
def test_a_window_that_two_tables_of_the_parameters_open_together(seed):
    def rates(v):
        scaling = np.interp(v.a, [7.98, 8.06, 8.14, 8.22], [0, 1, 1, 0]) * np.interp(v.b, [52, 53, 54], [0, 1, 0])
        return {"y": v.d - (2 - scaling) * v.y}

    problem = problem_of(rates, "y", 0.97, uncertain={"a": rdc.Interval(6, 9), "b": rdc.Interval(40, 80)})
    assert rdc.verify(problem, seed=seed).signals["y"].worst_found[1] == pytest.approx(1, rel=0.01)
