"""MPC on models that integrate or are unstable, against closed forms and a controller written out in full."""

import control
import numpy as np
import pytest
from problems import compiled
from scipy import optimize

import robustdc as rdc
from robustdc import mpc


def tank(convert=lambda x: x):
    return rdc.Plant(
        lambda v: {"h": (convert(v.inflow) - v.outflow) / v.area}, {"h": 1.0}, {"outflow": 1.0, "area": 2.0}
    )


def level_model(plant=None, **options):
    return rdc.linearised_model(plant or tank(), ["outflow"], ["h"], period=0.5, **({"at": {"inflow": 1.0}} | options))


def controlled(plant, law, name, low, high, **fields):
    fields = {"cost": lambda s: 0.0, **fields}
    return rdc.Problem(plant, controllers=[law], disturbances={name: rdc.Bounded(low, high)}, **fields)


@pytest.mark.parametrize("plant", [tank(), tank(compiled)])
def test_the_model_of_a_level(plant):
    model = level_model(plant, measured=["inflow"], at={"inflow": 3.0, "h": 2.0})
    found = [x.item() for x in (model.A, model.C @ model.B, model.C @ model.E, model.u0, model.y0)]
    assert found == pytest.approx([1, -0.25, 0.25, 3, 2])
    assert model.simulate(np.full((3, 1), 4.0), np.full((3, 1), 3.0)).ravel() == pytest.approx([2, 1.75, 1.5])
    assert model.steady_state(5, 5) == pytest.approx(0)


def first_order(pole):
    return np.exp(pole / 2), np.expm1(pole / 2) / pole if pole else 0.5


def loop_with(pole, limits, setpoint=0.0, /, **fields):
    """A plant whose gain is a tenth above its model's, under a load that is not measured."""
    model = mpc.LinearModel(*first_order(pole), 1, period=0.5)
    law = rdc.MPC(model, {"y": setpoint}, ["u"], horizon=6, moves=2, move_weight=0.3, limits=limits)
    plant = rdc.Plant(lambda v: {"y": pole * v.y + 1.1 * (v.u + v.d)}, {"y": 0.1}, {"u": 0.1})
    return controlled(plant, law, "d", -1, 1, **fields)


def written_out(pole, limits):
    """Return that loop's output at each sample after a unit step of the load."""
    a, b = first_order(pole)
    A, C, steps = np.array([[a, b], [0, 1]]), np.array([[1.0, 0]]), np.cumsum(b * a ** np.arange(6))
    noise = np.array([[0, 1 / 6], [1 / (6 * b), 0]])
    gain = np.linalg.solve(A, control.dlqe(A, np.eye(2), C, noise @ noise.T, 1)[0]).ravel()
    effect = np.array([steps, np.append(0, steps[:-1])]).T @ [[1, 0], [-1, 1]]
    y, u, estimate, ys = 0.0, 0.0, np.zeros(2), []
    for _ in range(80):
        estimate = estimate + gain * (y - estimate[0])
        free = estimate[0] * a ** np.arange(1, 7) + estimate[1] * steps + y - estimate[0]
        rows = np.vstack([effect, np.sqrt(0.3) * np.array([[1, 0], [-1, 1]])])
        least = limits["u"][0] if limits else -np.inf
        u = optimize.lsq_linear(rows, [*-free, np.sqrt(0.3) * u, 0], (least, np.inf), method="bvls").x[0]
        y, estimate = a * y + 1.1 * b * (u + 1), A @ estimate + [b * u, 0]
        ys.append(y)
    return ys


@pytest.mark.parametrize(
    ("pole", "limits"), [(0.0, {}), (0.0, {"u": (-1.1, None)}), (0.4, {}), (0.4, {"u": (-1.4, None)})]
)
def test_a_run_equals_a_controller_written_out(pole, limits):
    run = rdc.simulate(loop_with(pole, limits), times=[0, 40], disturbances={"d": 1.0})
    ys = written_out(pole, limits)
    assert np.interp(np.arange(1, 81) / 2, run.times, run["y"]) == pytest.approx(ys, abs=1e-6)
    assert run["y"][-1] == pytest.approx(0, abs=1e-5) and run["u"][-1] == pytest.approx(-1, abs=1e-5)
    assert not limits or run["u"].min() == pytest.approx(limits["u"][0])


@pytest.mark.slow
@pytest.mark.parametrize("units", [(1.0, 1.0), (1e5, 1e-4)])
def test_a_level_and_a_temperature_return_to_their_set_points_in_any_units(units):
    def rates(v):
        h, heat = v.h / units[0], v.heat / units[1]
        return {"h": units[0] * (v.feed - v.drain), "T": (v.feed * (1 - v.T) + heat) / h}

    plant = rdc.Plant(rates, {"h": 2 * units[0], "T": 2.0}, {"drain": 1.0, "heat": units[1]})
    targets = {"h": 2 * units[0], "T": 3.0}
    model = rdc.linearised_model(plant, ["drain", "heat"], ["h", "T"], period=0.5, at={"feed": 1.0, **targets})
    weights = {"output_weight": [units[0] ** -2, 1], "move_weight": [0.5, 0.5 * units[1] ** -2]}
    law = rdc.MPC(model, targets, ["drain", "heat"], horizon=8, moves=2, **weights)
    run = rdc.simulate(controlled(plant, law, "feed", 0.7, 1.3), times=[0, 60], disturbances={"feed": 1.3})
    ends = [run[name][-1] for name in ("h", "T", "drain", "heat")]
    assert ends == pytest.approx([2 * units[0], 3, 1.3, 2.6 * units[1]], rel=1e-5)


@pytest.mark.slow
def test_the_lowest_level_that_never_runs_dry():
    # The worst swing of a linear loop is the total variation of its step response.
    swing = np.abs(np.diff(written_out(0.0, {}), prepend=0)).sum()
    fields = {"decisions": {"level": rdc.Real(0.1, 9, start=6)}, "limits": {"y": (0, None)}, "cost": lambda s: s.level}
    result = rdc.design(loop_with(0.0, {}, "level", **fields))
    assert result.verified and result.cost == pytest.approx(swing, rel=2e-3)


def test_an_inflow_that_misleads_at_each_sample_is_found():
    model = level_model(measured=["inflow"])
    law = rdc.MPC(model, {"h": 1.0}, ["outflow"], measured=["inflow"], horizon=1)
    level = rdc.verify(controlled(tank(), law, "inflow", 0.6, 1.4, limits={"h": (0, 2)})).signals["h"]
    assert level.worst_found == pytest.approx(level.proved, abs=1e-3)


@pytest.mark.slow
def test_an_unstable_reactor_is_held_and_verified():
    plant = rdc.Plant(lambda v: {"T": np.expm1(v.T) - 0.5 * v.T + v.load - v.cooling}, {"T": 0.1}, {"cooling": 0.0})
    model = rdc.linearised_model(plant, ["cooling"], ["T"], period=0.2, at={"load": 0.0, "T": 0.0})
    assert model.A.item() == pytest.approx(np.exp(0.1))
    law = rdc.MPC(model, {"T": 0.0}, ["cooling"], horizon=8, moves=2, move_weight=0.1)
    assert rdc.verify(controlled(plant, law, "load", -0.1, 0.1, limits={"T": (-0.3, 0.3)})).verified


def test_reduction_keeps_the_integrator():
    poles = np.append(1, np.linspace(0.3, 0.8, 9))
    full = mpc.LinearModel(np.diag(poles) + 0.1 * np.eye(10, k=1), np.ones((10, 1)), np.ones((1, 10)), period=1)
    reduced, u = full.reduced(4), np.append(0, np.ones(60))[:, None]
    assert len(reduced.A) == 4 and reduced.simulate(u) == pytest.approx(full.simulate(u), abs=0.05)


def test_a_fit_to_records_of_a_level():
    u, w = np.random.default_rng(0).uniform(1, 2, (2, 60, 1))
    level = 5 + np.cumsum(np.vstack([0, 0.3 * (w - u + 0.2)[:-1]]), axis=0)
    model = mpc.fit_linear_model([(u, w, level)], period=1, lags=1)
    assert np.diff(model.simulate(u, w), axis=0) == pytest.approx(np.diff(level, axis=0))
    assert mpc.Observer(model, 5).gain.all()


def test_a_lag_that_was_cut_short_is_not_taken_for_a_ramp():
    response = -2 * np.expm1(-np.arange(20.0) / 30)[:, None, None]
    assert mpc.fit_steps(np.arange(20.0), response, response).gain == pytest.approx(2, rel=1e-2)


RAMP = np.arange(20.0)[:, None, None]
TWO_LEVELS = mpc.LinearModel(np.eye(2), [[1], [-1]], [[1, 0]], period=1)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: rdc.step_model(tank(), ["outflow"], ["h"], at={"inflow": 1.0}), "use MPC with linearised_model"),
        (lambda: rdc.identified_model(tank(), {"outflow": (0, 2)}, ["h"], period=1, at={"inflow": 1}), "linearised_m"),
        (lambda: mpc.fit_steps(RAMP.ravel(), RAMP, RAMP), "use MPC with linearised_model"),
        (lambda: mpc.StepModel(1.0, -3.0), "use MPC with linearised_model"),
        (lambda: level_model(at={"inflow": 2.0}), '"h" does not come to rest'),
        (lambda: level_model().steady_gain, "no steady gain"),
        (lambda: level_model().steady_state(3.0), "do not balance"),
        (lambda: rdc.MPC(TWO_LEVELS, {"h": 0}, ["u"], horizon=3), "outputs do not show"),
        (lambda: rdc.MPC(mpc.LinearModel(2, 1, 1, period=1), {"y": 0}, ["u"], horizon=40), "at most 19 periods"),
    ],
)
def test_what_cannot_work_says_what_can(attempt, message):
    with pytest.raises(rdc.RobustDCError, match=message):
        attempt()
