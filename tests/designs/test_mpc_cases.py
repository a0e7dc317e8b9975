"""The cases under MPC.

"Published" figures are those of Chawankul 2005 and Diangelakis 2017. "Reference" figures come from an independent
implementation of the same substitute data, so they check the code and say nothing about the sources.
"""

import numpy as np
import pytest

import robustdc as rdc
from robustdc.designs import binary_column, cogeneration, propane_column
from robustdc.model.problem import chosen

study = pytest.mark.study
#: By product price: the integrated RR and total, and the sequential total.
PROPANE = {1: (1.545, 1084.1, 1086.9), 5: (1.5, 1418.3, 1462.8), 10: (1.5, 1834.0, 1932.6), 20: (1.5, 2665.5, 2872.4)}
REACTOR = {"settling": 0, "V": 500, "Ca0_nom": 10, "Ca0_dev": 5, "q_nom": 7, "q_dev": 2, "Tsp": 420}
COLUMN = {"N": 25, "feed": 12, "Dc": 1.62, "reboiler": 266, "condenser": 120}


def designed(name, method="auto"):
    result = rdc.design(rdc.designs.load(name), method)
    assert result.verified
    return result


def test_propane_point_values():
    for ratio, reference in {1.5: (0.03344, 65.06, 9.0, 0.4151), 1.61: (0.03221, 60.67, 9.264, 0.3791)}.items():
        model = propane_column.response(type("v", (), {"RR": ratio}))
        found = [x.item() for x in (model.gain, model.time_constant, model.dead_time, model.uncertainty)]
        assert found == pytest.approx(reference, rel=1e-3)
    # The amplitudes, and the time runs that the verification makes at the worst gain error.
    problem, at = propane_column.correlations(), {"RR": 1.5, "move_weight": 0.045}
    predicted, run = rdc.analyze(problem, at).signals, rdc.simulate(problem, at, parameters={"error": -1})
    for name, reference in {"xD": 0.004865, "reflux": 0.5229}.items():
        assert np.ptp(predicted[name].predicted) / 2 == pytest.approx(reference, rel=1e-3)
        assert np.ptp(predicted[name].predicted) == pytest.approx(np.ptp(run[name]), rel=3e-4)


def test_propane_column():
    # The verification's search over the gain error is left to the study below; the envelope is the same.
    result = rdc.design(rdc.designs.load("propane-column").replace(uncertain={"error": rdc.Interval(0, 0)}))
    assert result.verified and result.method == "frequency" and result.cost == pytest.approx(PROPANE[1][1], rel=1e-3)
    assert result.decisions == pytest.approx({"RR": 1.545, "move_weight": 0.0891}, rel=0.01)


@study
def test_integrated_design_saves_more_as_the_price_rises():
    savings = []
    for price, (ratio, total, sequential_total) in PROPANE.items():
        integrated, sequential = rdc.compare(propane_column.correlations(price), ["frequency", "sequential"])
        assert integrated.verified and sequential.verified
        assert [integrated.cost, sequential.cost] == pytest.approx([total, sequential_total], rel=5e-3)
        assert integrated.decisions["RR"] == pytest.approx(ratio, abs=0.01)
        assert sequential.decisions["RR"] == pytest.approx(1.61, abs=0.03)  # published
        savings.append(sequential.cost - integrated.cost)
    assert savings[0] > 0 and savings == sorted(savings)


@pytest.mark.parametrize(
    ("trays", "ratio", "cost", "gains"),
    [
        (10, 2.042, 1026.4, (0.0736, 0.0583)),
        (12, 1.781, 1017.7, (0.1076, 0.0857)),
        pytest.param(14, 1.649, 1031.7, (0.1373, 0.1113), marks=study),
        pytest.param(16, 1.576, 1056.3, (0.1615, 0.1345), marks=study),
    ],
)
@pytest.mark.slow
def test_the_tray_model_against_its_reference(trays, ratio, cost, gains):
    problem = propane_column.trays()
    result = rdc.analyze(problem, {"N": trays})
    assert result.signals["RR"].nominal[0] == pytest.approx(ratio, abs=0.005)
    assert result.cost - result.cost_parts["variability"] == pytest.approx(cost, rel=1e-3)
    assert chosen(problem, {"N": trays}).controllers[1].model.gain.item() == pytest.approx(np.mean(gains), rel=0.01)


@study
def test_propane_column_trays():
    assert designed("propane-column-trays").decisions["N"] == 12


def test_mpc_tank():
    found = designed("mpc-tank").decisions
    assert found == pytest.approx({"F_dev": 2.485, "F_nom": 2.485}, rel=0.01)  # published
    problem, at = rdc.designs.load("mpc-tank"), {"F_dev": 2.485, "F_nom": 2.485}
    run, error = rdc.simulate(problem, at), rdc.verify(problem, at).limits
    assert run["V"][0] == pytest.approx(4.99, abs=0.01) and run["V"][-1] == pytest.approx(run["V"][0], abs=1e-6)
    assert run["V"].max() == pytest.approx(5.07, rel=0.01)  # the published tank
    assert next(x.value for x in error if x.name == "mean error") == pytest.approx(0.00983, rel=3e-3)
    run = rdc.simulate(problem, {"F_dev": 0.5, "F_nom": 1.5})
    assert run["error"].max() == pytest.approx(0.004, abs=2e-4)  # published: within 5 %


def test_the_reactor_against_its_reference():
    problem = rdc.designs.load("mpc-cstr")
    result = rdc.verify(problem, REACTOR)
    assert -result.cost == pytest.approx(7293.9, rel=1e-3)
    assert result.signals["T"].worst_found[1] == pytest.approx(442.2, abs=1)
    assert rdc.verify(problem, REACTOR | {"Tsp": 429}).status == "violated"
    assert -rdc.analyze(problem, REACTOR | {"V": 1000}).cost == pytest.approx(5703.2, rel=1e-3)
    rich, lean = (rdc.analyze(problem, REACTOR | {"settling": 1, "Ca0_nom": feed}).cost for feed in (10, 8))
    assert rich / lean - 1 == pytest.approx(0.254, abs=0.005)  # published, on our reading of the cost


@study
def test_mpc_cstr():
    result = designed("mpc-cstr")
    # The published design makes 7294.5 with its feed at no limit of the plant's.
    assert -result.cost > 2 * 7294.5 and result.signals["T"].worst_found[1] == pytest.approx(450, abs=0.5)


def test_the_column_against_its_reference():
    def at_rest(z):
        at = {"xD": 0.98, "xB": 0.02, "z": z, "Dc": 1.62}
        return rdc.linearised_model(binary_column.plant(25, 12), ["R", "V"], ["xD", "xB"], at=at, period=1).u0

    assert at_rest(0.475) == pytest.approx([3.291, 5.661], rel=2e-3)
    assert at_rest(0.5)[1] == pytest.approx(5.783, rel=2e-3)
    result = rdc.verify(rdc.designs.load("binary-column"), COLUMN)
    assert result.verified and result.cost == pytest.approx(584.9, rel=5e-3)


@study
def test_binary_column():
    problem, best = rdc.designs.load("binary-column"), designed("binary-column")
    trays = {"N": rdc.Integer(25, 25), "feed": rdc.Integer(12, 12)}
    published = rdc.design(problem.replace(decisions={**problem.decisions, **trays}))
    assert published.verified and published.decisions["Dc"] == pytest.approx(1.62, abs=0.02)
    assert best.cost <= published.cost <= 1.01 * best.cost
    assert best.cost == pytest.approx(584.0, rel=5e-3)


def test_cogeneration_in_one_mode_against_its_reference():
    problem = rdc.designs.load("cogeneration")
    costs = [rdc.analyze(problem, {"De": 2203, **dict.fromkeys(cogeneration.MODES, mode)}).cost for mode in (1, 2)]
    assert costs == pytest.approx([210.3, 227.6], rel=1e-3)


@study
def test_cogeneration():
    result = designed("cogeneration")
    assert [result.decisions[name] for name in cogeneration.MODES] == [2] * 7 + [1] * 16 + [2]
    assert 1800 < result.decisions["De"] < 2600 and result.cost == pytest.approx(202.42, rel=5e-3)


def test_the_mixing_tank_under_mpc():
    # No tank can be smaller than the limit of 0.9; with the volume uncontrolled it takes over 20.
    assert 0.9 < designed("mixing-tank-mpc", "mu-sim").cost < 0.93


@study
def test_the_search_gives_the_mixing_tank_two_loops():
    result = designed("mixing-tank-structure", "mu-sim")
    assert result.decisions["loops"] == 2 and result.cost < 0.92
