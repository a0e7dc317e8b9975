"""Worst cases that no gradient leads to: the parameters and each disturbance must do a thing of their own."""

import numpy as np
import pytest
from limited_plants import SWING, check_breaks, mode, over, peak_of, problem_of, square_wave
from scipy import interpolate, signal

import robustdc as rdc
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.worst_case import trials
from robustdc.worst_case.pulses import Train


def swing(damping):
    """The amplitude of a mode under a square wave at its own frequency, by the first harmonic."""
    return 4 / np.pi / (2 * damping)


@pytest.mark.parametrize("item", [SWING, rdc.Bounded(-1, 1, hold=0.3), rdc.Bounded(-1, 1, rate=0.7)])
def test_every_train_is_admissible(item):
    problem = problem_of(lambda v: mode(v, "y", 2, 0.1, v.a + v.b), "y dy", 1, {"a": item, "b": SWING})
    compiled, rng = CompiledProblem(problem), np.random.default_rng(0)
    point = compiled.operating_point({}, compiled.uncertainty.nominal())
    for _ in range(50):
        first, second = Train.random(point, 1.0, rng), Train.random(point, 5.0, rng)
        for train in (first.changed(point, 0.4, rng), first.crossed(second, rng), first.in_turn_with(second, 2, rng)):
            history = train.history(point.items, 12.0)
            starts, ends = history.start[:, 0], history.end[:, 0]
            jumps = history.times[:-1][np.abs(starts - np.append(0, ends[:-1])) > 1e-9]
            assert history.duration == pytest.approx(12) and np.abs(history.table()[1]).max() <= 1
            if item.hold:
                assert (starts == ends).all() and jumps / 0.3 == pytest.approx(np.round(jumps / 0.3))
            if item.rate:
                assert not len(jumps) and (np.abs(ends - starts) <= 0.7 * history.lengths + 1e-9).all()


@pytest.mark.slow
def test_a_blend_that_precipitates_at_one_corner_of_512():
    signs, tints = np.array([1, -1, 1, 1, -1, -1, 1, -1, 1]), np.array([1, 1, -1, 1, 1, -1, -1, -1, 1])
    feeds = {f"d{index}": SWING for index in range(9)}

    def rates(v):
        levels = np.array([getattr(v, name) for name in feeds])
        return {"y": 0.05 * tints @ levels + 0.5 * over(signs @ levels - 7.2) - v.y}

    check_breaks(problem_of(rates, "y", 0.98 * 0.95, feeds), 0.951)


def test_a_resin_that_loads_at_one_end_and_elutes_in_a_window_far_faster_than_it_rests():
    def rates(y, x, d):
        eluted = 2 * x * np.exp(-(((d + 0.45) / 0.12) ** 2))
        return (0.3 * d + eluted - y) / 20, 2 * over(d) * (1 - x) - eluted - 0.05 * x

    truth = peak_of(rates, [0, 0], [(0.35, 1), (0.25, -0.45)] * 200)
    check_breaks(problem_of(lambda v: dict(zip("yx", rates(v.y, v.x, v.d), strict=True)), "y x", 0.98 * truth))


@pytest.mark.slow
def test_two_loads_fret_only_if_each_rings_at_its_own_frequency():
    def rates(v):
        heat = 0.2 * (v.a + v.b) + 1e-4 * v.dx**2 * v.dz**2
        return {**mode(v, "x", 1.3, 0.05, v.a), **mode(v, "z", 4.7, 0.05, v.b), "y": (heat - v.y) / 30}

    truth = 1e-4 * (swing(0.05) ** 2 / 2) * (swing(0.05) ** 2 / 2)
    check_breaks(problem_of(rates, "x dx z dz y", 0.98 * truth, {"a": SWING, "b": SWING}))


@pytest.mark.study
def test_drag_drives_a_bracket_whose_frequency_may_be_twice_the_swings():
    def rates(v):
        return {**mode(v, "x", 1, 0.1, v.d), **mode(v, "z", v.w, 0.02, 0.004 * v.x**2)}

    # The square has a harmonic of half the squared amplitude, which the bracket multiplies by 25.
    truth, band = 0.004 * swing(0.1) ** 2 / 2 * 25, {"w": rdc.Interval(1.2, 4)}
    check_breaks(problem_of(rates, "x dx z dz", truth, y=lambda v: v.z + 0.08 * (v.w - 1) * v.x, uncertain=band))


@pytest.mark.slow
def test_two_linear_modes_coincide_among_three_intervals():
    def rates(v):
        return {**mode(v, "x", 2, 0.02, v.d), **mode(v, "z", v.w, 0.02, v.x / 800), "t": v.d - v.t}

    def y(v):
        return v.g * v.k * v.z + 0.17 * v.w * (1 - v.g) * v.t

    ranges = {"w": rdc.Interval(0.5, 6), "g": rdc.Interval(0.2, 1), "k": rdc.Interval(0.2, 1)}
    check_breaks(problem_of(rates, "x dx z dz t", 0.98 * swing(0.02) * 25 / 800, y=y, uncertain=ranges))


def test_a_given_pulsation_lifts_a_relief_only_in_a_band_of_a_parameter():
    def rates(v):
        return {**mode(v, "x", v.w, 0.02, v.d), "y": (0.02 * v.w + over(v.x - 20) - v.y) / 10}

    def at_pi(y, x, dx, d):
        return (0.02 * np.pi + over(x - 20) - y) / 10, np.pi * dx, np.pi * (d - x - 0.04 * dx)

    truth, pulsation = peak_of(at_pi, [0.02 * np.pi, 0, 0], square_wave(1, 40)), rdc.Steps([0] + [1, -1] * 40, every=1)
    check_breaks(problem_of(rates, "x dx y", 0.98 * truth, {"d": pulsation}, uncertain={"w": rdc.Interval(1, 8)}))


@pytest.mark.slow
def test_a_side_reaction_of_a_finite_run_in_a_window_of_three_conditions():
    def rates(y, x, a, b, c):
        side = np.exp(-((a - 0.4) ** 2 + (b + 0.5) ** 2 + (c - 0.3) ** 2) / 0.25**2)
        return x - 0.2 * y, 0.3 * (b - a) + side - x

    start, truth = {"y": 0.0, "x": 0.0}, peak_of(rates, [0, 0], [(10, 0.39, -0.49, 0.3)])
    problem = problem_of(
        lambda v: dict(zip(start, rates(v.y, v.x, v.a, v.b, v.c), strict=True)),
        start,
        None,
        dict.fromkeys("abc", SWING),
        initial=start,
        duration=10,
        constraints={"impurity": rdc.Constraint(lambda s: s.y.end, high=0.98 * truth)},
    )
    assert rdc.verify(problem).status == "violated"


@pytest.mark.study
def test_fines_gather_only_while_vibration_lasts_far_longer_than_the_loop_remembers():
    def rates(y, x, dx, m, d):
        energy = x**2 + dx**2
        settling = 0.5 * m / (1 + 0.1 * energy**2)
        return 0.3 * d + 0.5 * over(m - 1.8) - y, 2 * dx, 2 * (d - x - 0.2 * dx), 2e-4 * energy - settling

    names, truth = ["y", "x", "dx", "m"], peak_of(rates, np.zeros(4), square_wave(1.575, 400))
    problem = problem_of(lambda v: dict(zip(names, rates(v.y, v.x, v.dx, v.m, v.d), strict=True)), "y x dx m", truth)
    check_breaks(problem)


@pytest.mark.slow
def test_an_end_value_behind_three_pipes_is_reached_with_the_true_dead_times():
    # The delays are far longer than the lag, so each of the three terms can be given its own end.
    pipes, mixed = (
        {"a": rdc.Delay("d", 2), "b": rdc.Delay("d", 5)},
        {"end": rdc.Constraint(lambda s: s.y.end, high=2.99)},
    )
    problem = problem_of(
        lambda v: {"y": (v.d - v.a + v.b - v.y) / 0.1}, "y", None, delays=pipes, duration=10, constraints=mixed
    )
    result = rdc.verify(problem)
    assert result.status == "violated"
    assert rdc.simulate(problem, result, result.violations[0].witness)["y"][-1] == pytest.approx(3, abs=0.01)


@pytest.mark.study
def test_a_weir_in_a_model_that_cannot_be_traced():
    t, modes = np.linspace(0, 80, 80_001), {"x": (1, 0.15), "z": (2.3, 0.1)}
    pulse = sum(signal.impulse(([w**2], [1, 2 * damping * w, w**2]), T=t)[1] for w, damping in modes.values())
    top = np.trapezoid(np.abs(pulse), t)
    rating = interpolate.make_interp_spline([-50, 0.9 * top, top, 50], [0, 0, 3, 400], k=1)

    def rates(v):
        return {key: x for name, own in modes.items() for key, x in mode(v, name, *own, v.d).items()}

    problem = problem_of(rates, "x dx z dz", 2.7, y=lambda v: float(rating(v.x + v.z)) - 0.1 * v.d)
    check_breaks(problem, 3.11)


@pytest.mark.slow
def test_a_film_forms_cures_and_flakes_off_at_three_levels_in_turn():
    def rates(y, x, z, d):
        cure, flake = 3 * x * np.exp(-(((d - 0.3) / 0.15) ** 2)), 10 * over(-d - 0.6) * z
        return (flake + 0.14 * d - y) / 30, 7.5 * over(d - 0.6) * (1 - x - z) - cure - 0.1 * x, cure - flake - 0.1 * z

    truth = peak_of(rates, np.zeros(3), [(0.45, 1), (0.4, 0.3), (0.25, -1)] * 170)
    check_breaks(problem_of(lambda v: dict(zip("yxz", rates(v.y, v.x, v.z, v.d), strict=True)), "y x z", 0.98 * truth))


@pytest.mark.slow
def test_a_window_that_opens_only_in_the_least_likely_of_18_realisations():
    def y(v):
        window = 1 + ((v.a - 1.5 * v.g + 1) ** 2 + (v.b + 1.5 * v.h - 0.9) ** 2) / 0.12**2
        return v.k * v.g * v.h / window**2 + 0.2 * (v.x - v.a) * (2 - v.k)

    # At g = h = k = 1 the window peaks at a = 0.5 and b = -0.6, just after x was held at 1.
    grades = {name: rdc.Weighted([0.4, 0.7, 1.0], [0.5, 0.4, 0.1]) for name in "gh"}
    uncertain = {**grades, "k": rdc.Weighted([0.4, 1.0], [0.9, 0.1])}
    check_breaks(problem_of(lambda v: {"x": v.b - v.x}, "x", 0.77, {"a": SWING, "b": SWING}, y, uncertain=uncertain))


@pytest.mark.slow
def test_a_trip_that_latches_lets_scale_form_in_a_band_of_the_same_load():
    def rates(y, x, dx, s, m, d):
        latch = -4 * s * (s - 0.5) * (s - 1) + 30 * over(x - 5.5) * (1 - s)
        scale = s * np.exp(-(((m + 0.45) / 0.12) ** 2))
        return (scale + 0.45 * m - y) / 5, 4 * dx, 4 * (d - x - 0.2 * dx), latch, d - m

    names = ["y", "x", "dx", "s", "m"]
    truth = peak_of(rates, np.zeros(5), [*square_wave(np.pi / 4, 12), (50, -0.447)])

    def named(v):
        return dict(zip(names, rates(*(getattr(v, name) for name in names), v.d), strict=True))

    check_breaks(problem_of(named, "y x dx s m", 0.98 * truth))


@pytest.mark.slow
def test_a_fan_with_hysteresis_starts_most_often_under_bursts():
    def switch(v):
        return dict.fromkeys(("fan", "was"), np.where(v.e > 30 - 22 * v.was, 1.0, 0.0))

    def rates(v):
        motor = {"n": (v.fan - v.n) / 0.3, "y": (30 * over(v.fan - v.n) + 0.4 * v.n - v.y) / 40}
        return {**mode(v, "x", 3, 0.08, v.d), "e": (v.x**2 + v.dx**2 - v.e) / 0.3, **motor}

    # By SciPy, three resonant cycles and then one in antiphase, over and over, reach 1.304. A steady wave gives 0.4.
    fan = rdc.Controller(switch, {"fan": 0.0}, states={"was": 0.0}, period=0.25)
    check_breaks(problem_of(rates, "x dx e n y", 0.97 * 1.304, controllers=[fan]))


def test_a_search_that_rough_runs_keep_cutting_short_verifies_nothing(monkeypatch):
    def breaks_down(self, scenario, train, length):
        raise trials.BreakdownError(scenario, None)

    problem = problem_of(lambda v: {"y": v.d - v.y - v.y**3}, "y", 2)
    assert rdc.verify(problem).verified
    monkeypatch.setattr(trials.Trials, "run", breaks_down)
    result = rdc.verify(problem)
    assert result.status == "stopped" and "evolutionary search could not be completed" in str(result)
