"""The search that a large model gets, on small generated plants: the budget is cut until their runs count as dear."""

import generated
import numpy as np
import pytest
from generated import planar, trial
from generated.case import Coordinates
from generated.model import Model, Range

import robustdc as rdc
from robustdc.worst_case import settings


@pytest.fixture(autouse=True)
def least_effort(monkeypatch):
    monkeypatch.setattr(settings, "BUDGET", 1e-3)
    settings.SearchSettings.within_budget.cache_clear()
    yield
    settings.SearchSettings.within_budget.cache_clear()


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        pytest.param("worst_parameter", 40, id="the corner that looks milder is pumped further"),
        pytest.param("unstable_level", 102, id="the damping fades at a held level"),
        pytest.param("wind_up", 102, id="the swings must begin on the other side"),
        pytest.param("parametric_pumping", 108, id="a beam finds only a third of the pumping"),
    ],
)
def test_a_limit_inside_the_truth_is_violated(kind, seed):
    case = generated.make(kind, seed)
    result = rdc.verify(case.problem(case.limit(trial.INSIDE)))
    assert result.status == "violated"
    assert any("dear" in note for note in result.notes)
    witness = result.violations[0].witness
    history = witness.times, witness.disturbances, witness.parameters
    assert case.admits(*history)
    assert case.share(case.replay(*history)) > trial.INSIDE - trial.REPLAY_TOLERANCE


def test_a_history_is_kept_in_tune_on_the_way_to_a_worst_parameter_inside_its_interval():
    def rates(x, d, p, u):
        damping = 0.2 - 0.1 * np.exp(-(((p["frequency"] - 1.3) / 0.12) ** 2))
        return [x[1], d[1] - p["frequency"] ** 2 * (1 + d[0]) * x[0] - 2 * damping * p["frequency"] * x[1]]

    model = Model(rates, 2, (Range(-0.24, 0.24), Range(-0.1, 0.1)), parameters={"frequency": (1.0, 2.0)})
    worst, coordinates = planar.worst(model, {"frequency": 1.3}), Coordinates.draw(np.random.default_rng(3), model)
    case = generated.Case("worst_parameter", 0, "least damped inside", model, worst, coordinates)
    assert rdc.verify(case.problem(case.limit(trial.INSIDE))).status == "violated"
