"""Messages for a problem whose loop does not work, or whose limits cannot be met."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

from robustdc.errors import InputError, OperatingError, SteadyStateError, UnstableError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.model.controllers import PI, label_of
from robustdc.model.foreign import BlackBox
from robustdc.model.namespace import resolve
from robustdc.results import LimitResult
from robustdc.results.wording import listed


def sign_hint(compiled: CompiledProblem, design: Mapping[str, float]) -> str:
    """Return a sentence naming the controllers whose gains, reversed, make an unstable loop stable; or nothing."""
    laws = list(compiled.problem.controllers)
    indices = [index for index, law in enumerate(laws) if isinstance(law, PI)]
    if _works(compiled, design):
        return ""
    for group in [[index] for index in indices] + [indices] * (len(indices) > 1):
        reversed_laws = [_reversed(law) if i in group and isinstance(law, PI) else law for i, law in enumerate(laws)]
        if _works(CompiledProblem(compiled.problem.replace(controllers=reversed_laws)), design):
            names = " and ".join(_gain_of(law) for i, law in enumerate(laws) if i in group and isinstance(law, PI))
            return (
                f"The sign of {names} looks wrong: reversed, it gives a stable loop. The error is set point minus "
                "measurement, so the gain is negative where more output lowers the measurement."
            )
    return ""


def unworkable(
    compiled: CompiledProblem, design: Mapping[str, float], error: OperatingError, tried: int = 0
) -> InputError:
    """Return the error for a design at which the loop does not work, after `tried` others failed too."""
    where = f"at the start values, or at {tried} other designs in the ranges" if tried else "at this design"
    advice = ""
    if isinstance(error, SteadyStateError) and compiled.batch:
        advice = (
            "A run from an initial state needs none, unless .nominal is read: read .end or .mean."
            if "nominal" in compiled.spec.statistics
            else "This method needs a steady state. For a run from an initial state, dynopt and pse need none."
        )
    elif isinstance(error, SteadyStateError) and compiled.problem.initial:
        advice = "None is needed if initial gives every state of the plant, in terms of constants and decisions."
    elif isinstance(error, UnstableError):
        advice = sign_hint(compiled, design) or "Try a lower gain or a longer reset time, or check the loops' pairing."
    elif isinstance(compiled.problem.plant.dynamics, BlackBox):
        advice = "A simulator that rounds its answer has the same effect, since its slopes are taken by differences."
    elif isinstance(error, SteadyStateError) and (
        clipped := " or ".join(f'"{name}"' for name in compiled.loop.equations.ranges)
    ):
        advice = f"The clip on {clipped} may be too narrow for the set point."
    return InputError(f"The loop does not work {where}: {error} {advice}".strip())


def conflict(limits: Sequence[LimitResult]) -> str:
    """Return a sentence on the limits that the nearest design misses, and those that hold it back."""
    missed = [f"{limit} (it reaches {limit.value:.6g})" for limit in limits if limit.margin < 0]
    held = [str(limit) for limit in limits if limit.binding and limit.margin >= 0]
    against = "within the decisions' ranges" + (f" and with {listed(held)}" if held else "")
    return (
        f"No design was found that meets {' and '.join(missed) or 'every limit'}, {against}. The nearest design is "
        "shown. Widen the ranges on which it ends, relax a limit, or try more starts or a less conservative method."
    )


def _works(compiled: CompiledProblem, design: Mapping[str, float]) -> bool:
    try:
        compiled.operating_point(design, compiled.uncertainty.nominal())
    except OperatingError:
        return False
    return True


def _reversed(law: PI) -> PI:
    return dataclasses.replace(law, gain=lambda v: -resolve(law.gain, v))


def _gain_of(law: PI) -> str:
    return f'the gain "{law.gain}" of {label_of(law)}' if isinstance(law.gain, str) else f"the gain of {label_of(law)}"
