"""The check of a design under Ricker's sampled control with delayed analysers."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

import robustdc as rdc
from robustdc.designs.tennessee_eastman.control import closed_loop

# The analysers' delay moves each peak, so a replay goes on for this many hours past the end of its witness.
_RUN_ON = 5.0


def sampled(problem: rdc.Problem) -> rdc.Problem:
    """Return a Tennessee Eastman `problem` with sampled loops and delayed analysers in place of the continuous ones."""
    plant, controllers = closed_loop(sampled=True)
    return problem.replace(
        plant=plant, controllers=controllers, name=f"{problem.name.removesuffix('-sampled')}-sampled"
    )


def sampled_extremes(
    problem: rdc.Problem, result: rdc.Result, signals: Iterable[str] = ("G_flow", "H_flow", "reactor_pressure")
) -> dict[str, tuple[float, float]]:
    """Replay a `result`'s worst histories on its `problem` under sampled control. Return each signal's extremes.

    The histories are those that drive `signals` towards their limits. They were the worst for the continuous loop, so
    this is a check and not a verification: the sampled loop's own worst case may lie further out.

    Raises `OperatingError` if the sampled loop is unstable, or breaks down.
    """
    signals = list(signals)
    for name in sorted(set(signals) - result.signals.keys()):
        raise rdc.InputError(f'The result has no signal "{name}". It has: {", ".join(result.signals) or "none"}.')
    witnesses = [
        witness
        for name in signals
        for witness, limit in zip(result.signals[name].witnesses, result.signals[name].limits, strict=True)
        if witness is not None and limit is not None
    ]
    if not witnesses:
        raise rdc.InputError("The result has no worst histories for those signals. Give one from design or verify.")
    variant, seen = sampled(problem), []
    for witness in witnesses:
        run = rdc.simulate(
            variant,
            result,
            times=[*witness.times, witness.times[-1] + _RUN_ON],
            disturbances={name: [*values, values[-1]] for name, values in witness.disturbances.items()},
            parameters=witness.parameters,
        )
        seen.append([(run[name].min(), run[name].max()) for name in result.signals])
    lows, highs = np.min(seen, axis=0)[:, 0], np.max(seen, axis=0)[:, 1]
    return {name: (float(low), float(high)) for name, low, high in zip(result.signals, lows, highs, strict=True)}
