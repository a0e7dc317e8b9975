"""Worst cases in a narrow band of a level, a slope or a frequency, and those that only a true echo shows."""

import numpy as np
import pytest
from limited_plants import SWING, check_breaks, mode, over, peak_of, problem_of, square_wave
from scipy import integrate

import robustdc as rdc


def sampled(rates, states, high, law):
    plant = rdc.Plant(rates, states, inputs={"u": 0.0})
    controller = rdc.Controller(law, {"u": 0.0}, states={"i": 0.0}, period=0.8)
    limits = {"y": (None, high)}
    return rdc.Problem(plant, controllers=[controller], disturbances={"d": SWING}, limits=limits, cost=lambda s: 1.0)


@pytest.mark.slow
def test_a_sump_that_fills_slowly_beside_a_sampled_loop():
    """At full load the pump is 0.01 short, and all of that spills in the end."""

    def rates(v):
        spill = over(v.held - 30)
        return {
            "x": v.d + v.u - v.x,
            "held": 0.5 + 0.51 * v.d - np.minimum(v.held, 1) - spill,
            "y": 0.1 * v.x + 100 * spill - v.y,
        }

    def law(v):
        return {"u": v.i - 0.5 * v.x, "i": v.i - 0.3 * v.x}

    check_breaks(sampled(rates, {"x": 0.0, "held": 0.5, "y": 0.0}, 0.98, law))


@pytest.mark.study
def test_an_oscillation_is_widest_in_the_middle_of_its_band():
    """Van der Pol's amplitude is twice that at which the damping vanishes."""

    def rates(v):
        damping = 0.04 - 0.09 / (1 + 5000 * (v.q + 0.57) ** 2) + v.y**2 / 5
        return {"q": v.u - v.q, **mode(v, "y", 2.5, damping, 0.01 * v.q)}

    def law(v):
        return {"u": v.i + 0.6 * (v.d - v.q), "i": v.i + 0.4 * (v.d - v.q)}

    check_breaks(sampled(rates, dict.fromkeys(["q", "y", "dy"], 0.0), 0.97 * 2 * np.sqrt(5 * 0.05), law))


@pytest.mark.slow
def test_cycles_are_searched_again_once_a_trip_has_latched():
    def rates(v):
        on = (1 + np.tanh(40 * (v.p / 5.5 - 1) + 200 * v.on)) / 2 - v.on
        return {
            **mode(v, "p", 0.6, 0.1, v.d),
            "on": on,
            "m": (v.d - v.m) / 0.2,
            "y": (v.on * (v.d - v.m) ** 2 - v.y) / 80,
        }

    # Under cycling that is fast beside m, the square tends to one.
    check_breaks(problem_of(rates, "p dp on m y", 0.97, {"d": rdc.Bounded(-1, 1, hold=0.05)}))


@pytest.mark.slow
def test_wear_at_a_resonance_that_exists_only_at_one_end_of_a_range():
    def rates(x, dx, y, d, lift):
        speed, damping = 3 - lift, 0.05 + 0.4 * (1 - lift) ** 2
        return [speed * dx, speed * (d - x - 2 * damping * dx), (over(x - 10) - y) / 300]

    def named(v):
        return dict(zip(["x", "dx", "y"], rates(v.x, v.dx, v.y, v.d, v.lift), strict=True))

    # A square wave at resonance swings by about 4 / (2 π damping), and the wear tends to the mean of its crests.
    crests = over(2 / np.pi / 0.05 * np.sin(np.linspace(0, 2 * np.pi, 2000)) - 10).mean()
    check_breaks(problem_of(named, "x dx y", 0.97 * crests, {"d": SWING, "lift": SWING}))


@pytest.mark.study
def test_a_band_of_the_rate_of_cooling_is_kept_to_by_a_sawtooth():
    def rates(t, c, y, d):
        return [(d - t) / 0.1, t - c, (1 / (1 + 1500 * (t - c - 0.2) ** 2) - y) / 25]

    def load(time):
        return -1 if time % 11 < 2.5 else -0.72 + 0.2 * (time % 11 - 2.5)

    times = np.linspace(0, 132, 5000)
    peak = integrate.odeint(lambda x, t: rates(*x, load(t)), [0, 0, 1 / 61], times, hmax=0.05)[:, 2].max()
    check_breaks(problem_of(lambda v: dict(zip("tcy", rates(v.t, v.c, v.y, v.d), strict=True)), "t c y", 0.97 * peak))


@pytest.mark.parametrize(
    "share", [pytest.param((1, 1), marks=pytest.mark.slow), pytest.param((0, 1), marks=pytest.mark.study)]
)
def test_a_sawtooth_that_skips_half_of_its_ramp_also_at_a_corner_that_looks_mild(share):
    def rates(f, z, d):
        return [d - f, (1 / (1 + ((d - f - 0.3) / 0.04) ** 2) - z) / 40]

    def load(time, up=1.1 / 0.3, down=1.0415):  # it keeps 0.3 ahead of the lag, from -0.4 on
        return -0.1 + 0.3 * (time % (up + down)) if time % (up + down) < up else -1

    times = np.linspace(0, 280, 8000)
    peak = integrate.odeint(lambda x, t: rates(*x, load(t)), [0, 0], times, hmax=0.05)[:, 1].max()
    problem = problem_of(
        lambda v: dict(zip("fz", rates(v.f, v.z, v.d), strict=True)),
        "f z",
        0.975 * peak,
        y=lambda v: v.p * v.z + (1 - v.p) * 0.95 * peak * v.f,
        uncertain={"p": rdc.Interval(*share)},
    )
    check_breaks(problem)


@pytest.mark.parametrize("uncertain", ["pump", "vessel"])
def test_a_sharp_mode_meets_a_given_sinusoid_between_the_screened_values(uncertain):
    def rates(v):
        return mode(v, "x", v.w if uncertain == "vessel" else 0.7, 0.01, 0.02 * v.d)

    # At resonance the mode swings by 0.02 / (2 x 0.01), which it has reached to 2 % by the end.
    wave = rdc.Sinusoid(0, 1, frequency="w" if uncertain == "pump" else 0.7, duration=560)
    problem = problem_of(
        rates, "x dx", 0.97, {"d": wave}, lambda v: v.x + 0.2 * v.w, uncertain={"w": rdc.Interval(0.3, 4)}
    )
    check_breaks(problem)


@pytest.mark.study
def test_a_product_of_eight_gates_with_factors_between_them():
    signs = [1, 1, -1, 1, -1, -1, 1, -1]

    def rates(v):
        lags, shut = {f"x{i}": v[f"d{i}"] - v[f"x{i}"] for i in range(8)}, 1.0
        for i, sign in enumerate(signs):
            shut = 2 * shut * over(sign * v[f"x{i}"] - 0.4) / 1.2
        return {**lags, "y": shut + 0.03 * sum(v[name] for name in lags) - v.y}

    names = " ".join(f"x{i}" for i in range(8))
    check_breaks(problem_of(rates, f"{names} y", 0.97, {f"d{i}": SWING for i in range(8)}))


@pytest.mark.study
def test_five_grades_in_turn():
    grades = [(1, -1, 1), (-1, 1, -1), (1, 1, 1), (-1, -1, 1), (1, 1, -1)]

    def rates(*values):
        (*lags, m1, m2, m3, m4, y), loads = values[:8], values[8:]
        gates = [0.4 * np.prod([over(a * x - 0.5) / 0.5 for a, x in zip(grade, lags, strict=True)]) for grade in grades]
        flows = [gate * x for gate, x in zip(gates, [1 - m1, m1, m2, m3, m4], strict=True)]
        held = [a - b - 0.01 * x for a, b, x in zip(flows, [*flows[1:], 0], [m1, m2, m3, m4, y], strict=True)]
        return [*(d - x for d, x in zip(loads, lags, strict=True)), *held]

    names, peak = (
        ["a", "b", "c", "m1", "m2", "m3", "m4", "y"],
        peak_of(rates, np.zeros(8), [(9, *x) for x in grades], 7),
    )

    def named(v):
        return dict(zip(names, rates(*(v[x] for x in (*names, "p", "q", "r"))), strict=True))

    check_breaks(problem_of(named, " ".join(names), 0.97 * peak, dict.fromkeys("pqr", SWING), duration=45))


@pytest.mark.study
def test_a_fast_wave_whose_echo_meets_it_in_step():
    def rates(t, wall, y, d, late):
        stress = (t + late) / 2 - wall
        return [(d - t) / 0.12, stress / 0.12, (stress**2 - y) / 4]

    def named(v):
        return dict(zip(["t", "wall", "y"], rates(v.t, v.wall, v.y, v.d, v.late), strict=True))

    # The pipe holds 16 whole periods, so that its outlet equals its inlet.
    peak = peak_of(lambda t, wall, y, d: rates(t, wall, y, d, t), np.zeros(3), square_wave(12 / 32, 40), 2)
    check_breaks(problem_of(named, "t wall y", 0.97 * peak, delays={"late": rdc.Delay("t", 12.0)}))


@pytest.mark.study
def test_the_echo_of_a_branch_that_is_shut_at_rest():
    def rates(v):
        return {"p": (v.d - v.p) / 0.1, "dome": (v.p + 0.7 * v.open * v.late - v.dome) / 0.25}

    # A full swing and its echo arrive together, as one step of 3.4 through the lag and the dome's high pass.
    peak = peak_of(lambda p, y: [(3.4 - p) / 0.1, (3.4 - p) / 0.1 - y / 0.25], [0, 0], [(1,)], 1)
    loads, pipe = {"d": SWING, "open": rdc.Bounded(0, 1, nominal=0)}, {"late": rdc.Delay("p", 9.0)}
    check_breaks(
        problem_of(rates, "p dome", 0.97 * peak, loads, lambda v: v.p + 0.7 * v.open * v.late - v.dome, delays=pipe)
    )


@pytest.mark.study
def test_an_uncertain_echo_returns_in_step_with_a_mode():
    # At 21 half periods the echo doubles the force. A square wave then takes a mode to 2 coth(δ / 2).
    def rates(v):
        return {"u": (v.d - v.u) / 1e-3, **mode(v, "p", 12, 0.03, v.u - v.back)}

    half, decay = np.pi / (12 * (1 - 0.03**2) ** 0.5), np.pi * 0.03 / (1 - 0.03**2) ** 0.5
    travel = {"travel": rdc.Interval(20.1 * half, 23.9 * half)}
    delays, high = {"back": rdc.Delay("u", "travel")}, 0.97 * 2 / np.tanh(decay / 2) * (1 - np.exp(-21 * decay) / 2)
    check_breaks(problem_of(rates, "u p dp", high, y=lambda v: v.p, delays=delays, uncertain=travel))


@pytest.mark.study
def test_a_feed_dips_whenever_a_sample_enters_the_analysers_line():
    # Dips for 2 % of the time cost 4 % of the level, and the analyser never sees the feed rich.
    plant = rdc.Plant(
        lambda v: {"x": (v.d - v.x) / 0.02, "y": ((1 - v.cut) * v.x - v.y) / 3},
        {"x": 0, "y": 0},
        {"cut": 0.0},
        delays={"reading": rdc.Delay("x", 0.45)},
    )
    law = rdc.Controller(lambda v: {"cut": np.clip(25 * (v.reading - 0.4), 0, 1)}, {"cut": 0.0}, period=1.5)
    limits = {"y": (None, 0.93)}
    check_breaks(rdc.Problem(plant, controllers=[law], disturbances={"d": SWING}, limits=limits, cost=lambda s: 1.0))


@pytest.mark.slow
def test_a_constraint_on_the_end_values_at_both_ends_of_a_long_pipe():
    lags, speed = np.linspace(0, 9, 90_001), 25 * 0.99**0.5
    pulse, echo = (625 / speed * (t > 0) * np.exp(-2.5 * np.abs(t)) * np.sin(speed * t) for t in (lags, lags - 5))
    most = np.abs(pulse - 0.5 * echo).sum() * lags[1]
    gap = {"gap": rdc.Constraint(lambda s: s.x.end - 0.5 * s.late.end, high=0.99 * most)}
    more = {"delays": {"late": rdc.Delay("x", 5)}, "duration": 9, "constraints": gap}
    problem = problem_of(lambda v: mode(v, "x", 25, 0.1, v.d), "x dx", None, **more)
    run = rdc.simulate(problem, result := rdc.verify(problem), result.violations[0].witness)
    assert run["x"][-1] - 0.5 * run["late"][-1] == pytest.approx(most, rel=0.01)


@pytest.mark.study
def test_a_search_that_follows_the_ripple_of_an_approximation_does_not_verify():
    def rates(v):
        return {"a": (v.d - v.a) / 0.04, "z": (0.6 * np.exp(-(((v.d + 0.5) / 0.3) ** 2)) - v.z) / 0.8}

    # A rich slug is still leaving the pipe after the lean feed has run for nearly a whole dead time.
    peak = 1 + 0.6 * (1 - np.exp(-4 / 0.8))
    problem = problem_of(rates, "a z", 0.98 * peak, y=lambda v: v.late + v.z, delays={"late": rdc.Delay("a", 4)})
    assert not rdc.verify(problem).verified
