"""Histories that keep just clear of a trip, and thresholds that come within reach only once another is passed."""

import numpy as np
import pytest
from limited_plants import SWING, check_breaks, latch, mode, over, peak_of, problem_of, square_wave

import robustdc as rdc


@pytest.mark.slow
def test_a_batch_is_heated_just_under_its_rate_alarm():
    def rates(v):
        rise = (v.d * (1 - v.trip) - v.y) / 1.5
        return {"y": rise, "trip": latch(v.trip, rise / 0.1)}

    # A jump of 0.15 and then a ramp keep the rise at 0.1 throughout.
    start = {"y": 0.0, "trip": 0.0}
    check_breaks(problem_of(rates, start, 0.96 * 0.7, {"d": rdc.Bounded(0, 1, nominal=0)}, initial=start, duration=7))


@pytest.mark.slow
def test_a_batch_is_fed_impurity_between_its_analyses():
    def analyse(v):
        return dict.fromkeys(("diverted", "memo"), np.where(v.c > 0.5, 1.0, 0.99 * v.memo))

    start = {"c": 0.0, "y": 0.0}
    plant = rdc.Plant(lambda v: {"c": (v.d - v.c) / 0.04, "y": v.c * (1 - v.diverted)}, start, {"diverted": 0.0})
    # The feed is clean for 0.04 ln 2 before each of nine samples, and the lag holds 0.04 back.
    high = 0.98 * (10 - 9 * 0.04 * np.log(2) - 0.04)
    problem = rdc.Problem(
        plant,
        controllers=[rdc.Controller(analyse, {"diverted": 0.0}, states={"memo": 0.0}, period=1.0)],
        disturbances={"d": rdc.Bounded(0, 1, nominal=0)},
        limits={"y": (None, high)},
        cost=lambda s: 1.0,
        initial=start,
        duration=10,
    )
    check_breaks(problem)


@pytest.mark.slow
def test_one_load_ramps_under_its_alarm_and_the_other_steps():
    def rates(v):
        rate = (v.d - v.seen) / 0.3
        return {"seen": rate, "trip": latch(v.trip, (rate / 0.2) ** 2), "void": (v.steam - v.void) / 0.4}

    def level(v):
        return (v.seen + 0.5 * (v.steam - v.void)) * (1 - v.trip)

    check_breaks(problem_of(rates, "seen trip void", 0.97 * 2, {"d": SWING, "steam": SWING}, level))


@pytest.mark.slow
def test_a_sump_comes_within_reach_once_its_weir_is_passed():
    def rates(a, da, b, db, sump, d):
        slosh = [da, 0.2 * (d - da) - a, 2 * db, 2 * (0.1 * (d - db) - b)]
        return [*slosh, 20 * over(a + b - 1.4) - sump / 50]

    names = ["a", "da", "b", "db", "sump"]

    def named(v):
        return dict(zip(names, rates(*(v[x] for x in names), v.d), strict=True))

    # The sign of cos t + cos 2 t makes both modes crest together.
    third = 2 * np.pi / 3
    full = peak_of(rates, np.zeros(5), [(third, 1), (2 * third, -1)] * 45, 4)
    assert full > 1
    check_breaks(problem_of(named, " ".join(names), 0.3 * full, y=lambda v: 0.05 * v.a + over(v.sump - 0.7 * full)))


@pytest.mark.study
def test_a_window_of_two_parameters_that_shows_only_in_motion():
    def rates(v):
        gain = 0.4 + 0.2 * (v.a + v.b) + 2 / (1 + ((v.a - 0.83) / 0.01) ** 2) / (1 + ((v.b - 1.17) / 0.01) ** 2)
        return {"x": (v.d - v.x) / 0.3, "m": v.x - v.m, "y": (gain * (v.x - v.m) ** 2 - v.y) / 15}

    def tuned(x, m, y, d):
        return [(d - x) / 0.3, x - m, (2.8 * (x - m) ** 2 - y) / 15]

    peak = peak_of(tuned, np.zeros(3), square_wave(1.5, 40), 2)
    check_breaks(problem_of(rates, "x m y", 0.97 * peak, uncertain=dict.fromkeys("ab", rdc.Interval(0.7, 1.3))))


@pytest.mark.slow
def test_a_harmonic_of_a_given_sinusoid_meets_a_sharp_mode():
    def rates(v):
        return mode(v, "y", v.w, 0.003, v.d + 0.2 * v.d**2)

    # The square holds 0.1 cos 2 t, which a mode at w = 2 makes 0.1 / 0.006 times 1 - exp(-0.006 t) as large.
    wave, peak = rdc.Sinusoid(0, 1, frequency=1.0, duration=400), 0.1 / 0.006 * (1 - np.exp(-0.006 * 400))
    check_breaks(problem_of(rates, "y dy", peak, {"d": wave}, uncertain={"w": rdc.Interval(1.4, 11)}))
