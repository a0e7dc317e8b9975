"""A plant with a period is judged on its values at the samples, from the first to the last."""

import control
import numpy as np
import pytest

import robustdc as rdc

WASHOUT = control.ss(0.6, 0.4, -1.5, 1.2, 2.0, inputs="d", outputs="y")


def test_a_plant_in_discrete_time_shows_its_feedthrough_at_the_samples():
    problem = rdc.Problem(
        rdc.Plant.from_control(WASHOUT), disturbances={"d": rdc.Steps([0, 1], every=[2, 12])}, cost=lambda s: 1.0
    )
    run, steps = rdc.simulate(problem), control.step_response(WASHOUT, np.arange(6) * 2.0).outputs
    assert np.interp(3 + 2 * np.arange(6), run.times, run["y"]) == pytest.approx(steps)


@pytest.mark.parametrize("hold", [2.0, None])
def test_the_worst_case_of_that_plant_is_the_sum_of_its_pulse_response(hold):
    problem = rdc.Problem(
        rdc.Plant.from_control(WASHOUT),
        disturbances={"d": rdc.Bounded(-1, 1, hold=hold)},
        limits={"y": (None, 2.6)},
        cost=lambda s: 1.0,
    )
    result = rdc.verify(problem)
    assert result.status == "violated"
    assert result.signals["y"].worst_found[1] == pytest.approx(1.2 + 1.5, rel=1e-3)


def test_a_model_for_a_controller_keeps_the_plants_own_states():
    plant = rdc.Plant(
        lambda v: {"x": 0.5 * v.x + v.u},
        {"x": 0.0},
        {"u": 0.0, "d": 0.0},
        outputs={"y": lambda v: v.x + 2 * v.d},
        period=1.0,
    )
    model = rdc.linearised_model(plant, ["u"], ["y"], measured=["d"], period=1.0)
    assert np.shape(model.A) == (1, 1)


def highest(plant, name="y", **more):
    result = rdc.verify(rdc.Problem(plant, limits={name: (None, 999)}, cost=lambda s: 1.0, **more))
    return result.signals[name].worst_found[1]


def halving(**more):
    return rdc.Plant(lambda v: {"x": 0.5 * v.x + 0.5 * v.d}, {"x": 0.0}, period=2, **more)


def test_a_continuous_controller_is_seen_as_the_plant_gets_it():
    law = rdc.PI("x", "d", setpoint="r", gain=1.5, reset=None)
    assert highest(halving(), "d", controllers=[law], disturbances={"r": rdc.Steps([0, 2], every=8)}) == pytest.approx(
        3
    )


def test_a_feedthrough_that_is_nominally_zero():
    given = {"disturbances": {"d": rdc.Bounded(-1, 1, hold=2)}, "uncertain": {"b": rdc.Interval(-0.6, 0, nominal=0)}}
    assert highest(halving(outputs={"y": lambda v: v.x + v.b * v.d}), **given) == pytest.approx(1.6, rel=1e-4)


def test_the_last_sample_of_a_batch():
    system = control.ss(0.9, 1, 1, 0.05, 0.5, inputs=["d"], states=["x"], outputs=["y"])
    given = {"initial": {"x": 0}, "duration": 3, "disturbances": {"d": rdc.Bounded(0, 1, hold=0.5)}}
    steps = control.step_response(system, np.arange(7) * 0.5).outputs
    assert highest(rdc.Plant.from_control(system), **given) == pytest.approx(steps[-1])


def test_the_first_sample_of_a_start_that_is_partly_at_rest():
    plant = rdc.Plant(lambda v: {"y": 0.3 * v.y + v.d, "z": 0.5 * v.z + v.y}, {"y": 0.0, "z": 0.0}, period=1)
    assert highest(plant, initial={"y": 6.0}, disturbances={"d": rdc.Steps([0, 1], every=4)}) == pytest.approx(6)


def test_a_simulator_is_read_at_both_ends_of_its_period():
    def advance(v, duration):
        return {"x": v.d + (v.x - v.d) * np.exp(-duration)}

    outputs = {"gap": lambda v: v.d - v.x, "flow": lambda v: v.d * v.x}
    plant, pulse = (
        rdc.Plant.from_simulator(advance, {"x": 0.0}, outputs=outputs, period=1),
        rdc.Steps([0, 3, 0], every=[2, 1, 4]),
    )
    assert highest(plant, "gap", disturbances={"d": pulse}) == pytest.approx(3)
    assert highest(plant, "flow", disturbances={"d": pulse}) == pytest.approx(9 * (1 - np.exp(-1)))


@pytest.mark.parametrize(("period", "noted"), [(3, True), (4, False)])
def test_a_controller_that_samples_between_the_plants_samples_gets_a_note(period, noted):
    law = rdc.PI("x", "d", setpoint=1.0, gain=0.2, reset=9.0, period=period)
    notes = rdc.verify(rdc.Problem(halving(), controllers=[law], cost=lambda s: 1.0)).notes
    assert any("no multiple of the plant's" in note for note in notes) == noted


def test_a_feedthrough_behind_a_wide_dead_band():
    plant, swing = halving(outputs={"y": lambda v: np.maximum(v.d - 40, 0) - v.x}), rdc.Bounded(-50, 50, hold=2)
    assert highest(plant, disturbances={"d": swing}) == pytest.approx(60, rel=1e-4)


def test_a_count_of_nuclei_that_rests_at_zero_is_no_runaway():
    """No rise passes 2, nor two running a product of 1, so the count stays below 1e15 / (1 - 0.9)."""

    def step(v):
        return {"a": v.d, "b": v.a, "n": 0.9 * v.n + 1e15 * np.maximum(v.d - v.a, 0) * np.maximum(v.a - v.b, 0)}

    plant, feed = rdc.Plant(step, dict.fromkeys("abn", 0.0), period=1.0), {"d": rdc.Bounded(-1, 1)}
    assert rdc.verify(rdc.Problem(plant, disturbances=feed, limits={"n": (None, 1.1e16)}, cost=lambda s: 0.0)).verified
