"""Trips, poles and echoes that the linearisation does not show, in unlimited time and in runs of given duration."""

import numpy as np
import pytest
from limited_plants import SWING, check_breaks, latch, mode, over, peak_of, problem_of, square_wave

import robustdc as rdc
from robustdc.evaluation.compiled import CompiledProblem


@pytest.mark.slow
def test_a_square_grows_under_a_ramp_that_stays_below_its_alarm():
    def rates(v):
        rate = (v.d - v.seen) / 0.4
        lags = {"a": ((1 - v.trip) * v.d - v.a) / 2, "b": (v.a - v.b) / 25}
        return {"seen": rate, "trip": latch(v.trip, (rate / 0.15) ** 2), **lags}

    def apart(gap, a, d):
        return [(d - a) / 2 - gap / 25, (d - a) / 2]

    ramp = [(0.02, d) for d in np.arange(-1, 1, 0.02 * 0.14)] + [(10, 1)]
    high = 0.98 * peak_of(apart, [0, -1], ramp) ** 2
    check_breaks(problem_of(rates, "seen trip a b", high, y=lambda v: (v.a - v.b) ** 2))


@pytest.mark.slow
def test_a_charge_at_the_end_of_a_batch_is_fed_just_under_a_rate_interlock():
    def rates(v):
        rate = (v.d - v.seen) / 0.25
        return {"seen": rate, "stop": latch(v.stop, rate / 0.2), "y": (1 - v.stop) * v.d}

    # A ramp of 0.2 reaches the full feed after 5, and so charges 7.5 in all.
    start, feed = dict.fromkeys(["seen", "stop", "y"], 0.0), {"d": rdc.Bounded(0, 1, nominal=0)}
    problem = problem_of(rates, start, None, feed, initial=start, duration=10)
    assert (
        rdc.verify(problem.replace(constraints={"charge": rdc.Constraint(lambda s: s.y.end, high=7.4)})).status
        == "violated"
    )


@pytest.mark.slow
def test_a_wave_at_the_sum_of_two_frequencies_pumps_both_modes():
    def flows(a, da, b, db, d):
        return [
            da,
            -a - (0.05 + 0.1 * a**2) * da - 0.25 * d * b + 0.003 * d,
            db,
            -(2.37**2) * b - 0.07 * db - 0.25 * d * a,
        ]

    def rates(v):
        return dict(zip(("y", "dy", "b", "db"), flows(v.y, v.dy, v.b, v.db, v.d), strict=True))

    high = 0.97 * peak_of(flows, [0, 0, 0, 0], square_wave(np.pi / 3.37, 200))
    assert high > 1
    check_breaks(problem_of(rates, "y dy b db", high))


@pytest.mark.slow
def test_a_pot_fills_in_a_band_of_load_where_it_has_no_steady_state_nearby():
    def rates(v):
        carried, spill = 0.3 + np.exp(-(((v.u + 0.55) / 0.1) ** 2)), 3 * over(v.level - 300)
        return {"u": v.d - v.u, "level": carried - np.minimum(v.level, 1) - spill, "y": spill - v.y}

    check_breaks(problem_of(rates, "u level y", 0.29), 0.31)


@pytest.mark.parametrize("power", [2, 3, 1.5])
def test_a_power_of_a_gap_is_a_pole(power):
    problem = problem_of(lambda v: {"x": v.d - v.x}, "x", 9, y=lambda v: 1e-3 * (1.25 - v.x) ** -power)
    point = (compiled := CompiledProblem(problem)).operating_point({}, compiled.uncertainty.nominal())
    progress = compiled.loop.kinks.progress(point.state, point.disturbances, point.parameters)[0]
    assert progress(np.ones(1), point.disturbances, point.parameters)[0] == pytest.approx(0.8)


@pytest.mark.study
def test_a_latch_is_searched_from_although_two_holds_never_fall_in_step():
    def rates(v):
        modes = mode(v, "a", np.pi / 3, 0.1, v.d) | mode(v, "b", np.pi / 8, 0.1, v.on * v.d)
        return modes | {"on": latch(v.on, v.a / 6), "c": (v.d + 0.1 * v.e - v.c) / 4}

    # At resonance a square wave swings each mode by 4 / π / 0.2 = 6.37.
    held = {"d": rdc.Bounded(-1, 1, hold=1.0), "e": rdc.Bounded(-1, 1, hold=0.6931)}
    check_breaks(problem_of(rates, "a da b db on c", 6.2, held, lambda v: 3 * (1 - v.on) * v.c + v.b))


@pytest.mark.study
def test_in_a_finite_run_a_slow_wave_is_flushed_into_a_resonance():
    def rates(v):
        return {"tank": (v.d - v.tank) / 2, **mode(v, "y", 5, 0.1, v.outlet)}

    # Made at 0.625, the wave passes the tank with 4 / π / 1.6, and the mode then gains fivefold on that.
    flow, delays = rdc.Bounded(0.25, 2, nominal=1.5), {"outlet": rdc.Delay("tank", lambda v: 12 / v.flow)}
    check_breaks(problem_of(rates, "tank y dy", 3.4, {"d": SWING, "flow": flow}, delays=delays, duration=60))
