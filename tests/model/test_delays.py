import math

import numpy as np
import pytest
from limited_plants import SWING, check_breaks, mode, problem_of
from problems import lag
from scipy import signal

import robustdc as rdc
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.operating import OperatingPoint


def integrator(gain, time=1.0, **changes):
    """x' = d - gain x(t - time) is stable for gain x time below pi / 2 (Hayes, 1950)."""
    plant = rdc.Plant(lambda v: {"x": v.d + v.u}, {"x": 0.0}, {"u": 0.0}, delays={"late": rdc.Delay("x", time)})
    law = rdc.PI("late", "u", setpoint=0, gain=gain, reset=None)
    return lag(plant=plant, controllers=[law], decisions={}, limits={"x": (-9, 9)}, cost=lambda s: s.x.max, **changes)


def test_a_step_follows_the_method_of_steps():
    run = rdc.simulate(integrator(0.8), times=[0, 12], disturbances={"d": 1})
    exact = sum((-0.8) ** k * np.maximum(run.times - k, 0) ** (k + 1) / math.factorial(k + 1) for k in range(13))
    assert run["x"] == pytest.approx(exact, abs=2e-4)
    assert run["late"] == pytest.approx(np.interp(run.times - 1, run.times, exact), abs=2e-4)


def test_a_jump_comes_through_whole_and_a_varying_delay_acts_as_plug_flow():
    # The pipe holds 1 and the flow doubles at t = 0.5, so what enters at t = 0 leaves at t = 0.75.
    plant = rdc.Plant(lambda v: {"x": v.late - v.x}, {"x": 0.0}, delays={"late": rdc.Delay("d", lambda v: 1 / v.flow)})
    problem = lag(plant=plant, disturbances={"d": rdc.Bounded(-1, 1), "flow": rdc.Bounded(1, 2, nominal=1)})
    run = rdc.simulate(problem, times=[0, 0.5, 0.5, 3], disturbances={"d": 1, "flow": [1, 1, 2, 2]})
    assert run["x"] == pytest.approx(1 - np.exp(-np.maximum(run.times - 0.75, 0)), abs=1e-5)
    assert (run["late"].min(), run["late"].max()) == pytest.approx((0, 1), abs=1e-9)


@pytest.mark.study
def test_a_pipe_that_is_filled_slowly_and_flushed_drives_a_mode_harder_than_any_held_flow():
    speed, damping, lag_time = 14.0, 0.08, 0.7
    held = signal.impulse(([speed**2], np.polymul([lag_time, 1], [1, 2 * damping * speed, speed**2])), N=20_000)
    swing = np.trapezoid(np.abs(np.gradient(held[1], held[0])), held[0]) / speed  # of the velocity, at any one flow

    def rates(v):
        return {"x": (v.d - v.x) / lag_time, **mode(v, "a", speed, damping, v.late)}

    loads = {"d": SWING, "flow": rdc.Bounded(0.25, 1.5, nominal=0.8)}
    pipe = {"late": rdc.Delay("x", lambda v: 1.5 / v.flow)}
    check_breaks(problem_of(rates, "x a da", 3 * swing, loads, lambda v: v.da, delays=pipe))


def test_the_loop_turns_unstable_where_the_true_delay_makes_it():
    rdc.simulate(integrator(0.9999 * math.pi / 2), times=[0, 1])
    with pytest.raises(rdc.OperatingError, match="unstable"):
        rdc.simulate(integrator(1.0001 * math.pi / 2), times=[0, 1])


def test_an_uncertain_delay_is_searched_and_the_approximation_is_stated():
    result = rdc.verify(integrator(0.3, "wait", uncertain={"wait": rdc.Interval(0.5, 2)}))
    assert result.verified and result.limits[1].parameters == {"wait": 2}
    assert any("order 5, good to 1 % for periods above 1.3 times" in note for note in result.notes)


def echo(gain, **changes):
    """The resonance, of gain 1.84, lies at 14 / time. Five states damp the feedback there, and a true delay not."""

    def motion(v):
        return {"x": v.w, "w": 200 * (v.d - v.x) - 8 * v.w + 200 * gain * v.late}

    plant = rdc.Plant(motion, {"x": 0.0, "w": 0.0}, delays={"late": rdc.Delay("x", 1)})
    return lag(plant=plant, limits={"x": (None, 50)}, **changes)


def test_an_instability_that_pade_hides_is_a_violation_that_replays():
    result = rdc.verify(problem := echo(0.7))
    assert result.status == "violated" and "unstable" in result.violations[0].message
    assert rdc.simulate(problem, result, result.violations[0].witness)["x"].max() > 50


def test_the_worst_case_is_that_of_the_true_delay():
    s = 2j * np.pi * np.fft.rfftfreq(2**17, 1e-3)
    pulse = np.fft.irfft(200 / (s**2 + 8 * s + 200 - 60 * np.exp(-s)))
    result = rdc.verify(echo(0.3))
    assert result.verified and result.signals["x"].worst_found[1] == pytest.approx(np.abs(pulse).sum(), rel=1e-3)


@pytest.mark.slow
def test_pades_overshoot_is_no_violation():
    plant = rdc.Plant(lambda v: {"x": 4 * (v.late - v.x)}, {"x": 0.0}, delays={"late": rdc.Delay("d", 5)})
    result = rdc.verify(lag(plant=plant, limits={"x": (None, 1.001)}))
    assert result.verified and result.signals["x"].worst_found[1] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(("gain", "status"), [(0.9, "verified"), (1.1, "violated")])
@pytest.mark.slow
def test_a_sampled_loop_turns_unstable_where_the_true_delay_makes_it(gain, status):
    # With the delay one period long, x[k + 1] = x[k] - gain x[k - 1], which is stable for gains below one.
    problem = integrator(gain)
    law = rdc.PI("late", "u", setpoint=0, gain=gain, reset=None, period=1)
    assert rdc.verify(problem.replace(controllers=[law], limits={"x": (None, 500)})).status == status


def test_the_count_of_unstable_roots_is_hayes():
    # A further pair of roots crosses at each gain of pi / 2 + 2 k pi.
    for pairs, gain in enumerate([1.5, 1.6, 7.9, 14.2]):
        point = OperatingPoint(ClosedLoop(integrator(gain)), np.empty(0), unstable=True)
        assert (f"has {2 * pairs} roots" in point.instability) if pairs else not point.instability


@pytest.mark.study
def test_the_wood_berry_column_designs_to_a_tuning_that_is_truly_stable():
    # Wood and Berry, Chemical Engineering Science 28 (1973) 1707: gain, time constant and dead time of each path.
    paths = {
        ("top", "R"): (12.8, 16.7, 1),
        ("top", "S"): (-18.9, 21, 3),
        ("top", "F"): (3.8, 14.9, 8.1),
        ("bottom", "R"): (6.6, 10.9, 7),
        ("bottom", "S"): (-19.4, 14.4, 3),
        ("bottom", "F"): (4.9, 13.2, 3.4),
    }

    def rates(v):
        pushes = {(y, u): k * v[f"{u}{late}"] * (v.g if u == "R" else 1) for (y, u), (k, _, late) in paths.items()}
        return {y + u: (x - v[y + u]) / paths[y, u][1] for (y, u), x in pushes.items()} | {"F": (v.d - v.F) / v.size}

    plant = rdc.Plant(
        rates,
        dict.fromkeys([*map("".join, paths), "F"], 0.0),
        {"R": 0, "S": 0},
        outputs={y: lambda v, y=y: sum(v[y + u] for u in "RSF") for y in ("top", "bottom")},
        delays={f"{u}{late}": rdc.Delay(u, late) for (_, u), (_, _, late) in paths.items()},
    )
    ranges = {"size": (0.5, 60), "K1": (0.02, 2), "T1": (1, 60), "K2": (-0.5, -0.005), "T2": (1, 60)}
    problem = lag(
        plant=plant,
        controllers=[
            rdc.PI("top", "R", setpoint=0, gain="K1", reset="T1"),
            rdc.PI("bottom", "S", setpoint=0, gain="K2", reset="T2"),
        ],
        disturbances={"d": rdc.Bounded(-0.34, 0.34)},
        uncertain={"g": rdc.Interval(0.9, 1.1)},
        decisions={name: rdc.Real(*ends) for name, ends in ranges.items()},
        limits={"top": (-0.1, 0.1), "bottom": (-0.3, 0.3)},
    )
    result, s = rdc.design(problem), 1j * np.geomspace(1e-5, 1e3, 400_000)
    at = result.decisions
    assert result.verified
    for g in (0.9, 1.1):
        control = {"R": g * at["K1"] * (1 + 1 / (at["T1"] * s)), "S": at["K2"] * (1 + 1 / (at["T2"] * s))}
        L = {(y, u): k * np.exp(-late * s) / (T * s + 1) * control.get(u, 0) for (y, u), (k, T, late) in paths.items()}
        characteristic = (1 + L["top", "R"]) * (1 + L["bottom", "S"]) - L["top", "S"] * L["bottom", "R"]
        phase = np.unwrap(np.angle(characteristic))
        assert phase[-1] - phase[0] == pytest.approx(
            np.pi, abs=0.1
        )  # Nyquist, with two integrators and no unstable root


@pytest.mark.parametrize("samples", [1, 3])
def test_a_plant_with_a_period_is_delayed_exactly(samples):
    delays = {"late": rdc.Delay("d", 0.1 * samples)}
    plant = rdc.Plant(lambda v: {"x": 0.5 * v.x + v.late}, {"x": 0.0}, delays=delays, period=0.1)
    run = rdc.simulate(lag(plant=plant), times=[0, 0.95], disturbances={"d": 1})
    assert run["x"][-1] == pytest.approx(2 * (1 - 0.5 ** (10 - samples)), rel=1e-12)


def test_delays_of_outputs_and_elements_start_from_their_signals():
    plant = rdc.Plant(
        lambda v: {"x": v.d + np.array([300.0, 2.0]) - v.x},
        {"x": [300.0, 2.0]},
        outputs={"y": lambda v: np.sqrt(v.first)},
        delays={"second": rdc.Delay("y", lambda v: v.size / 9, order=1), "first": rdc.Delay("x[0]", 2)},
    )
    assert rdc.simulate(lag(plant=plant), times=[0, 1])["second"] == pytest.approx(math.sqrt(300))


def delayed(delay, name="late", period=None, **changes):
    return lag(plant=rdc.Plant(lambda v: {"x": v.d - v.x}, {"x": 0}, delays={name: delay}, period=period), **changes)


CASES = {
    "above zero": lambda: rdc.Delay("x", 0),
    "the limit is 20": lambda: rdc.Delay("x", 1, order=21),
    "must be a Delay": lambda: delayed(0.5),
    'In the delay "late": "X".*Did you mean "x"': lambda: delayed(rdc.Delay("X", 1)),
    "name of another variable": lambda: delayed(rdc.Delay("x", 1), name="x"),
    "whole multiple": lambda: delayed(rdc.Delay("x", 0.25), period=0.1),
    "the limit is 200": lambda: delayed(rdc.Delay("x", 50), period=0.1),
    "whole range must lie above zero": lambda: delayed(rdc.Delay("x", "t"), uncertain={"t": rdc.Interval(0, 1)}),
}


@pytest.mark.parametrize("message", CASES)
def test_a_bad_delay_is_refused(message):
    with pytest.raises(rdc.InputError, match=message):
        CASES[message]()


def test_a_dead_time_too_short_to_matter_still_gets_a_verdict():
    result = rdc.verify(integrator(0.8, time=1e-3))
    assert result.verified and result.signals["x"].worst_found[1] == pytest.approx(1 / 0.8, rel=1e-3)
