"""Back a method's envelope off by what the verification found beyond it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from robustdc.errors import OperatingError
from robustdc.study.evaluation import BackOff, measure
from robustdc.study.optimisation import Optimiser
from robustdc.study.verification import Verification

MAX_REPAIRS = 10


def back_off(optimiser: Optimiser, design: Mapping[str, float], verification: Verification, attempt: int) -> None:
    """Add the scenarios that broke the design, and widen each side that fell short in any working scenario.

    The shortfall moves with the design, so each further attempt overshoots it more.
    """
    bench, overshoot = optimiser.bench, min(0.01 * 2**attempt, 1.0) if attempt else 0.0
    failed = {breakdown.scenario for breakdown in verification.breakdowns[:1]}
    for scenario in (*verification.broken_limits(bench).values(), *failed):
        optimiser.scenarios.setdefault(scenario, BackOff())
    scenarios = [scenario for scenario in optimiser.scenarios if scenario in verification.records]
    results = bench.map(measure, [(optimiser.envelope, design, scenario, None, "search") for scenario in scenarios])
    for scenario, result in zip(scenarios, results, strict=True):
        if isinstance(result, OperatingError):
            continue
        old, own = optimiser.scenarios[scenario], result.ranges.deviation
        current = own * old.factor + old.offset
        found = verification.records[scenario].ranges.deviation
        if scenario in failed:  # a run that breaks down gives no measure of the shortfall
            found = np.clip(found, 1.2 * current, 2 * current)
        shortfall = np.maximum(found - current, 0)
        shortfall += (shortfall > 0) * overshoot * (shortfall + 0.02 * current)
        # A shortfall grows with the swing, unless the method sees next to no swing at all.
        scales = own > 0.02 * found
        growth = np.divide(shortfall, own, out=np.zeros_like(own), where=scales)
        optimiser.scenarios[scenario] = BackOff(old.factor + growth, old.offset + shortfall * ~scales)
