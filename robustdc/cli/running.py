"""What surrounds every command: output checks, live progress, error messages and the exit status."""

from __future__ import annotations

import contextlib
import itertools
import json
import linecache
import logging
import os
import sys
import traceback
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any

import typer

from robustdc._display import Logged, printable, showing
from robustdc._files import check_writable, write_atomically
from robustdc.errors import InputError, RobustDCError

if TYPE_CHECKING:
    from robustdc import Comparison, Iteration, Proof, Result, Sweep

_PACKAGE = Path(__file__).parents[1]


class Run:
    """One command. With `--json -`, standard output carries the JSON and nothing else."""

    def __init__(
        self,
        *,
        json: str | None,
        report: str | None,
        debug: bool,
        checkpoint: str | None,
        seed: int = 0,
        workers: int = 1,
        scheduler: str | None = None,
        verbose: bool = False,
    ) -> None:
        from rich.console import Console

        self._json, self._report, self._debug, self._stdout = json, report, debug, sys.stdout
        self._errors = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self._console = (
            self._errors if json == "-" else Console(file=sys.stdout, markup=False, highlight=False, emoji=False)
        )
        self._checkpoint, self._seed, self._workers, self._scheduler = checkpoint, seed, workers, scheduler
        self._stack, self._stage = contextlib.ExitStack(), ""
        self._verbose, self._live = verbose, self._errors.is_terminal and not verbose

    def __enter__(self) -> Run:
        try:
            paths = [
                path
                for path in (None if self._json == "-" else self._json, self._report, self._checkpoint)
                if path is not None
            ]
            for path in paths:
                check_writable(path)
            if len({Path(path).resolve() for path in paths}) < len(paths):
                raise InputError("Two of the outputs name the same file.")
            for path in paths:
                if path.lower().endswith((".py", ".csv")):
                    raise InputError(
                        f"{path} looks like a source or data file, so it is not overwritten. Choose another."
                    )
        except InputError as error:
            self.__exit__(InputError, error, None)
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):  # a console that cannot show a name must not lose the result
                stream.reconfigure(errors="backslashreplace")
        if self._verbose:
            log, handler = logging.getLogger("robustdc"), logging.StreamHandler(sys.stderr)
            self._stack.callback(log.setLevel, log.level)
            self._stack.callback(log.removeHandler, handler)
            log.setLevel(logging.INFO)
            log.addHandler(handler)
        self._stack.enter_context(showing(self._live, otherwise=Logged))
        if self._json == "-":  # the user's model may print
            self._stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        self._stack.close()
        if error is None or isinstance(error, typer.Exit | SystemExit | BrokenPipeError):
            return
        if self._debug:
            traceback.print_exception(error)
        if isinstance(error, KeyboardInterrupt):
            self._errors.print("Interrupted.")
            raise typer.Exit(1)
        if isinstance(error, RobustDCError):
            message = f"Error: {error}{_user_lines(error)}"
        else:
            message = f"Internal error: {type(error).__name__}: {error}\nRun with --debug for the traceback."
        self._errors.print(message, soft_wrap=True)
        raise typer.Exit(2 if isinstance(error, InputError) else 1)

    def protect(self, inputs: Iterable[str]) -> None:
        """Refuse to write over any of these files."""
        for path, given in itertools.product((self._json, self._report), inputs):
            if path and os.path.exists(path) and os.path.exists(given) and os.path.samefile(path, given):
                raise InputError(f"{path} is one of the experiments, so it is not overwritten. Choose another.")

    def study_options(self) -> dict[str, Any]:
        """Return the arguments that every study takes: its seed, and where its work runs."""
        from robustdc.parallel.pool import connect

        if self._scheduler is not None and self._workers != 1:
            raise InputError("Give --workers or --scheduler, not both.")
        client = None if self._scheduler is None else self._stack.enter_context(connect(self._scheduler))
        return {"seed": self._seed, "workers": self._workers, "executor": client}

    def progress(self, step: Iteration) -> None:
        """Print one line for each stage, unless the live display shows it."""
        if step.stage != self._stage and not self._live:
            state = f"outside the limits by {step.violation:.2g}" if step.violation > 0 else "inside the limits"
            line = f"{step.stage}: cost {step.cost:.6g}, {state}, {step.simulations} simulations"
            self._errors.print(printable(line), soft_wrap=True)
        self._stage = step.stage

    def finish(self, item: Result | Proof | Comparison | Sweep, *, good: bool) -> None:
        """Show and write what a study returned, and exit: with 0 if it is `good`."""
        from robustdc.report import contents, html, terminal

        self.deliver(terminal.summary(contents.report_of(item)), item.to_json(), lambda: html.page(item), good=good)

    def finish_listing(self, cases: Mapping[str, str]) -> None:
        """Show and write the list of cases."""
        from robustdc.report import html, terminal

        text = json.dumps({"format": 1, "cases": cases}, indent=1) + "\n"
        self.deliver(terminal.listing(cases), text, lambda: html.render("cases.html", cases=cases), good=True)

    def deliver(self, summary: Any, json_text: str, page: Any, *, good: bool) -> None:
        """Print `summary`, write the JSON and the report that `page()` makes, and exit."""
        self._stack.close()
        try:
            self._console.print(summary, crop=False)
        finally:  # a closed pipe must not lose the files
            if self._json == "-":
                self._stdout.write(json_text)
            elif self._json is not None:
                write_atomically(self._json, json_text)
            if self._report is not None:
                write_atomically(self._report, page())
                self._errors.print(f"Report written to {self._report}", soft_wrap=True)
        raise typer.Exit(0 if good else 1)


def _user_lines(error: BaseException) -> str:
    """Return the lines of the traceback that lie in the user's own files."""
    lines: dict[str, None] = {}
    current: BaseException | None = error
    while current is not None:
        for frame in traceback.extract_tb(current.__traceback__):
            path = Path(frame.filename)
            if path.is_file() and _PACKAGE not in path.parents and not _is_installed(path):
                source = linecache.getline(frame.filename, frame.lineno or 0).strip()
                lines[f"\n  {path.name}, line {frame.lineno}: {source}"] = None
        current = current.__cause__
    return "".join(lines)


def _is_installed(path: Path) -> bool:
    return "site-packages" in path.parts or Path(contextlib.__file__).parent in path.parents
