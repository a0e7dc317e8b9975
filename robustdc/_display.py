"""What a study shows while it runs: one live line on a terminal or in a notebook, and nothing elsewhere."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

#: In seconds: a study that ends before the first shows no progress, and a longer one is redrawn at the second.
PATIENCE, _REDRAW = 1.0, 0.25
_BAR = 12

_current: ContextVar[Display | None] = ContextVar("display", default=None)


class Display:
    """Shared by a study and the studies inside it. This one shows only announcements."""

    def __init__(self) -> None:
        self._announced: set[str] = set()
        self._began, self._done, self._total, self._item, self._status = time.monotonic(), 0, 0, "", "working"
        self._simulations: Callable[[], int] = int

    def announce(self, text: str) -> None:
        """Say something once, whether or not anybody is watching."""
        if text not in self._announced:
            self._announced.add(text)
            self._print(printable(text))

    def finished(self, text: str) -> None:
        """Say how one of several designs ended."""

    def begin(self, item: str, done: int, total: int) -> None:
        """Say which of several designs comes next."""
        self._item, self._done, self._total, self._status = item, done, total, "starting"

    def status(self, text: str) -> None:
        """Say what the study is doing."""
        self._status = text

    def count(self, simulations: Callable[[], int]) -> None:
        """Take the number of simulations so far from this function."""
        self._simulations = simulations

    def close(self) -> None:
        """Take the progress away."""

    def _print(self, text: str) -> None:
        with contextlib.suppress(AttributeError, OSError, ValueError):  # a program may have no standard error
            sys.stderr.write(text + "\n")

    def _line(self) -> str:
        filled = _BAR * self._done // max(self._total, 1)
        bar = f"[{'#' * filled:.<{_BAR}}] {self._done}/{self._total} {self._item}: " * bool(self._total)
        return printable(f"{time.monotonic() - self._began:.0f} s {bar}{self._status}, {self._simulations()} runs")


class Logged(Display):
    """Also prints each design's end, for a command whose output is kept."""

    def finished(self, text: str) -> None:
        self._print(printable(text))


class _Live(Logged):
    """Redraws from a thread, so that the clock runs on through a long step."""

    def __init__(self) -> None:
        super().__init__()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._redraw, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        self._draw("")

    def _redraw(self) -> None:
        wait = PATIENCE
        while not self._closed.wait(wait):
            self._draw(self._line())
            wait = _REDRAW

    def _draw(self, line: str) -> None:
        """Replace the live line. An empty one ends it."""
        raise NotImplementedError


class _Terminal(_Live):
    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live

        console = Console(file=sys.stderr, markup=False, highlight=False, emoji=False)
        self._live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=_is_terminal(sys.stdout))
        super().__init__()

    def _print(self, text: str) -> None:
        self._live.console.print(text, soft_wrap=True)

    def _draw(self, line: str) -> None:
        from rich.text import Text

        if line:
            self._live.start()
            self._live.update(Text(line, no_wrap=True, overflow="ellipsis"), refresh=True)
        else:
            self._live.stop()


class _Notebook(_Live):
    """Updates one output of the cell, which needs no widgets."""

    def __init__(self) -> None:
        from IPython.display import display

        self._output = display({"text/plain": ""}, raw=True, display_id=True)
        super().__init__()

    def _print(self, text: str) -> None:
        print(text, flush=True)

    def _draw(self, line: str) -> None:
        self._output.update({"text/plain": line}, raw=True)


@contextlib.contextmanager
def showing(live: bool = True, otherwise: type[Display] = Display) -> Iterator[Display]:
    """Give the display of the study around this one, or else a new one: `live` if that is asked and can be seen."""
    if (outer := _current.get()) is not None:
        yield outer
        return
    watched = _Notebook if _in_notebook() else _Terminal if _is_terminal(sys.stderr) else otherwise
    token = _current.set(display := watched() if live else otherwise())
    try:
        yield display
    finally:
        _current.reset(token)
        display.close()


def printable(text: str) -> str:
    """Return a user's text with its control characters spelt out, so that a terminal obeys none."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _is_terminal(stream: Any) -> bool:
    with contextlib.suppress(AttributeError, ValueError):
        return bool(stream.isatty())
    return False


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")
