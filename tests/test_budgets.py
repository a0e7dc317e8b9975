"""Sizes are refused before they take memory, files are safe and repeat, and nothing is printed."""

import ctypes
import os
import re
import tracemalloc

import control
import numpy as np
import pytest
from problems import lag, oscillator
from scipy import stats

import robustdc as rdc
from robustdc import _files, identification, lmi, mpc, ssv


def lags(n):
    return control.ss(-np.eye(n), np.ones((n, 1)), np.ones((1, n)), 0)


def random(count=2, **changes):
    return lag(disturbances={"d": rdc.Steps.random(stats.norm(0, 0.3), every=4, count=count)}, **changes)


def sets(count):
    return {f"w{i}": rdc.Weighted(range(10)) for i in range(count)}


def controller(inputs=1, **tuning):
    model, names = mpc.LinearModel(0.5, np.ones((1, inputs)), 1, period=1), [f"u{i}" for i in range(inputs)]
    return mpc.formulate(model, mpc.Tuning(move_weight=1, **tuning), inputs=names, outputs=["y"])


TOO_LARGE = {
    "states of an LMI": lambda: lmi.gamma([lags(200)] * 2),
    "vertices": lambda: lmi.gamma([lags(1)] * 5000),
    "vertices times states": lambda: lmi.gamma([lags(60)] * 60),
    "poles": lambda: lmi.gamma(control.tf(1, np.eye(1, 30_000)[0], 1)),
    "states of a response": lambda: ssv.peak_mu(lags(501), [ssv.FullBlock(1)]),
    "blocks": lambda: ssv.mu(np.eye(2), [ssv.RealScalar(10**9)]),
    "entries": lambda: ssv.mu([[1e200]], [ssv.RealScalar(1)]),
    "frequencies": lambda: ssv.mu_sweep(lags(2), [ssv.FullBlock(1)], np.arange(200_000)),
    "FIR length": lambda: ssv.fir_worst_case(np.ones(200_000), rates=0.1),
    "PRBS period": lambda: identification.prbs(10, clock=10**9),
    "PRBS channels": lambda: identification.prbs(10**6, 1000),
    "covariances": lambda: identification.fit_fir(identification.prbs(8191), np.ones((8191, 50)), 3000),
    "predictions": lambda: controller(20, horizon=1000, moves=1000),
    "step response": lambda: mpc.StepModel(1, 5).coefficients(1, 10**9),
    "lags": lambda: rdc.Mu(lags=10**6),
    "draws": lambda: rdc.verify(random(chance=rdc.Chance(draws=10**7, share="time"))),
    "samples": lambda: rdc.design(random(500), method=rdc.PSEStochastic(max_samples=2**20)),
    "realisations": lambda: rdc.verify(lag(uncertain=sets(30))),
    "scenarios": lambda: rdc.verify(lag(uncertain=sets(3) | {f"i{i}": rdc.Interval(0, 1) for i in range(60)})),
    "options": lambda: rdc.Choice(range(10**9)),
    "integers": lambda: rdc.Integer(0, 10**19),
    "states of a plant": lambda: lag(plant=rdc.Plant(lambda v: {"x": -v.x}, states={"x": np.zeros(30_000)})),
}


@pytest.mark.parametrize("size", TOO_LARGE)
def test_a_size_is_refused_with_its_limit_before_it_takes_memory(size):
    with pytest.raises(rdc.InputError, match=r"limit is \d|from 1 to \d"):  # the first call also pays for the imports
        TOO_LARGE[size]()
    tracemalloc.start()
    try:
        with pytest.raises(rdc.InputError):
            TOO_LARGE[size]()
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_tiny_hold_takes_no_grid_of_holds():
    found = rdc.verify(lag(disturbances={"d": rdc.Bounded(-1, 1, hold=1e-9)}), {"size": 5})
    assert found.signals["x"].worst_found == pytest.approx((-0.2, 0.2), rel=1e-3)


@pytest.mark.skipif(not os.path.exists("/dev/zero"), reason="needs a device without an end")
@pytest.mark.parametrize("load", [rdc.Result.load, mpc.ExplicitLaw.load, identification.Identification.load])
def test_a_file_without_an_end_is_refused(load, monkeypatch):
    monkeypatch.setattr(_files, "_MAX_BYTES", 2_000_000)
    with pytest.raises(rdc.InputError, match="limit of 2 MB"):
        load("/dev/zero")


def law():
    programme = controller(horizon=2, limits={"u0": (-0.5, 0.5)})
    return mpc.explicit_law(programme, dict.fromkeys(programme.parameters, (-1, 1)))


def model(estimator="output-error"):
    u = identification.prbs(127)[:, 0]
    record = {"u": u, "y": np.convolve(u, 0.5 ** np.arange(127))[:127]}
    return identification.identify(record, inputs="u", outputs="y", order=1, estimator=estimator)


@pytest.mark.parametrize("make", [lambda: rdc.design(oscillator(0.3), starts=2, seed=3), law, model])
def test_a_file_repeats_reloads_and_survives_a_failed_write(make, tmp_path, monkeypatch):
    path, made = tmp_path / "file.json", make()

    def written(item):
        item.save(path)
        return re.sub(r'"seconds": [^,\n]*', "", path.read_text("utf-8"))

    text = written(made)
    path.chmod(0o600)
    mode = path.stat().st_mode
    assert '"format": 1' in text and written(make()) == text == written(type(made).load(path))
    assert path.stat().st_mode == mode

    def full_disk(_):
        raise OSError(28, "No space left on device")

    path.write_text("earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(rdc.InputError, match="No space left"):
        made.save(path)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


def test_no_solver_prints_or_logs(capfd, caplog):
    springs = [control.ss([[0, 1], [-k, -1]], [[0], [1]], [[1, 0]], 0) for k in (2, 3, 12)]
    for solver in ("clarabel", "scs"):
        assert lmi.gamma(springs[:2], solver=solver).certified and not lmi.gamma(springs, solver=solver).certified
    assert ssv.fir_worst_case([1.0, -1.0], rates=0.5).upper == pytest.approx(0.5)
    assert model("subspace").gains["y"]["u"][1] == pytest.approx(2, rel=1e-3)
    assert len(law().regions) == 3
    with pytest.raises(mpc.InfeasibleError):
        controller(horizon=2, limits={"u0": (0, 1), "y": (5, 6)}).solve(np.zeros(4))
    assert rdc.design(lag(disturbances={"d": rdc.Bounded(-1, 1, rate=0.5)}), method="mu").verified
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)  # what compiled code still holds in its buffers
    assert capfd.readouterr() == ("", "") and not caplog.records
