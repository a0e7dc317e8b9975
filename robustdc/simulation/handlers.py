"""A model's own `except` may swallow what another library says of a symbol. The trace would then lose that call."""

from __future__ import annotations

import contextlib
import sys
import traceback
from collections.abc import Iterator
from types import FrameType
from typing import Any

from robustdc.errors import RobustDCError
from robustdc.simulation.functions import is_domain_error
from robustdc.simulation.sources import is_installed
from robustdc.simulation.symbols import ONLY_NUMBERS, UntraceableError, refusals

#: These say nothing of a symbol, or have been noted already.
_KNOWN = (ImportError, StopIteration, RobustDCError, UntraceableError)


@contextlib.contextmanager
def swallowed_errors_refused() -> Iterator[None]:
    """Note a refusal whenever such an error reaches a function of the user's that has a handler, in this thread."""
    before = sys.gettrace()
    sys.settrace(_on_call)
    try:
        yield
    finally:
        sys.settrace(before)


def _on_call(frame: FrameType, *_: Any) -> Any:
    if not frame.f_code.co_exceptiontable or is_installed(frame.f_code.co_filename):
        return None
    frame.f_trace_lines = False
    return _on_event


def _on_event(_: FrameType, event: str, argument: Any) -> Any:
    if event == "exception" and not (isinstance(error := argument[1], _KNOWN) or is_domain_error(error)):
        files = [frame.f_code.co_filename for frame, _ in traceback.walk_tb(argument[2])]
        if isinstance(error, TypeError) or is_installed(files[-1]):
            refusals.errors.append(UntraceableError(ONLY_NUMBERS).with_traceback(argument[2]))
    return _on_event
