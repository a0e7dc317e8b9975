"""Identified models as plants: what their parameters cover, and whether their designs hold on the true plant."""

import dataclasses
from pathlib import Path

import control
import logged_plants
import numpy as np
import pytest
from matplotlib import pyplot
from scipy.signal import lfilter

import robustdc as rdc
from robustdc.identification import Identification, fit_fir, fit_state_space, identify, prbs

FORMATS = Path(__file__).parents[1] / "formats"


def response(plant, moves, parameters=()):
    """Step a plant's own functions from its first guesses, with `moves` added to its inputs."""
    v, rows = {**plant.constants, **dict(parameters), **plant.states}, []
    for move in moves:
        v |= {name: x + change for (name, x), change in zip(plant.inputs.items(), np.atleast_1d(move), strict=True)}
        rows.append(list(plant.outputs(v).values()))
        v |= plant.dynamics(v)
    return np.array(rows)


@pytest.fixture(scope="module")
def model():
    """Two experiments, with gains that differ by a fifth."""
    truths = [logged_plants.Truth(logged_plants.held(k, [6], 2), logged_plants.held(1.2, [6], 0)) for k in (0.8, 1.0)]
    logs = [truth.log(np.random.default_rng(seed), 200) for seed, truth in enumerate(truths)]
    return identify(logs, inputs=["valve", "load"], outputs="y", order=1)


@pytest.fixture(scope="module")
def level():
    """A level, logged every 2 minutes, that falls by 0.01 a minute for each unit of valve above 48, after a lag."""
    rng = np.random.default_rng(1)
    valve = 50 + 5 * prbs(255, clock=3)[:300, 0]
    rate = lfilter([0, 0, 0.4], [1, -0.6], -0.01 * (valve - 48))
    log = {"valve": valve, "level": 9 + 2 * rate.cumsum() + rng.normal(0, 0.01, len(valve))}
    return identify(log, inputs="valve", outputs="level", integrating="level", sample_time=2.0)


@pytest.mark.parametrize("delays", [(3, 1), (0, 2)])
def test_the_nominal_plant_is_the_nominal_model_in_logged_units(model, delays):
    model = dataclasses.replace(model, families=(dataclasses.replace(model.families[0], delays=delays),))
    plant, moves = rdc.Plant.from_identified(model), np.random.default_rng(0).normal(size=(30, 2))
    rests = 70 + np.array([0.8, 1.0]) * (plant.inputs["valve"] - 50) + 1.2 * (plant.inputs["load"] - 20)
    deviations = response(plant, moves) - control.forced_response(model.to_control(), U=moves.T).outputs.T
    assert np.ptp(deviations) < 1e-10
    assert np.abs(deviations[0, 0] - rests).max() < plant.uncertain["y.offset"].high < 0.4


def test_the_intervals_reach_every_model_of_the_confidence_region(model):
    plant, (family,), rng = rdc.Plant.from_identified(model), model.families, np.random.default_rng(0)
    ranges, moves = {k: x for k, x in plant.uncertain.items() if "error" in k}, rng.normal(size=(40, 2))
    nominal = response(plant, moves)[:, 0]
    effects = np.column_stack([response(plant, moves, {name: 1.0})[:, 0] - nominal for name in ranges])
    filtered = family.basis.doubled().filter(moves.T)
    for member in family.members.repeat(200, axis=0):
        ball = rng.normal(size=len(family.axes))
        change = np.pad(member - family.nominal, ((0, 0), (0, 1))) + np.tensordot(
            ball / np.hypot.reduce(ball), family.axes, 1
        )
        wanted = sum(
            np.append(np.zeros(d), w @ x)[:40] for d, w, x in zip(family.delays, change, filtered, strict=True)
        )
        values = np.linalg.lstsq(effects, wanted)[0]
        assert effects @ values == pytest.approx(wanted, abs=1e-9)
        assert all(x.low <= value <= x.high for x, value in zip(ranges.values(), values, strict=True))


def test_a_problem_takes_the_uncertainty_over_and_gives_it_up_with_the_plant(model):
    plant = rdc.Plant.from_identified(model, at={"valve": 40})
    problem = logged_plants.tuning_problem(plant)
    assert (
        list(problem.uncertain) == [*(f"y.error{n}" for n in (1, 2, 3, 4)), "y.offset"] and plant.inputs["valve"] == 40
    )
    own = problem.replace(uncertain={"y.offset": rdc.Interval(-3, 3)})
    assert own.uncertain["y.offset"].high == 3 and len(own.uncertain) == 5
    assert not problem.replace(plant=dataclasses.replace(plant, uncertain={})).uncertain


@pytest.mark.parametrize("given", [{"uncertain": {"k": (1, 2)}}, {"notes": "One sentence."}])
def test_a_plants_own_uncertainty_and_notes_are_checked(given):
    with pytest.raises(rdc.InputError, match="must be a"):
        rdc.Plant(lambda v: {"x": -v.k * v.x}, {"x": 0.0}, **given)


def test_stored_models_of_format_1(model, tmp_path):
    model.save(tmp_path / "model.json")
    assert rdc.Plant.from_identified(tmp_path / "model.json").uncertain == rdc.Plant.from_identified(model).uncertain
    old = Identification.load(FORMATS / "model-1.json")
    steps = response(rdc.Plant.from_identified(old), np.ones((old.lags, len(old.inputs))))[-1]
    gains = [sum(x[1] for x in row.values()) for row in old.gains.values()]
    assert steps - old.offsets == pytest.approx(gains, rel=1e-3)


@pytest.mark.parametrize("fit", [lambda u, y: fit_fir(u, y, 8), lambda u, y: fit_state_space(u, y, order=1)])
def test_fits_to_arrays(fit):
    u = prbs(127)[:, 0]
    found = fit(u, lfilter([0, 0.6], [1, -0.4], u) + np.random.default_rng(0).normal(0, 0.02, len(u)))
    plant = rdc.Plant.from_identified(found)
    assert response(plant, u[:30]) == pytest.approx(found.simulate(u[:30]))
    nominal = response(plant, np.ones(30))[-1, 0]
    width = sum(abs(response(plant, np.ones(30), {k: x.high})[-1, 0] - nominal) for k, x in plant.uncertain.items())
    assert abs(nominal - 1) < width < 0.1


def test_what_is_no_model_or_too_large_is_refused():
    with pytest.raises(rdc.InputError, match="not dict"):
        rdc.Plant.from_identified({})
    with pytest.raises(rdc.InputError, match="the limit is 60"):
        rdc.Plant.from_identified(fit_fir(*np.random.default_rng(0).normal(size=(2, 400)), 80))


def test_an_integrating_output(level):
    low, gain, high = level.gains["level"]["valve"]
    assert low < -0.01 < high and high - low < 2e-4 and level.held_out_fit["level"] > 95
    assert -level.offsets[0] / gain == pytest.approx(48, abs=0.02) and level.worst_case() == {"level": np.inf}
    plant = rdc.Plant.from_identified(Identification.from_dict(level.to_dict()))
    ramp = 2 * lfilter([0, 0, 0.4], [1, -0.6], np.full(30, -0.01)).cumsum()
    assert (response(plant, np.ones(30)) - response(plant, np.zeros(30)))[:, 0] == pytest.approx(ramp, abs=5e-3)
    assert control.step_response(level.to_control(), 58).outputs == pytest.approx(ramp, abs=5e-3)
    with pytest.raises(rdc.InputError, match="integrating"):
        level.vertices()


@pytest.mark.slow
def test_a_level_loop_is_judged_as_on_the_true_plant(level):
    problem = rdc.Problem(
        rdc.Plant.from_identified(level),
        controllers=[rdc.PI("level", "valve", setpoint="wanted", gain="gain", reset=None, bias=48, period=2.0)],
        disturbances={"wanted": rdc.Bounded(4.9, 5.1)},
        decisions={"gain": rdc.Real(-100, -1)},
        cost=lambda s: s.level.max - 5,
    )
    closed = np.convolve([1, -1], [1, -0.6]) + np.array([0, 0, 0.008 * 10])
    true = 0.1 * np.abs(lfilter([0, 0, 0.008 * 10], closed, np.eye(1, 500)[0])).sum()
    assert true <= rdc.verify(problem, {"gain": -10}).cost <= 1.15 * true


def test_views_keep_names_as_text(model):
    name = "<b>$x_$"
    named = Identification.from_dict(
        model.to_dict() | {"inputs": [name, "load"], "amplitudes": {name: 1, "load": 1}, "operating_point": {}}
    )
    assert tuple(named.to_frame().loc["y", name][["lowest", "gain", "highest"]]) == model.gains["y"]["valve"]
    assert "&lt;b&gt;$x_$" in named._repr_html_() and name not in named._repr_html_()
    drawing = named.plot()
    drawing.canvas.draw()  # as mathtext, the name would be refused here
    pyplot.close(drawing)
    assert name in drawing.subfigs[0].get_suptitle()
    assert drawing.axes[1].lines[0].get_ydata()[-1] == pytest.approx(1.2, rel=0.05)
    with pytest.raises(rdc.InputError, match="no output 'load'"):
        named.plot("load")


@pytest.mark.slow
def test_a_tuning_against_a_load_holds_on_the_true_plant():
    result, output, valve = logged_plants.trial(2, load=True)
    assert result.verified and 0.85 * result.cost < output <= result.cost and valve <= logged_plants.VALVE_ROOM


@pytest.mark.study
def test_tunings_from_logs_hold_on_95_of_100_plants():
    shares = []
    for seed in range(6000, 6100):
        result, output, valve = logged_plants.trial(seed, load=False)
        share = max(output / logged_plants.OUTPUT_ROOM, valve / logged_plants.VALVE_ROOM)
        shares.append(share if result.verified else np.inf)
        print(f"seed {seed}: {result.status}, and the true plant uses {share:.4f} of its room")
    held = sum(share <= 1 for share in shares)
    print(f"{held} of 100 hold, and the median uses {np.median(shares):.4f} of its room")
    assert held >= 95 and np.median(shares) > 0.9  # a timid tuning would hold too
