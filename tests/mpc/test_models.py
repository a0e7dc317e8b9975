"""Prediction models against systems whose responses are known."""

import numpy as np
import pytest
from scipy import signal

from robustdc import InputError, mpc
from robustdc.mpc.steps import move_gain


def test_the_move_gain_of_the_propane_column():
    # The correlations of Chawankul 2005 at RR = 1.5; for one move, k = S / (S'S + weight²).
    model = mpc.StepModel(0.03344, 65.06, 9.0)
    gain = move_gain(model, period=10, horizon=3, move_weight=0.045)
    assert gain.ravel() == pytest.approx([0.2387, 2.434, 4.317], rel=1e-3)
    with pytest.raises(InputError, match=r"inside the dead time of 9.*horizon of 4"):
        move_gain(model, period=3, horizon=3)


def test_the_move_gain_with_several_inputs_is_least_squares():
    model = mpc.StepModel([[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]])
    steps = model.coefficients(2, 6)
    dynamic = np.hstack([np.vstack(steps), np.vstack([np.zeros((2, 2)), *steps[:-1]])])
    weights = np.diag(np.tile([1, 3], 6))
    expected = np.linalg.pinv(np.vstack([weights @ dynamic, np.diag([2, 5, 2, 5])]))[:2, :12] @ weights
    gain = move_gain(model, period=2, horizon=6, moves=2, move_weight=[2, 5], output_weight=[1, 3])
    assert gain.reshape(2, 12) == pytest.approx(expected, abs=1e-12)


def test_two_steps_give_the_model_and_its_gain_uncertainty():
    times = np.linspace(0, 60, 121)
    shape = -np.expm1(-np.maximum(times - 3.2, 0) / 7)[:, None, None]
    model = mpc.fit_steps(times, -2.6e-4 * shape, -1.4e-4 * shape)
    found = [model.gain[0, 0], model.time_constant[0, 0], model.dead_time[0, 0], model.uncertainty[0]]
    assert found == pytest.approx([-2e-4, 7, 3.2, 0.3], rel=1e-5)


def test_a_fit_across_designs_predicts_an_unseen_design():
    rng = np.random.default_rng(0)

    def run(design):
        u, d = rng.uniform(100, 200, (2, 80))
        push = 0.02 * u - 0.01 * d + 3e3 * design + 5
        lag = [0, 1], [1, -1.1, 0.3]
        y = signal.lfilter(*lag, push, zi=signal.lfilter_zi(*lag) * push[0])[0]
        return u[:, None], np.column_stack([d, np.full(80, design)]), y[:, None]

    model = mpc.fit_linear_model([run(1e-3), run(3e-3)], period=1)
    assert model.steady_gain[0] == pytest.approx([0.1, -0.05, 15e3], rel=1e-7)
    u, w, y = run(2.4e-3)
    assert model.simulate(u, w) == pytest.approx(y, rel=1e-7)
    with pytest.raises(InputError, match=r"w\[1\] never moves"):
        mpc.fit_linear_model([run(1e-3)], period=1)


def test_reduction_keeps_each_output_whatever_its_unit():
    poles = np.linspace(0.5, 0.95, 12)
    full = mpc.LinearModel(np.diag(poles), np.ones((12, 1)), [1e6 * (poles > 0.8), 1e-6 * (poles < 0.7)], period=1)
    u = np.append(0, np.ones(80))[:, None]
    reduced, exact = full.reduced(4), full.simulate(u)
    assert len(reduced.A) == 4
    assert (np.abs(reduced.simulate(u) - exact).max(axis=0) < 0.01 * exact.max(axis=0)).all()


def test_the_storage_tank_damps_the_swing_to_what_is_allowed():
    volume = mpc.storage_volume(0.005, 0.001, flow=2, frequency=0.1)
    assert 0.005 * abs(signal.freqs([1], [volume / 2, 1], [0.1])[1][0]) == pytest.approx(0.001)
    assert mpc.storage_volume(0.0005, 0.001, flow=2, frequency=0.1) == 0
    assert sum(mpc.capital_recovery(0.1, 10) / 1.1**year for year in range(1, 11)) == pytest.approx(1)
