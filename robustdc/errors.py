"""The package's exceptions. Each derives from `RobustDCError` and from the fitting built-in."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class RobustDCError(Exception):
    """Base of every error that robustdc raises on purpose."""


class InputError(RobustDCError, ValueError):
    """An argument, a file or a problem statement is wrong."""


class ModelError(InputError):
    """One of the user's own functions raised, or returned something unusable."""


class UnknownNameError(InputError, AttributeError):
    """A name was read that the problem does not define."""


class SolverError(RobustDCError, RuntimeError):
    """A numerical solver failed, or gave an answer that did not pass its check."""


class OperatingError(RobustDCError, RuntimeError):
    """The closed loop does not work at one design. A search answers it by shortening its step."""


class SteadyStateError(OperatingError):
    """No steady state was found."""


class UnstableError(OperatingError):
    """The steady state is not asymptotically stable."""


class SimulationError(OperatingError):
    """A time run could not be completed."""


def suggest(name: object, known: Iterable[str]) -> str:
    """Return a sentence that offers the closest of the `known` names, or lists them."""
    names = list(known)
    by_case = {other.lower(): other for other in names}
    parts = [key for key, other in by_case.items() if other.startswith(f"{name}.")]
    close = parts or difflib.get_close_matches(str(name).lower(), by_case, n=1)
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    offered = " or ".join(f'"{by_case[key]}"' for key in close)
    hint = f"Did you mean {offered}? " if close else ""
    return f"{hint}Known names: {listed or 'none'}."
