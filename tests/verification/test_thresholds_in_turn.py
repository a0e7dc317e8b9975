"""Thresholds that harm only in turn or together, and those that have no slope at rest."""

import numpy as np
import pytest
from limited_plants import SWING, check_breaks, mode, over, peak_of, problem_of
from scipy import interpolate

import robustdc as rdc

pytestmark = pytest.mark.slow
LAGS = np.linspace(0, 100, 50_001)


def pulse(speed, damping, lags=LAGS):
    root = np.sqrt(1 - damping**2)
    return (lags > 0) * speed / root * np.exp(-damping * speed * np.abs(lags)) * np.sin(speed * root * lags)


def reach(response):
    return np.trapezoid(np.abs(response), LAGS)


def modes(v, speeds, damping):
    return {key: x for name, speed in speeds.items() for key, x in mode(v, name, speed, damping, v.d).items()}


def window(x, middle, width):
    return np.exp(-(((x - middle) / width) ** 2))


def test_a_wall_that_one_surge_wets_and_another_shakes():
    first, second = reach(pulse(1, 0.1) + pulse(2.2, 0.1)), reach(pulse(0.6, 0.1) - pulse(3.4, 0.1))

    def rates(v):
        wetting = 20 * over(v.a + v.b - 0.9 * first) * (1 - v.wet) - v.wet / 400
        return modes(v, {"a": 1, "b": 2.2, "c": 0.6, "e": 3.4}, 0.1) | {"wet": wetting}

    def y(v):
        return 0.02 * v.d + v.wet * over(v.c - v.e - 0.9 * second)

    # The wall keeps exp(-60 / 400) of its wetness while the second surge builds up.
    check_breaks(problem_of(rates, "a da b db c dc e de wet", 0.08 * second, y=y), 0.1 * second + 0.02)


def test_scale_that_is_laid_in_one_window_and_shed_in_another():
    def rates(t, p, scale, y, heat, load):
        laid, shed = (
            window(t, -0.3, 0.1) * window(p, 0.6, 0.1),
            0.4 * window(t, 0.5, 0.1) * window(p, -0.5, 0.1) * scale,
        )
        return heat - t, load - p, (laid - scale) / 150 - shed, shed + 0.03 * t - y

    def named(v):
        return dict(zip(("t", "p", "scale", "y"), rates(v.t, v.p, v.scale, v.y, v.heat, v.load), strict=True))

    reached = peak_of(rates, np.zeros(4), [(20, -0.3, 0.6), (900, -0.3, 0.6), (20, 0.5, -0.5)], 3)
    check_breaks(problem_of(named, "t p scale y", 0.98 * reached, {"heat": SWING, "load": SWING}))


def test_an_impurity_that_forms_in_three_windows_of_a_batch():
    def rates(t, a, b, y, d):
        first, second, third = (0.25 * window(t, middle, 0.07) for middle in (-0.6, 0.35, 0.8))
        return (d - t) / 0.2, first * (1 - a - b) - second * a, second * a - third * b, third * b

    def named(v):
        return dict(zip("taby", rates(v.t, v.a, v.b, v.y, v.d), strict=True))

    start, reached = dict.fromkeys("taby", 0.0), peak_of(rates, np.zeros(4), [(12, -0.6), (12, 0.35), (12, 0.8)], 3)
    check_breaks(problem_of(named, start, 0.98 * reached, initial=start, duration=36))


def test_a_trip_that_counts_four_votes():
    speeds = {"a": 1.0, "b": 1.6, "c": 2.7, "e": 4.1}
    pulses = np.array([pulse(speed, 0.1) for speed in speeds.values()])
    together = np.trapezoid(pulses * np.sign(pulses.sum(axis=0)), LAGS)  # at the end of the sum's critical profile

    def y(v):
        votes = [np.clip(20 * (v[name] / level - 0.88), 0, 1) for name, level in zip(speeds, together, strict=True)]
        return 0.02 * v.d + over(sum(votes) - 3)

    check_breaks(problem_of(lambda v: modes(v, speeds, 0.1), "a da b db c dc e de", 1, y=y), 1.021)


def test_a_relief_on_the_square_of_a_wave_less_its_echo():
    top = reach(pulse(15, 0.1) - pulse(15, 0.1, LAGS - 4))

    def y(v):
        return 0.001 * v.a + over(((v.a - v.late) / top) ** 2 - 0.75)

    problem = problem_of(lambda v: modes(v, {"a": 15}, 0.1), "a da", 0.24, y=y, delays={"late": rdc.Delay("a", 4)})
    check_breaks(problem, 0.26)


@pytest.mark.study
def test_an_untraced_weir_that_reads_five_modes():
    speeds, signs = dict(zip("abcef", (1.0, 1.5, 2.2, 3.0, 4.1), strict=True)), np.array([1, -1, 1, -1, 1])
    top = reach(signs @ [pulse(speed, 0.15) for speed in speeds.values()])
    table = interpolate.make_interp_spline([-100, 0.88 * top, 0.88 * top + 100], [0, 0, 100], k=1)

    def y(v):
        return 0.05 * v.d + float(table(signs @ [v[name] for name in speeds]))

    problem = problem_of(lambda v: modes(v, speeds, 0.15), "a da b db c dc e de f df", 0.03 * top, y=y)
    check_breaks(problem, 0.121 * top + 0.05)
