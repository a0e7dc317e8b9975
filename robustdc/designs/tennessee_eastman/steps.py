"""The studies of Rafiei 2020, section 5.3: the same plant and limits under given steps, made for `pse-trust`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import robustdc as rdc
from robustdc.designs.tennessee_eastman import cases
from robustdc.designs.tennessee_eastman.economics import HOURS_PER_YEAR
from robustdc.designs.tennessee_eastman.flowsheet import CONSTANTS

_SOURCE = (
    "The plant is that of Downs and Vogel (1993) under the control of Ricker (1996), whose settings are the start "
    "values. The design problem is from Rafiei 2020, section 5.3. Assumed: that its step sizes are per cent, their "
    "times, the ranges of the decisions and the design pressure. The cost is in $/yr, with the operating cost at its "
    "worst instant."
)
_DURATION = 72.0  # h


def _cost(s: Any) -> dict[str, float]:
    return {"capital": cases.capital(s), "operating": HOURS_PER_YEAR * s.operating_cost.max}


def _five_steps() -> dict[str, rdc.Steps]:
    """Return Table 5-6: one step every 10 h, each left on."""
    both = 1 - CONSTANTS["feed_B"]
    ratio = 0.96 * CONSTANTS["feed_A"] / (both - CONSTANTS["feed_A"])
    levels = {
        "feed_A": both * ratio / (1 + ratio),
        "feed_B": 1.01 * CONSTANTS["feed_B"],
        "D_feed_temperature": 1.02 * CONSTANTS["D_feed_temperature"],
        "reactor_coolant_inlet": 1.02 * CONSTANTS["reactor_coolant_inlet"],
        "A_supply": 0.98,
    }
    return {
        name: rdc.Steps([CONSTANTS[name], level], every=[10.0 * order, _DURATION - 10.0 * order])
        for order, (name, level) in enumerate(levels.items(), start=1)
    }


def _study(name: str, ranges: Mapping[str, tuple[float, float]], disturbances: Mapping[str, Any]) -> rdc.Problem:
    return cases.statement(name, ranges, disturbances=disturbances, cost=_cost, description=_SOURCE)


def reactor() -> rdc.Problem:
    """Scenario I: the reactor section under five steps."""
    return _study("te-steps-reactor", cases.REACTOR, _five_steps())


def alternating(every: float = 8.0) -> rdc.Problem:
    """Scenario II: the reactor section, with A in the mixed feed changing ends `every` so many hours, eight times."""
    levels = [CONSTANTS["feed_A"], *[0.475, 0.495] * 4]
    return _study("te-steps-alternating", cases.REACTOR, {"feed_A": rdc.Steps(levels, every=every)})


def whole_plant() -> rdc.Problem:
    """Scenario III: the whole plant under five steps."""
    return _study("te-steps-plant", cases.WHOLE_PLANT, _five_steps())
