import math

import numpy as np
import pytest
from problems import lag

import robustdc as rdc


def integrator(gain, time=1.0, **changes):
    """x' = d - gain x(t - time) is stable for gain x time below pi / 2 (Hayes, 1950)."""
    plant = rdc.Plant(lambda v: {"x": v.d + v.u}, {"x": 0.0}, {"u": 0.0}, delays={"late": rdc.Delay("x", time)})
    law = rdc.PI("late", "u", setpoint=0, gain=gain, reset=None)
    return lag(plant=plant, controllers=[law], decisions={}, limits={"x": (-9, 9)}, cost=lambda s: s.x.max, **changes)


def test_a_step_follows_the_method_of_steps():
    run = rdc.simulate(integrator(0.8), times=[0, 12], disturbances={"d": 1})
    exact = sum((-0.8) ** k * np.maximum(run.times - k, 0) ** (k + 1) / math.factorial(k + 1) for k in range(13))
    assert run["x"] == pytest.approx(exact, abs=3e-3)  # the approximation rounds the corner at t = 1
    assert run["x"].max() == pytest.approx(exact.max(), rel=1e-3)


def test_the_loop_turns_unstable_where_the_true_delay_makes_it():
    rdc.simulate(integrator(0.9999 * math.pi / 2), times=[0, 1])
    with pytest.raises(rdc.OperatingError, match="unstable"):
        rdc.simulate(integrator(1.0001 * math.pi / 2), times=[0, 1])


def test_an_uncertain_delay_is_searched_and_the_approximation_is_stated():
    result = rdc.verify(integrator(0.3, "wait", uncertain={"wait": rdc.Interval(0.5, 2)}))
    assert result.verified and result.limits[1].parameters == {"wait": 2}
    assert any("order 5, good to 1 % for periods above 1.3 times" in note for note in result.notes)


@pytest.mark.parametrize(("order", "gain", "status"), [(5, 0.3, "stopped"), (5, 0.7, "stopped"), (14, 0.7, "violated")])
def test_too_coarse_a_delay_gives_no_verified_design(order, gain, status):
    # The resonance, of gain 1.84, lies at 14 / time. Five states damp the feedback there, which a true delay does not.
    def motion(v):
        return {"x": v.w, "w": 200 * (v.d - v.x) - 8 * v.w + 200 * gain * v.late}

    plant = rdc.Plant(motion, {"x": 0.0, "w": 0.0}, delays={"late": rdc.Delay("x", 1, order=order)})
    result = rdc.verify(lag(plant=plant, limits={"x": (-50, 50)}))
    assert result.status == status
    assert any("order of a Delay is too low" in note for note in result.notes) == (status == "stopped")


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
