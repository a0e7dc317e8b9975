"""Whole designs on worker processes and on a Dask cluster on loopback, and from checkpoints."""

import dataclasses
import functools
import json
import os
import runpy
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from problems import lag, level
from typer.testing import CliRunner

import robustdc as rdc
from robustdc.cli import app
from robustdc.envelopes import worst_case
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.parallel import checkpoint
from robustdc.worst_case import global_search
from robustdc.worst_case.settings import settings_for

SOURCE = """
import robustdc as rdc
from tank_parts import drain

problem = rdc.Problem(
    rdc.Plant(lambda v: {"h": v.inflow - drain(v)}, states={"h": 1.0}, inputs={"valve": 1.0}),
    controllers=[rdc.PI("h", "valve", setpoint="sp", gain="gain", reset=2.0)],
    disturbances={"inflow": rdc.Bounded(0.5, 1.5)},
    uncertain={"k": rdc.Interval(0.8, 1.2)},
    decisions={"sp": rdc.Real(0.1, 10, start=3), "gain": rdc.Real(-9, -0.5, start=-1)},
    limits={"h": (0.2, None), "valve": (0.1, 3)},
    cost=lambda s: s.h.max,
)
"""
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def essence(result):
    return {key: result[key] for key in ("status", "decisions", "cost", "signals", "evidence", "simulations")}


def command(*options):
    done = CliRunner().invoke(app, ["design", "case.py", "--json", "-", *options], catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture
def alone(tmp_path, monkeypatch):
    """The design in one process, of a problem made of lambdas and of a module that no worker can import."""
    (tmp_path / "case.py").write_text(SOURCE)
    (tmp_path / "tank_parts.py").write_text("def drain(v):\n    return v.k * v.valve * v.h**0.5\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield essence(command())
    del sys.modules["tank_parts"]


def test_local_workers_give_the_same_design(alone):
    result = command("--workers", "2")
    assert essence(result) == alone
    assert not any("workers failed" in note for note in result["notes"])


@posix_only
@pytest.mark.slow
def test_a_killed_local_worker_changes_nothing(alone):
    import psutil

    killed = []

    def kill_one(step):
        if step.stage == "search" and not killed:
            killed.append(next(child for child in psutil.Process().children() if "LokyProcess" in str(child.cmdline())))
            killed[0].kill()

    result = rdc.design(runpy.run_path("case.py")["problem"], workers=2, progress=kill_one)
    assert killed and essence(result.to_dict()) == alone
    assert not any("workers failed" in note for note in result.notes)


@posix_only
@pytest.mark.filterwarnings("ignore")  # Dask's own, when a worker dies
@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_design_and_survives_losing_a_worker(alone, tmp_path_factory, monkeypatch):
    from distributed import Client, LocalCluster

    with monkeypatch.context() as elsewhere:  # so that the workers cannot import the user's module
        elsewhere.chdir(tmp_path_factory.mktemp("cluster"))
        elsewhere.setattr(sys, "path", sys.path[1:])
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster, set_as_default=False) as client:
        result = command("--scheduler", cluster.scheduler_address)
        assert essence(result) == alone
        assert all(client.run(lambda: "robustdc.verification.falsification" in sys.modules).values())
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(step):
            if step.stage == "search" and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        second = rdc.design(runpy.run_path("case.py")["problem"], executor=client, progress=kill_one)
        assert not victims and essence(second.to_dict()) == alone
    assert not any("workers failed" in note for note in (*result["notes"], *second.notes))


def test_an_executor_that_breaks_leaves_the_work_to_this_process():
    class Broken:
        def submit(self, *arguments):
            raise RuntimeError("shut down")

    problem = lag(uncertain={"unused": rdc.Interval(0, 1)})
    result = rdc.design(problem, executor=Broken())
    assert result.decisions == rdc.design(problem).decisions
    assert any("workers failed (RuntimeError: shut down)" in note for note in result.notes)


@posix_only
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_design(alone, tmp_path):
    path, options = tmp_path / "run.checkpoint", ("--starts", "6")
    eager = (  # keep every job and write often, however quick the machine
        "from robustdc.parallel import checkpoint as c; c._INTERVAL, c._BYTES_PER_SECOND = 0.05, float('inf');"
        "from robustdc.cli import main; main()"
    )
    arguments = [sys.executable, "-c", eager, "design", "case.py", "--checkpoint", path.name, *options]
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (path.exists() and json.loads(path.read_text())["work"]):
            time.sleep(0.02)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    resumed = command("--checkpoint", path.name, *options)
    assert essence(resumed) == essence(command(*options))
    assert any("from the checkpoint" in note for note in resumed["notes"])


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_BYTES_PER_SECOND", float("inf"))  # keep every job, however quick the machine
    rdc.design(level(), checkpoint=tmp_path / "run.checkpoint")
    return tmp_path / "run.checkpoint"


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: text.replace('"sp": 0.', '"sp": 1.'), "checksum"),
        (lambda text: text.replace('"format": 1', '"format": 7'), "format 7"),
        (lambda text: '{"format": 1}', "not a checkpoint"),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_left_alone(stored, spoil, message):
    stored.write_text(text := spoil(stored.read_text()))
    with pytest.raises(rdc.InputError, match=message):
        rdc.design(level(), checkpoint=stored)
    assert stored.read_text() == text


@pytest.mark.parametrize(
    ("changes", "options", "what"),
    [
        ({"limits": {"h": (0.21, None)}}, {}, "statement"),
        ({"plant": rdc.Plant(lambda v: {"h": 1.001 * v.inflow - v.outflow}, {"h": 1}, {"outflow": 1})}, {}, "model"),
        ({"cost": lambda s: s.h.max + s.sp}, {}, "cost"),
        ({}, {"method": "mu"}, "method"),
        ({}, {"seed": 1}, "seed"),
    ],
)
def test_a_checkpoint_of_another_study_is_refused_and_left_alone(stored, changes, options, what):
    text = stored.read_text()
    with pytest.raises(rdc.InputError, match=f"another problem or study: its {what} differs"):
        rdc.design(level().replace(**changes), checkpoint=stored, **options)
    assert stored.read_text() == text


def test_a_later_version_starts_from_the_stored_design(stored, monkeypatch):
    reached = json.loads(stored.read_text())["decisions"]
    monkeypatch.setattr(checkpoint, "__version__", "99.0")
    result = rdc.design(level(), checkpoint=stored)
    assert result.verified
    assert result.history[0].decisions == pytest.approx(reached)


def test_a_verdict_is_never_taken_from_a_checkpoint(stored):
    assert ".Evaluation" in stored.read_text()
    assert ".Record" not in stored.read_text()


@pytest.mark.slow
def test_a_design_interrupted_inside_a_global_search_resumes_to_the_same_design(tmp_path, monkeypatch):
    """The verification is always made afresh, so this is a search of the envelope's, which a dear model gets."""
    monkeypatch.setattr(checkpoint, "_BYTES_PER_SECOND", float("inf"))
    problem, path = level(clip=(0.45, 1.55)), tmp_path / "run.checkpoint"
    astray = dataclasses.replace(settings_for(CompiledProblem(problem).loop), astray=np.inf)
    monkeypatch.setattr(type(astray), "economises", True)
    monkeypatch.setattr(worst_case, "settings_for", lambda _: astray)
    honest, made, stop_at = global_search._make, [], [np.inf]

    @functools.wraps(honest)
    def counted(compiled, *job):
        made.append(job)
        if len(made) == stop_at[0]:
            raise KeyboardInterrupt
        return honest(compiled, *job)

    monkeypatch.setattr(global_search, "_make", counted)
    whole, jobs = rdc.design(problem), len(made)
    made.clear()
    stop_at[0] = 8
    stopped = rdc.design(problem, checkpoint=path)
    assert stopped.status == "stopped" and "LocalMaximum" in path.read_text()
    made.clear()
    stop_at[0] = np.inf
    resumed = rdc.design(problem, checkpoint=path)
    assert whole.verified and essence(resumed.to_dict()) == essence(whole.to_dict())
    assert len(made) <= jobs - 7
