"""Worst cases that no step along a gradient reaches: under a trip, on a narrow ridge, and behind a trend rule."""

import numpy as np
import pytest
from limited_plants import SWING, check_breaks, mode, over, peak_of, problem_of, square_wave
from scipy import interpolate

import robustdc as rdc
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.simulation.runs import TIGHT, simulate
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case.frank_wolfe import ascend
from robustdc.worst_case.probes import probed_profiles


@pytest.mark.slow
def test_a_wave_above_resonance_stays_just_under_a_trip():
    def rates(v):
        trip = 12 * (np.clip(40 * over(v.x**2 / 0.3 - 1) + 3 * v.trip - 0.3, 0, 1) - v.trip)
        return mode(v, "x", 2.0, 0.12, 0.24 * v.d * (1 - v.trip)) | {"trip": trip, "y": (v.dx**2 - v.y) / 15}

    def untripped(x, dx, y, d):
        return [2 * dx, 2 * (0.24 * d - x - 0.24 * dx), (dx**2 - y) / 15]

    soft_start = [(1.28, (-1) ** k * min((k + 1) / 20, 1)) for k in range(110)]
    assert peak_of(untripped, [0, 0, 0], soft_start) < 0.3**0.5
    check_breaks(problem_of(rates, "x dx trip y", 0.98 * peak_of(untripped, [0, 0, 0], soft_start, 2)))


@pytest.mark.study
def test_two_feeds_swing_in_the_one_ratio_that_corrodes():
    def flows(a, b, wall, y, acid, base):
        neutral = np.exp(-(((b + 0.45 * a - 0.3) / 0.05) ** 2))
        return [(acid - a) / 0.4, (base - b) / 0.4, (a - wall) / 1.2, (neutral * (a - wall) ** 2 - y) / 25]

    def rates(v):
        return dict(zip(("a", "b", "wall", "y"), flows(v.a, v.b, v.wall, v.y, v.acid, v.base), strict=True))

    in_ratio = [(half, acid, 0.3 - 0.45 * acid) for half, acid in square_wave(1.9, 45)]
    high = 0.98 * peak_of(flows, [0, 0, 0, 0], in_ratio, 3)
    check_breaks(problem_of(rates, "a b wall y", high, {"acid": SWING, "base": SWING}))


@pytest.mark.slow
def test_a_steady_fall_sets_off_a_trend_rule():
    def rule(v):
        count = np.where(v.last - v.c > 0.15, v.count + 1, 0.0)
        return {"count": count, "last": v.c, "dose": np.where(count > 6.5, 1.0, 0.0)}

    # Only a dose, after seven falls in a row, takes y beyond 0.1.
    plant = rdc.Plant(
        lambda v: {"c": (v.d - v.c) / 0.05, "y": (0.1 * v.c + 3 * v.dose - v.y) / 1.5}, {"c": 0, "y": 0}, {"dose": 0.0}
    )
    law = rdc.Controller(rule, {"dose": 0.0}, states={"count": 0.0, "last": 0.0}, period=0.5)
    limits = {"y": (None, 0.5)}
    check_breaks(rdc.Problem(plant, controllers=[law], disturbances={"d": SWING}, limits=limits, cost=lambda s: 1.0))


@pytest.mark.study
def test_one_high_entry_of_an_untraced_table():
    grid = np.linspace(-1, 1, 17)
    table = 0.1 * np.subtract.outer(grid, grid)
    table[5, 11] = 1.0
    read = interpolate.RectBivariateSpline(grid, grid, table, kx=1, ky=1)

    def rates(v):
        return {"a": v.d - v.a, "b": 2 * (v.e - v.b), "y": (float(read.ev(v.a, v.b)) - v.y) / 2}

    check_breaks(problem_of(rates, "a b y", 0.97, {"d": SWING, "e": SWING}), 1.001)


@pytest.mark.slow
def test_an_interlock_needs_two_monitors_high_together():
    def rates(v):
        tripped = np.where((v.ra > 0.3) & (v.rb > 0.3), 1.0, 0.0)
        monitors = {"ra": (v.a**2 - v.ra) / 6, "rb": (v.b**2 - v.rb) / 6, "y": (tripped + 0.1 * v.d - v.y) / 4}
        return mode(v, "a", 1.3, 0.07, 0.14 * v.d) | mode(v, "b", 3.1, 0.07, 0.14 * v.d) | monitors

    # The sign of two tones holds each with an amplitude of 8 / π², and so each mean square at 0.33.
    check_breaks(problem_of(rates, "a da b db ra rb y", 0.5))


def test_the_root_of_an_equilibrium_is_a_threshold():
    def y(v):
        total = 2 + v.x
        return total - 2.8 + np.sqrt((total + 2.8 + 1e-4) ** 2 - 4 * total * 2.8)

    compiled = CompiledProblem(problem_of(lambda v: {"x": v.d - v.x}, "x", 9, y=y))
    point = compiled.operating_point({}, compiled.uncertainty.nominal())
    at_the_dose = compiled.loop.kinks.progress(point.state, point.disturbances, point.parameters)[0]
    assert at_the_dose(np.array([0.8]), point.disturbances, point.parameters)[0] == pytest.approx(1, abs=0.01)


@pytest.mark.study
def test_a_valve_reverses_at_each_of_5000_holds():
    def rates(v):
        return {"x": (v.d - v.x) / 0.03, "y": abs(v.d - v.x) / 0.03 / 5000}

    start, noise = {"x": 0.0, "y": 0.0}, {"d": rdc.Bounded(-1, 1, hold=0.1)}
    travel = 2 * np.tanh(0.1 / 0.06)  # of a lag in each hold
    check_breaks(problem_of(rates, start, 0.99 * travel, noise, initial=start, duration=500), 1.001 * travel)


@pytest.mark.study
def test_no_verdict_is_given_where_random_changes_gain_much_and_leave_little_room():
    def rates(v):
        looking = sum(over(1 - abs(v.clock - t) / 0.2) for t in (2.3, 6.1, 9.4, 14.8))
        locking = 300 * looking * over(v.c - 0.25) * (1 - v.z)
        return {"clock": 1.0, "c": (v.d - v.c) / 0.3, "z": locking, "y": v.c * (1 - v.z) / 18}

    # Dips to 0.24 around each of the four samples cost 0.59 each, and the first rise 0.3.
    start = dict.fromkeys(["clock", "c", "z", "y"], 0.0)
    assert not rdc.verify(
        problem_of(rates, start, 0.98 * (18 - 0.3 - 4 * 0.59) / 18, initial=start, duration=18)
    ).verified


def test_the_gradient_of_a_chaotic_run_does_not_overflow():
    def rates(v):
        return {"x": 10 * (v.y - v.x), "y": v.x * (28 * v.d - v.z) - v.y + 0.1, "z": v.x * v.y - 8 / 3 * v.z}

    compiled = CompiledProblem(problem_of(rates, "x y z", 99, {"d": rdc.Bounded(0, 1, nominal=0)}))
    point = compiled.operating_point({}, compiled.uncertainty.nominal())
    # On Lorenz's attractor an error grows by a factor of about 1e230 in this time.
    held = Waveform.steps(np.array([0.0, 600.0]), np.ones((1, 1)))
    assert abs(ascend(point, held, compiled.spec.rows[0], 1.0, 1)[1]) < 30


def test_a_steady_state_is_found_from_zeros_where_one_rate_is_a_product():
    def rates(v):
        return {"x": 10 * (v.y - v.x), "y": 1.375 + v.d - v.x * v.z - v.y, "z": v.x * v.y - 8 / 3 * v.z}

    compiled = CompiledProblem(problem_of(rates, "x y z", 99))
    assert compiled.operating_point({}, compiled.uncertainty.nominal()).state == pytest.approx([1, 1, 3 / 8])


def test_an_oscillation_that_lasts_through_a_long_step_is_no_breakdown():
    def rates(v):
        return {"x": v.y, "y": v.d - np.clip(v.x, -9, 9) - 2e-4 * v.y}

    compiled = CompiledProblem(problem_of(rates, "x y", 99))
    point, end = compiled.operating_point({}, compiled.uncertainty.nominal()), 2 * np.pi * 5000.25
    run = simulate(point, Waveform.steps(np.array([0, end]), np.ones((1, 1))), TIGHT)
    assert run.end[-1, compiled.spec.rows[0]] == pytest.approx(np.exp(-1e-4 * end), rel=0.01)


def test_a_loop_that_fails_only_at_its_resonance_is_not_verified():
    def rates(v):
        return mode(v, "x", v.w, 0.02, 0.02 * v.d * np.sqrt(np.abs(v.w - 0.7) - 1e-4))

    wave, uncertain = rdc.Sinusoid(0, 1, frequency=0.7, duration=100), {"w": rdc.Interval(0.3, 4)}
    assert not rdc.verify(problem_of(rates, "x dx", 5, {"d": wave}, lambda v: v.x, uncertain=uncertain)).verified


def test_a_model_that_raises_at_some_probes_is_still_probed_at_the_others():
    table = interpolate.make_interp_spline([-3.5, 3.3, 13.3], [0, 0, 10], k=1)

    def rates(v):
        if (total := float(v.a + v.b + v.c)) < -3.5:
            raise RuntimeError("outside the table")
        return {name: v[f"to_{name}"] - v[name] for name in "abc"} | {"y": float(table(total)) - v.y}

    compiled = CompiledProblem(problem_of(rates, "a b c y", 1, {f"to_{name}": SWING for name in "abc"}))
    profiles = probed_profiles(compiled.operating_point({}, compiled.uncertainty.nominal()), np.random.default_rng(0))
    assert profiles and all((x.end[-1] == 1).all() for x in profiles)
