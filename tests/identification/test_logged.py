"""`identify` against plants that are known, and against published data."""

import functools
import json
import os
import sys
from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import robustdc as rdc
from robustdc import InputError, SolverError, lmi
from robustdc.identification import Identification, fit_state_space, identify, prbs
from robustdc.identification.basis import Basis, coordinates

LAG, RINGING = ([0] * 7 + [0.4], [1, -0.8]), ([0, 0.1, -0.3], [1, -1.4, 0.65])  # gains 2 and -0.8
PULSE = np.eye(1, 400)[0]
siso = functools.partial(identify, inputs="u", outputs="y")


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def experiment(gain=1.0, pole=0.8, deviation=0.02, seed=0):
    u = prbs(300, clock=3, seed=seed)[:, 0]
    return {"u": u, "y": gain * lfilter([0, 1 - pole], [1, -pole], u) + deviation * noise(len(u), seed)}


@pytest.fixture
def reference():
    if "ROBUSTDC_REFERENCE" not in os.environ:
        pytest.skip("ROBUSTDC_REFERENCE does not name the folder of the reference data")
    return Path(os.environ["ROBUSTDC_REFERENCE"])


@pytest.fixture(scope="module")
def two_by_two():
    """Far from rest at the first row, with offsets, and in badly scaled units."""
    a, b = np.repeat(np.sign(noise(400, 1)), 3).reshape(2, -1)
    y = lfilter(*LAG, a) + lfilter(*RINGING, b)
    columns = {"FC.OP": 5 + a, "b": 1e6 * b, "y": 300 + y, "z": 1e-6 * (a - 3 * b)}
    frame = pd.DataFrame(columns, pd.date_range("2024-01-31", periods=600, freq="30s", name="Timestamp"))
    return identify(frame[100:], inputs=["FC.OP", "b"], outputs=["y", "z"])


def test_the_basis_is_orthonormal_and_has_its_poles():
    poles = np.array([0.9, -0.3, 0.5, 0.6 + 0.5j, 0.6 - 0.5j])
    basis = Basis.from_coordinates(coordinates(poles, 0.99), 0.99)
    pulses, (A, b) = basis.filter(PULSE[None])[0], basis.matrices()
    assert pulses @ pulses.T == pytest.approx(np.eye(5), abs=1e-12)
    assert np.poly(A) == pytest.approx(np.poly(poles))
    assert pulses[:, 7] == pytest.approx(np.linalg.matrix_power(A, 7) @ b)


def test_an_exact_plant_is_recovered_and_exported(two_by_two):
    true = np.array([[lfilter(*LAG, PULSE), lfilter(*RINGING, PULSE)], [PULSE, -3 * PULSE]])
    units = np.outer([1, 1e-6], [1, 1e-6])[..., None]
    system, fir = two_by_two.to_control(), two_by_two.fir
    assert (system.dt, system.input_labels, system.output_labels) == (30, ["FC_OP", "b"], ["y", "z"])
    assert 30 * control.impulse_response(system, 30 * np.arange(400)).outputs / units == pytest.approx(true, abs=1e-5)
    assert fir.coefficients / units == pytest.approx(true[..., : two_by_two.lags], abs=1e-5)
    assert fir.offset == pytest.approx([290, -5e-6], rel=1e-5)
    worst = np.abs(true).sum(axis=2) @ [2, 1] * [1, 1e-6]
    assert list(two_by_two.worst_case({"fc.op": 2}).values()) == pytest.approx(worst, rel=1e-4)


def test_a_stored_model_reloads(two_by_two, tmp_path):
    two_by_two.save(path := tmp_path / "model.json")
    loaded = Identification.load(path)
    assert loaded.to_json() == path.read_text() and str(loaded) == str(two_by_two)
    data = json.loads(path.read_text())
    data["families"][0]["sections"][0][0] = 1.5
    good = json.loads(path.read_text())
    for content, message in (
        (data, "between -1 and 1"),
        ({"format": 1}, "lacks"),
        (good | {"families": []}, "family"),
        (good | {"format": 2}, '"format": 1, not 2'),
        (good | {"held_out_fit": {}}, '"y" is missing'),
        (good | {"offsets": [0]}, "one offset"),
        (good | {"outputs": ["y", "y"]}, "different names"),
    ):
        path.write_text(json.dumps(content))
        with pytest.raises(InputError, match=message):
            Identification.load(path)


def test_repeats_widen_the_model_until_it_covers_each_plant():
    plants = [(1.0, 0.8), (1.3, 0.8), (0.9, 0.7)]
    logs = [experiment(*plant, seed=seed) for seed, plant in enumerate(plants)]
    one, model = siso(logs[0], sigmas=3), siso(logs, sigmas=3)
    assert one.gains["y"]["u"][2] < 1.02
    low, _, high = model.gains["y"]["u"]
    assert 0.85 < low <= 0.9 and 1.3 <= high < 1.35
    for gain, pole in plants:
        h = gain * lfilter([0, 1 - pole], [1, -pole], PULSE)[: model.lags]
        assert (np.abs(h - model.fir.coefficients[0, 0]) - model.fir.uncertainty[0, 0]).max() < 1e-3
    assert 1.3 <= lmi.gamma(model.vertices()).upper < 1.4
    assert 1.3 <= model.worst_case(1)["y"] < 1.55


def test_the_gain_interval_allows_for_correlated_noise():
    """Two standard errors hold 95 %. A formula for white noise would give a third of the width, and hold half."""
    held = 0
    for seed in range(30):
        log = experiment(deviation=0, seed=seed)
        log["y"] += 0.02 * lfilter([1], [1, -0.85], noise(len(log["y"]), seed))
        low, _, high = siso(log, order=1, dead_time=1, before=0).gains["y"]["u"]
        held += low <= 1 <= high < low + 0.1
    assert held >= 25


def test_the_held_out_rows_do_not_reach_the_model_that_is_scored():
    log = experiment(deviation=0)
    late = slice(-(-7 * len(log["y"]) // 10), None)
    predicted = log["y"][late].copy()
    log["y"][late] *= 2
    expected = 100 * (1 - np.linalg.norm(predicted) / np.linalg.norm(2 * (predicted - predicted.mean())))
    assert siso(log).held_out_fit["y"] == pytest.approx(expected, abs=0.01)


def test_a_step_at_the_first_row():
    log = {"u": np.full(200, 50.0), "y": 20 + lfilter([0, 0.05], [1, -0.95], np.full(200, 10.0)) + 0.02 * noise(200)}
    told, assumed = siso(log, before=30), siso(log)
    assert told.gains["y"]["u"][1] == pytest.approx(0.5, rel=0.01) and "Assumed" not in str(told)
    assert assumed.gains["y"]["u"][1] == pytest.approx(0.2, rel=0.01) and "a step from 0" in str(assumed)


@pytest.mark.parametrize("row", [1, 11])
def test_a_later_step_with_dead_time(row):
    u = 1.0 * (np.arange(300) >= row)
    model = siso({"u": 40 + u, "y": lfilter([0] * 20 + [0.06], [1, -0.97], u) + 0.01 * noise(300)})
    assert abs(model.families[0].delays[0] - 20) <= 1 and model.gains["y"]["u"][1] == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(
    ("y", "note"), [(prbs(255)[:, 0].cumsum(), "does not settle"), (noise(255), "held-out rows of y poorly")]
)
def test_a_model_that_cannot_be_trusted_says_so(y, note):
    assert note in str(siso({"u": prbs(255)[:, 0], "y": y}))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"u": 0}, {}, 'column "u", rows 2 to 382: the input never moves'),
        ({"u": 50}, {}, "never moves.*--before"),
        ({"u": np.sin(np.arange(381) / 9)}, {}, "no richer than one sinusoid"),
        ({"v": 3 - 2 * experiment()["u"]}, {"inputs": ["u", "v"]}, 'column "v".*moves together with u'),
        ({"y": 7}, {}, "output never moves"),
        ({"y": np.where(np.arange(381) == 5, np.nan, 0)}, {}, 'column "y", row 7'),
        ({}, {"outputs": "U"}, "named twice"),
        ({}, {"before": {"w": 0}}, "not an input"),
        ({}, {"amplitudes": -1}, "negative"),
        ({}, {"estimator": "n4"}, "subspace"),
        ({}, {"dead_time": 300}, "too long"),
        ({"u": 50}, {"before": 0, "dead_time": 1, "estimator": "subspace"}, "use the output-error estimator"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(InputError, match=message):
        siso(experiment() | change, **options)


def test_subspace_is_exact_on_clean_data_with_an_offset_and_silent(capsys):
    u = prbs(255)[:, 0]
    y = lfilter(*RINGING, u)
    model = siso({"u": u + 9, "y": y + 300}, estimator="subspace")
    assert np.poly(model.families[0].basis.poles) == pytest.approx(RINGING[1], abs=1e-5)
    assert fit_state_space(u, y, estimator="subspace").parameters == pytest.approx([-1.4, 0.65, 0.1, -0.3, 0], abs=1e-5)
    assert capsys.readouterr() == ("", "")


def test_an_exit_in_sippy_becomes_an_error(monkeypatch):
    monkeypatch.setattr("sippy_unipi.system_identification", lambda *_, **__: sys.exit("no good"))
    with pytest.raises(SolverError, match="no good"):
        fit_state_space(*experiment().values(), order=1, estimator="subspace")


@pytest.mark.parametrize("method", [rdc.Gamma, rdc.Peak])
def test_subspace_inside_the_lyapunov_methods(method, monkeypatch):
    import sippy_unipi

    calls, original = [], sippy_unipi.system_identification
    monkeypatch.setattr(sippy_unipi, "system_identification", lambda *a, **k: calls.append(a) or original(*a, **k))
    problem = rdc.Problem(
        rdc.Plant(lambda v: {"x": v.d / v.size - v.x}, states={"x": 0.0}),
        disturbances={"d": rdc.Bounded(-1, 1)},
        decisions={"size": rdc.Real(1, 20, start=4)},
        limits={"x": (-1, 1)},
        cost=lambda s: s.size,
    )
    result = rdc.analyze(problem, {"size": 4}, method(estimator="subspace"))
    assert calls and result.signals["x"].envelope == pytest.approx((-0.25, 0.25), rel=0.01)  # both gains are 1 / size


@pytest.mark.parametrize("estimator", ["output-error", "subspace"])
def test_slicot_ib01_is_fitted_as_well_as_by_slicot(reference, estimator):
    """SLICOT's example for IB01BD: its model of order 4 fits 83 %."""
    model = siso(reference / "slicot_ib01.csv", estimator=estimator)
    assert model.held_out_fit["y"] >= 83 and model.families[0].basis.order <= 4
    u, y = np.loadtxt(reference / "slicot_ib01.csv", delimiter=",", skiprows=1).T
    error = (y - control.forced_response(model.to_control(), U=u - u.mean()).outputs)[100:]  # past the initial state
    assert 1 - error.std() / y[100:].std() >= 0.83


def test_one_model_covers_the_three_heater_steps(reference):
    """A step of 50 % raises T1 by 39.0, 38.0 and 34.8 K (dowlinglab/pyomo-doe). The sensor counts in 0.32 K."""
    paths = [reference / f"tclab_step_{number}.csv" for number in (1, 2, 3)]
    records = [pd.read_csv(path)["T1"].to_numpy() for path in paths]

    def outside(model):
        centre, width = (50 * x[0, 0].cumsum()[:901] for x in (model.fir.coefficients, model.fir.uncertainty))
        return max((np.abs(y - y[:5].mean() - centre) - width).max() for y in records)

    model, first = (identify(x, inputs="Q1", outputs="T1", time="Time", before=0) for x in (paths, paths[0]))
    assert outside(model) < 2 * 0.32 and outside(first) > 3
    low, _, high = model.gains["T1"]["Q1"]
    assert 33 < 50 * low < 35 and 39 < 50 * high <= model.worst_case(50)["T1"] < 42


def test_a_code_for_a_missing_value_is_pointed_out():
    log = experiment()
    log["y"][77] = -9999
    assert 'column "y", row 79: -9999 is far' in str(siso(log, order=1))
