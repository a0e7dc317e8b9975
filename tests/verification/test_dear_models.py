"""The search that a large model gets: mostly on smaller generated plants, which are said to be as dear to run."""

import generated
import numpy as np
import pytest
from generated import planar, trial
from generated.case import Coordinates
from generated.model import Model, Range
from limited_plants import problem_of

import robustdc as rdc
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.simulation import loop
from robustdc.simulation.integrators import compiled
from robustdc.verification import verify_design


@pytest.fixture
def dear(monkeypatch):
    work = compiled.step_work(52, 12_000)
    for module in (loop, compiled):
        monkeypatch.setattr(module, "step_work", lambda *_: work)


def check_violated(case):
    result = rdc.verify(case.problem(case.limit(trial.INSIDE)))
    assert result.status == "violated"
    assert any("dear" in note for note in result.notes)
    witness = result.violations[0].witness
    history = witness.times, witness.disturbances, witness.parameters
    assert case.admits(*history)
    assert case.share(case.replay(*history)) > trial.INSIDE - trial.REPLAY_TOLERANCE


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        pytest.param("worst_parameter", 40, id="the corner that looks milder is pumped further"),
        pytest.param("unstable_level", 102, id="the damping fades at a held level"),
        pytest.param("wind_up", 102, id="the swings must begin on the other side"),
        pytest.param("parametric_pumping", 108, id="a beam finds only a third of the pumping"),
    ],
)
def test_a_limit_inside_the_truth_is_violated(dear, kind, seed):
    check_violated(generated.make(kind, seed))


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        pytest.param("parametric_pumping", 204, id="only an ascent finds the pumping"),
        pytest.param("parametric_pumping", 203, id="the pumping must be kept up for long"),
        pytest.param("worst_parameter", 204, id="pumping in the stiff corner", marks=pytest.mark.slow),
        pytest.param("slow_accumulation", 201, id="thousands of cycles", marks=pytest.mark.slow),
    ],
)
def test_lags_that_act_on_nothing_hide_no_worst_case(dear, kind, seed):
    check_violated(generated.make(kind, seed).enlarged(10))


@pytest.mark.study
@pytest.mark.parametrize(
    ("kind", "seed"), [("parametric_pumping", 108), ("unstable_level", 105), ("worst_parameter", 16040)]
)
def test_a_limit_inside_the_truth_is_violated_in_a_plant_of_fifty_coupled_states(kind, seed):
    check_violated(generated.make(kind, seed).enlarged(50))


@pytest.mark.slow
def test_a_history_is_kept_in_tune_on_the_way_to_a_worst_parameter_inside_its_interval(dear):
    def rates(x, d, p, u):
        damping = 0.2 - 0.1 * np.exp(-(((p["frequency"] - 1.3) / 0.12) ** 2))
        return [x[1], d[1] - p["frequency"] ** 2 * (1 + d[0]) * x[0] - 2 * damping * p["frequency"] * x[1]]

    model = Model(rates, 2, (Range(-0.24, 0.24), Range(-0.1, 0.1)), parameters={"frequency": (1.0, 2.0)})
    worst, coordinates = planar.worst(model, {"frequency": 1.3}), Coordinates.draw(np.random.default_rng(3), model)
    case = generated.Case("worst_parameter", 0, "least damped inside", model, worst, coordinates)
    assert rdc.verify(case.problem(case.limit(trial.INSIDE))).status == "violated"


@pytest.mark.parametrize(("high", "broken"), [(0.98, True), (1.02, False)])
def test_a_design_that_will_be_repaired_is_searched_less_only_if_it_fails(dear, high, broken):
    problem = CompiledProblem(problem_of(lambda v: {"y": 2 * v.d - v.y - v.y**3}, "y", high))
    short, whole = (verify_design(problem, {}, 0, {}, provisional=x) for x in (True, False))
    assert bool(short.broken) == bool(whole.broken) == broken
    assert (short.tried == whole.tried) != broken
