"""Other constants, moving set points and sweeps, against closed forms."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from problems import lag, level

import robustdc as rdc


def geared(**changes):
    """|x| peaks at gear / size."""
    plant = rdc.Plant(lambda v: {"x": (v.gear * v.d / v.size - v.x) / 2}, {"x": 0.0}, constants={"gear": 1.0})
    return lag(**{"plant": plant, "limits": {"x": (None, 0.25)}} | changes)


def test_a_constant_can_be_changed_at_a_fixed_design():
    assert rdc.verify(geared(), {"size": 5}).verified
    result = rdc.verify(geared(), {"size": 5}, constants={"gear": 2})
    assert result.status == "violated" and result.constants == {"gear": 2} and "This is for gear = 2" in str(result)
    assert rdc.simulate(geared(), result, result.violations[0].witness)["x"][-1] == pytest.approx(0.4, rel=2e-3)
    analysed = rdc.analyze(geared(), {"size": 5, "gear": 3})
    assert analysed.signals["x"].envelope[1] == pytest.approx(0.6, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "value", "peak"), [("d.high", 3, 1.2), ("d.width", 6, 1.2), ("gear", 0.5, 0.1), ("gear.high", 4, 0.8)]
)
def test_a_range_or_an_uncertain_parameter_can_be_changed_at_a_fixed_design(name, value, peak):
    problem = geared(uncertain={"gear": rdc.Interval(1, 2)}, limits={"x": (None, 1.1)})
    result = rdc.verify(problem, {"size": 5, name: value})
    assert result.verified == (peak < 1.1) and result.constants == {name: value}
    assert rdc.simulate(problem, result, result.signals["x"].witnesses[1])["x"][-1] == pytest.approx(peak, rel=2e-3)


def test_a_limit_named_without_its_end_is_offered_its_ends():
    with pytest.raises(rdc.InputError, match=r'Did you mean "x.low" or "x.high"'):
        rdc.sweep(geared(), "x", [1, 2])


@pytest.mark.parametrize("keyword", ["constants", "parameters"])
def test_a_run_takes_a_constant(keyword):
    run = rdc.simulate(geared(), {"size": 2}, times=[0, 5], disturbances={"d": 1}, **{keyword: {"gear": 3}})
    assert run["x"] == pytest.approx(1.5 * (1 - np.exp(-run.times / 2)), abs=1e-6)


def test_a_constant_can_step_within_a_run():
    problem = geared(disturbances={"d": rdc.Bounded(0, 2)})
    run = rdc.simulate(problem, {"size": 1}, times=[0, 5], disturbances={"gear": 3})
    assert run["x"] == pytest.approx(3 - 2 * np.exp(-run.times / 2), abs=1e-6)


@pytest.mark.parametrize(("setpoint", "name"), [("sp", "sp"), ("sp", "h"), (3.0, "h")])
def test_a_set_point_steps(setpoint, name):
    """The closed loop is (2 s + 1) / (s + 1)^2."""
    problem = level().replace(controllers=[rdc.PI("h", "outflow", setpoint=setpoint, gain=-2.0, reset=2.0)])
    run = rdc.simulate(problem, {"sp": 3}, times=[0, 6], setpoints={name: 4})
    assert run["h"] == pytest.approx(4 - (1 - run.times) * np.exp(-run.times), abs=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rdc.verify(geared(), constants={"geer": 1}), 'Did you mean "gear"'),
        (lambda: rdc.verify(geared(), constants={"gear": [1, 2]}), "shape"),
        (lambda: rdc.verify(geared(), constants={"gear": np.nan}), "gear"),
        (lambda: rdc.simulate(level(), times=[0, 1], setpoints={"inflow": 1}), "No controller has a set point"),
        (lambda: rdc.simulate(level(), setpoints={"h": 1}), "needs times"),
        (lambda: rdc.sweep(geared(), "x.hihg", [1]), 'Did you mean "x.high"'),
        (lambda: rdc.sweep(geared(), "gear", []), "from 1 to"),
        (lambda: rdc.sweep(geared(), "gear", 3), "must be a list"),
        (lambda: rdc.sweep(geared(), lambda problem, value: None, [1]), "must return a Problem"),
        (lambda: rdc.sweep(geared(), "size.low", [1, 99]), "99"),
    ],
)
def test_a_wrong_question_is_refused(call, message):
    with pytest.raises(rdc.InputError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vary", "values", "costs"),
    [
        ("gear", [1, 2], [4, 8]),
        ("d.high", [1, 3], [4, 12]),
        ("size", [5, 6], [5, 6]),
        (lambda problem, x: problem.replace(limits={"x": (None, x)}), np.array([0.5, 0.1]), [2, 10]),
    ],
)
def test_a_sweep_follows_the_closed_form(vary, values, costs):
    sweep = rdc.sweep(geared(), vary, values)
    assert all(result.verified for result in sweep)
    assert [result.cost for result in sweep] == pytest.approx(costs, rel=3e-3)


@pytest.mark.slow
def test_a_sweep_starts_warm_goes_on_after_a_failure_and_is_stored(tmp_path):
    with ThreadPoolExecutor(1) as executor:
        sweep = rdc.sweep(geared(units={"x": "K"}), "x.high", [0.25, 0.01, 0.2], executor=executor)
    assert [result.status for result in sweep] == ["verified", "infeasible", "verified"]
    assert sweep[2].history[0].decisions["size"] < 6  # the start value is 9
    assert "x.high = 0.2 K: verified" in str(sweep)
    sweep.save(path := tmp_path / "sweep.json")
    assert rdc.Sweep.load(path).to_dict() == json.loads(path.read_text("utf-8"))
    with pytest.raises(rdc.InputError, match=r"Sweep\.load"):
        rdc.Comparison.load(path)


def test_an_interrupted_sweep_keeps_its_designs():
    def interrupt(step):
        if step.stage.startswith("gear = 2"):
            raise KeyboardInterrupt

    sweep = rdc.sweep(geared(), "gear", [1, 2, 3], progress=interrupt)
    assert sweep.values == [1, 2] and [result.status for result in sweep] == ["verified", "stopped"]


def test_a_run_with_the_wrong_sign_of_gain_names_the_loop():
    with pytest.raises(rdc.OperatingError, match=r"unstable.*The sign of the gain"):
        rdc.simulate(level(gain=2.0), times=[0, 1])


def test_a_verified_design_says_which_controller_outputs_nothing_bounds():
    result = rdc.verify(level())
    assert result.free_outputs == ["outflow"] and "This allows outflow any value" in result._repr_html_()
    for bounded in (level(clip=(0, 9)), level().replace(limits={"outflow": (0, 9)})):
        assert not rdc.verify(bounded).free_outputs


def test_a_unit_in_the_wrong_case_gets_a_note():
    notes = rdc.analyze(level().replace(units={"H": "m", "sp": "m", "capital": "$"})).notes
    assert [x for x in notes if "unit" in x] == ['A unit is given for "H", which is not a variable. Did you mean "h"?']


@pytest.mark.parametrize("where", [{"at": {"weir": 10}}, {"parameters": {"sill": 10}}])
def test_a_run_follows_the_steady_state_to_values_at_which_the_first_guesses_fail(where):
    plant = rdc.Plant(lambda v: {"h": 1 + 0.1 * v.d - np.sqrt(v.h - v.weir - v.sill)}, {"h": 2.0})
    fields = {"decisions": {"weir": rdc.Real(0, 20, start=0)}, "uncertain": {"sill": rdc.Interval(-10, 10)}}
    problem = lag(plant=plant, limits={}, cost=lambda s: s.weir, **fields)
    assert rdc.simulate(problem, times=[0, 1], **where)["h"][-1] == pytest.approx(11)
