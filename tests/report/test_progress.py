"""What a study shows while it runs."""

import io
import math
import sys
import threading
import types

import pytest
from problems import lag
from scipy import integrate

import robustdc as rdc
from robustdc import _display


class Screen(io.StringIO):
    """A terminal that says when some words have appeared."""

    def __init__(self, awaited):
        super().__init__()
        self.awaited, self.seen = awaited, threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if self.awaited in text:
            self.seen.set()
        return super().write(text)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(_display, "PATIENCE", 0.0)
    monkeypatch.setenv("TERM", "xterm")


def waiting_for(event):
    """Return a problem whose cost, once a study runs, waits until the event is set."""

    def cost(s):
        assert not running or event.wait(60)
        return s.size

    running = False
    problem, running = lag(cost=cost), True
    return problem


def test_an_untraced_model_says_so_once_before_the_first_step(capsys):
    def stop(step):
        raise KeyboardInterrupt

    plant = rdc.Plant(lambda v: {"x": v.d / v.size - integrate.quad(math.cos, 0, v.x)[0]}, {"x": 0.0})
    rdc.design(lag(plant=plant), progress=stop)
    (line,) = capsys.readouterr().err.splitlines()
    assert "untraced" in line and "slower" in line


def test_a_study_is_silent_where_nobody_watches(impatient, capsys):
    rdc.verify(lag())
    assert capsys.readouterr() == ("", "")


def test_a_terminal_shows_a_bar_and_each_design_as_it_ends(impatient, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Screen("1/2 size = 6"))

    def cost(s):
        assert s.size != 6 or not _display._current.get() or screen.seen.wait(60)
        return s.size

    rdc.sweep(lag(cost=cost), "size", [5, 6])
    text = screen.getvalue()
    assert text.index("size = 5: verified") < text.index("[######......] 1/2") < text.index("size = 6: verified")


def test_a_notebook_has_one_line_that_is_updated_and_then_cleared(impatient, monkeypatch):
    lines, seen = [], threading.Event()

    def update(data, raw):
        lines.append(data["text/plain"])
        seen.set()

    shell, output = types.SimpleNamespace(kernel=None), types.SimpleNamespace(update=update)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=lambda *_, **__: output))
    rdc.verify(waiting_for(seen))
    assert lines[0].endswith("runs") and lines[-1] == ""
