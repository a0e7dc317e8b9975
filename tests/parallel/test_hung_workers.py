"""A worker that never answers is replaced, and one that is only slow is left alone."""

import concurrent.futures as futures
import os
import time
from types import SimpleNamespace

import psutil
import pytest

from robustdc.parallel import pool


def compiled():
    class Compiled:  # local, so that it travels to the workers by value
        def __init__(self, problem="any"):
            self.problem, self.loop = problem, SimpleNamespace(simulations=0)

    return Compiled()


def answers(running, task, jobs):
    return [done.value for _, done in sorted(running.run(compiled(), task, jobs), key=lambda pair: pair[0])]


@pytest.fixture
def workers(monkeypatch):
    running = pool.Pool(2)
    answers(running, lambda *_: time.sleep(0.5), [(0,), (1,)])  # they have started
    monkeypatch.setattr(pool, "_OVERDUE", 0.5)
    yield running
    running.close()


@pytest.mark.slow
def test_a_hung_worker_is_timed_out_and_replaced(workers, tmp_path, monkeypatch):
    parent, mark = os.getpid(), tmp_path / "hung"

    def square(_, x):
        if x == 3 and os.getpid() != parent:
            mark.write_text(str(os.getpid()))
            time.sleep(600)
        return x * x

    assert answers(workers, square, [(x,) for x in range(6)]) == [0, 1, 4, 9, 16, 25]
    assert len(workers.notes) == 1 and "were replaced" in workers.notes[0]
    assert not psutil.pid_exists(int(mark.read_text()))
    monkeypatch.undo()
    assert parent not in answers(workers, lambda *_: os.getpid(), [(0,), (1,)])


@pytest.mark.slow
def test_a_slow_job_keeps_its_worker(workers):
    def slow(_, x):
        time.sleep(3 * x)
        return x, os.getpid()

    values, processes = zip(*answers(workers, slow, [(0,), (1,)]), strict=True)
    assert values == (0, 1) and os.getpid() not in processes and not workers.notes


def test_an_executor_that_never_answers_is_given_up(monkeypatch):
    monkeypatch.setattr(pool, "_OVERDUE", 0.0)
    monkeypatch.setattr(pool.futures, "wait", lambda *_: SimpleNamespace(done=()))
    running = pool.Pool(executor=SimpleNamespace(submit=lambda *_: futures.Future()))
    assert answers(running, lambda _, x: -x, [(x,) for x in range(9)]) == [-x for x in range(9)]
    assert "rest of the work ran in one process" in running.notes[-1]
