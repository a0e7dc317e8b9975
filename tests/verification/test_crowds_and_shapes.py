"""Worst cases behind one threshold among many, or that need a history of a special shape."""

import numpy as np
import pytest
from limited_plants import SWING, check_breaks, mode, over, problem_of
from scipy import integrate

import robustdc as rdc

SPEEDS, SIGNS, DAMPING = {"a": 1.0, "b": 1.7, "c": 2.9}, np.array([1, -1, 1]), 0.08
LAGS = np.linspace(0, 120, 60_001)


def pulses():
    """The impulse responses of the three modes."""
    speeds, root = np.array([*SPEEDS.values()])[:, None], np.sqrt(1 - DAMPING**2)
    return speeds / root * np.exp(-DAMPING * speeds * LAGS) * np.sin(speeds * root * LAGS)


def modes(v, force=None):
    force = v.d if force is None else force
    return {key: x for name, speed in SPEEDS.items() for key, x in mode(v, name, speed, DAMPING, force).items()}


pytestmark = pytest.mark.slow
MODES = dict.fromkeys(["a", "da", "b", "db", "c", "dc"], 0.0)
TOP = np.trapezoid(np.abs(SIGNS @ pulses()), LAGS)


def spill(v):
    return 0.01 * v.d + over(v.a - v.b + v.c - 0.85 * TOP)


def test_a_weir_beside_a_long_pipe():
    def rates(v):
        return modes(v) | {"cells": 10 * (np.concatenate([[v.d], v.cells[:-1]]) - v.cells)}

    check_breaks(problem_of(rates, MODES | {"cells": np.zeros(70)}, 0.146 * TOP, y=spill), 0.151 * TOP + 0.01)


def test_a_weir_among_valves_that_saturate():
    # The drive has no slope at rest, so no linear profile leads to the weir.
    def rates(v):
        valves = {
            "valves": (v.d - v.valves) / np.geomspace(0.2, 3, 12),
            "flow": np.clip(v.valves, -0.9, 0.9).sum() - v.flow,
        }
        return modes(v, v.d**3) | valves

    states = MODES | {"valves": np.zeros(12), "flow": 0.0}
    check_breaks(problem_of(rates, states, 0.146 * TOP, y=spill), 0.151 * TOP + 0.01)


def test_a_narrow_window_that_only_motion_reaches():
    def y(v):
        return 0.05 * v.b + 2 / (1 + ((v.a - v.b + v.c - 0.95 * TOP) / 0.01) ** 4)

    check_breaks(problem_of(modes, MODES, 1.5, y=y), 2.1)


@pytest.mark.parametrize("share", [0, 0.85])
def test_a_low_selector_of_three_signals(share):
    # By the minimax theorem, the most of the least signal is the least reach of any blend of them.
    responses = SIGNS[:, None] * pulses()[:, ::10]
    blends = [(x, y, 1 - x - y) for x in np.linspace(0, 1, 61) for y in np.linspace(0, 1 - x, 41)]
    top = min(np.trapezoid(np.abs(blend @ responses), LAGS[::10]) for blend in np.array(blends))

    def y(v):
        least = np.minimum(np.minimum(v.a, -v.b), v.c)
        return 0.001 * v.d + (over(least - share * top) if share else least)

    check_breaks(problem_of(modes, MODES, 0.97 * (1 - share) * top, y=y), 1.01 * (1 - share) * top + 0.001)


def test_wear_while_one_load_rings_two_modes_at_once():
    def rates(v):
        wear = over(v.a + v.b - 9.5)
        return mode(v, "a", 1, 0.08, v.d) | mode(v, "b", 2.4, 0.08, v.d) | {"y": (wear + 1e-4 * v.d - v.y) / 300}

    def plain(x, t):
        d = np.sign(np.cos(t) + np.cos(2.4 * t))
        wear = max(x[0] + x[2] - 9.5, 0)
        return x[1], d - x[0] - 0.16 * x[1], 2.4 * x[3], 2.4 * (d - x[2] - 0.16 * x[3]), (wear - x[4]) / 300

    reached = integrate.odeint(plain, np.zeros(5), np.linspace(0, 1500, 15_001), hmax=0.05, rtol=1e-5)[:, 4].max()
    check_breaks(problem_of(rates, "a da b db y", 0.97 * reached))


def test_a_load_that_swings_just_under_a_rate_alarm():
    def rates(a, da, seen, brake, d):
        alarm = over(np.abs(d - seen) / 0.05 - 1.1)
        return da, d - a - (0.1 + brake) * da, (d - seen) / 0.05, 50 * alarm - brake / 40

    def trapezoid(x, t):
        return rates(*x, np.clip(1.09 * np.arcsin(np.sin(t)), -1, 1))

    reached = integrate.odeint(trapezoid, np.zeros(4), np.linspace(0, 150, 15_001), hmax=0.05)[:, 0].max()
    names = "a da seen brake"

    def named(v):
        return dict(zip(names.split(), rates(v.a, v.da, v.seen, v.brake, v.d), strict=True))

    check_breaks(problem_of(named, names, 0.97 * reached, y=lambda v: v.a))


@pytest.mark.parametrize("steep", [lambda x: 10 ** (9 * (x - 1)), lambda x: 1e-9 * np.exp(9 * np.log(10) * x)])
def test_an_exponential_that_is_nothing_at_rest(steep):
    def y(v):
        return 0.4 * v.slow + steep((v.a - v.b + v.c) / TOP)

    problem = problem_of(lambda v: modes(v) | {"slow": (v.d - v.slow) / 10}, MODES | {"slow": 0.0}, 0.9, y=y)
    check_breaks(problem, 1.4)


def switch(x):
    return np.clip(x, 0, 1)


def test_discs_that_each_open_the_line_to_the_next():
    top = 1 / np.tanh(np.pi * 0.15 / 2 / np.sqrt(1 - 0.15**2))  # of a mode under a resonant square wave

    def rates(v):
        lines = mode(v, "a", 1, 0.15, v.d) | mode(v, "b", 2.3, 0.15, v.burst[0] * v.d)
        lines |= mode(v, "c", 0.55, 0.15, v.burst[1] * v.d)
        strained = switch(20 * (np.array([v.a, v.b, v.c]) - 0.85 * top))
        return lines | {"burst": 10 * (switch(2 * (v.burst + strained) - 0.5) - v.burst)}

    check_breaks(problem_of(rates, MODES | {"burst": np.zeros(3)}, 1, y=lambda v: 0.05 * v.d + v.burst[2]), 1.051)


def test_a_heater_that_dips_whenever_its_trip_looks():
    def scan(v):
        return dict.fromkeys(("off", "latched"), switch(2 * v.latched - 0.5 + 2 * switch(100 * (v.x - 0.4))))

    def rates(v):
        return {"x": (v.d - v.x) / 0.1, "y": ((1 - v.off) * v.x - v.y) / 25}

    # The power falls to the trip's level in 0.1 ln 2.5 s, so the mean is 1 less that share of the period.
    mean, trip = 1 - 0.1 * np.log(2.5) / 2, rdc.Controller(scan, {"off": 0.0}, states={"latched": 0.0}, period=2)
    power = {"d": rdc.Bounded(0, 1, nominal=0.2)}
    check_breaks(problem_of(rates, {"x": 0.2, "y": 0.2}, 0.98 * mean, power, controllers=[trip]), 1)


def test_froth_that_is_carried_over_at_each_of_three_timed_ventings():
    def rates(t, a, da, b, db, y, d):
        open_ = sum(switch(3 - 5 * np.abs(t - instant)) for instant in (33, 70, 111))
        carried = open_ * over(a - b - 4.5) + 0.001 * (1 + d)
        return 1.0, da, d - a - 0.24 * da, 1.7 * db, 1.7 * (d - b - 0.24 * db), carried

    def timed(x, t):
        lag = min((instant - t for instant in (33, 70, 111) if instant > t), default=0.0)
        swings = [w * np.exp(-0.12 * w * lag) * np.sin(0.993 * w * lag) for w in (1, 1.7)]
        return rates(*x, np.sign(swings[0] - swings[1]))

    reached = integrate.odeint(timed, np.zeros(6), np.linspace(0, 120, 1201), hmax=0.05)[-1, -1]
    start = dict.fromkeys(["t", "a", "da", "b", "db", "y"], 0.0)

    def named(v):
        return dict(zip(start, rates(*(v[name] for name in start), v.d), strict=True))

    check_breaks(problem_of(named, start, 0.97 * reached, initial=start, duration=120))


@pytest.mark.study
def test_a_line_that_rings_at_the_sum_of_two_frequencies_in_a_band_of_its_stiffness():
    def rates(v):
        return mode(v, "a", 1, 0.1, v.d) | mode(v, "c", 1.73, 0.1, v.e) | mode(v, "b", v.w, 0.03, 0.01 * v.a * v.c)

    def y(v):
        return 0.3 * (v.w - 5) * v.d + over(v.b - 2)

    loads, band = {"d": SWING, "e": SWING}, {"w": rdc.Interval(2, 8)}
    check_breaks(problem_of(rates, MODES, 2.2, loads, y, uncertain=band))  # square waves reach 2.235 at w = 2.73
