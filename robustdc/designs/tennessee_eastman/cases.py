"""The design problems of Ricardez-Sandoval 2008, chapter 5, on the Tennessee Eastman plant."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import robustdc as rdc
from robustdc.designs.tennessee_eastman import control, economics, flowsheet
from robustdc.designs.tennessee_eastman.economics import DEMAND, HOURS_PER_YEAR
from robustdc.designs.tennessee_eastman.properties import FT3_PER_M3

_SOURCE = (
    "The plant is that of Downs and Vogel (1993) under the control of Ricker (1996), whose settings are the start "
    "values. The design problem is from Ricardez-Sandoval 2008, chapter 5. Assumed: the design pressure, the form of "
    "the variability cost, and the ranges of the decisions outside the reactor section. The cost is in $/yr."
)
_HOLD = 0.2  # h
_ORIGINAL = {**flowsheet.CONSTANTS, **control.SET_POINTS, **control.TUNING}

# Table 5.7, with the tunings widened to enclose Tables 5.8 to 5.11.
_OPERATION = {
    "pressure_sp": (2600, 2900),
    "level_sp": (38, 70),
    "temperature_sp": (117, 125),
    "production_sp": (21, 24),
    "purge_gain": (0.005, 0.1),
    "purge_reset": (5e-4, 1e-2),
    "level_gain": (0.6, 1.5),
    "level_reset": (60, 80),
    "pressure_gain": (-1e-3, -5e-5),
    "pressure_reset": (15, 60),
    "temperature_gain": (-20, -1),
    "temperature_reset": (1.5, 15),
}
REACTOR = {"reactor_volume": (1000, 3000), **_OPERATION}
# The other ranges enclose the published designs; a tuning may be half or twice Ricker's.
WHOLE_PLANT = REACTOR | {
    "separator_volume": (3000, 4200),
    "stripper_volume": (100, 200),  # a level of 100 % in a larger one would trip the plant
    "separator_level_sp": (40, 60),
    "stripper_level_sp": (40, 60),
    "A_share_sp": (60, 72),
    "AC_sp": (45, 55),
    "G_sp": (52, 56),
    **{name: (min(x / 2, 2 * x), max(x / 2, 2 * x)) for name, x in control.TUNING.items() if name not in REACTOR},
}

_LIMITS = {
    "G_flow": (DEMAND, None),
    "H_flow": (DEMAND, None),
    "production_error": (-5, 5),
    "G_error": (-5, 5),
    "reactor_pressure": (None, 2895),
    "reactor_level": (30, 100),
    "reactor_temperature": (None, 150),
}
# Where the source sets no limit on a level, the plant's shutdown limit still holds.
_SHUTDOWN = {
    "separator_level": tuple(flowsheet.separator_level(m3 * FT3_PER_M3) for m3 in (1, 12)),
    "stripper_level": tuple(flowsheet.stripper_level(m3 * FT3_PER_M3, _ORIGINAL["stripper_volume"]) for m3 in (1, 8)),
}
_NORMAL = {"separator_level": (30, 100), "stripper_level": (30, 100)}
_UNITS = {
    **dict.fromkeys(("reactor_volume", "separator_volume", "stripper_volume"), "ft³"),
    **dict.fromkeys(("reactor_pressure", "pressure_sp"), "kPa"),
    **dict.fromkeys(("reactor_temperature", "temperature_sp"), "°C"),
    **dict.fromkeys(("reactor_level", "separator_level", "stripper_level"), "%"),
    **dict.fromkeys(("level_sp", "separator_level_sp", "stripper_level_sp"), "%"),
    **{"G_flow": "kg/h", "H_flow": "kg/h", "time": "h", "cost": "$/yr"},
}


def statement(name: str, ranges: Mapping[str, tuple[float, float]], **fields: Any) -> rdc.Problem:
    """Return a problem on the continuous loop with the plant's limits, starting from the original design."""
    plant, controllers = control.closed_loop()
    return rdc.Problem(
        plant,
        controllers=controllers,
        decisions={key: rdc.Real(*ends, start=_ORIGINAL[key]) for key, ends in ranges.items()},
        limits=_LIMITS | (_NORMAL if "stripper_volume" in ranges else _SHUTDOWN),
        units=_UNITS,
        name=name,
        **fields,
    )


def capital(s: Any) -> float:
    """Return the capital charge of the three vessels in $/yr."""
    return economics.capital_cost(s.reactor_volume, s.separator_volume, s.stripper_volume)


def _cost(s: Any) -> dict[str, float]:
    return {
        "capital": capital(s),
        "operating": HOURS_PER_YEAR * s.operating_cost.nominal,
        "variability": HOURS_PER_YEAR * economics.variability_cost(s.G_flow.nominal, s.H_flow.nominal),
    }


def _bounded(name: str, ranges: Mapping[str, tuple[float, float]], *, with_B: bool, **fields: Any) -> rdc.Problem:
    disturbances = {"feed_A": rdc.Bounded(0.475, 0.495, hold=_HOLD)}
    if with_B:
        disturbances["feed_B"] = rdc.Bounded(0.002, 0.008, hold=_HOLD)
    share = rdc.Constraint(lambda s: s.G_flow.nominal / (s.G_flow.nominal + s.H_flow.nominal), 0.48, 0.52)
    return statement(
        name,
        ranges,
        disturbances=disturbances,
        constraints={"G_mass_share": share},
        cost=_cost,
        description=_SOURCE,
        **fields,
    )


def reactor_a() -> rdc.Problem:
    """Scenario I-A: the reactor section, with A varying in the mixed feed."""
    return _bounded("te-reactor-a", REACTOR, with_B=False)


def reactor_ab() -> rdc.Problem:
    """Scenario I-AB: the reactor section, with A and B varying."""
    return _bounded("te-reactor-ab", REACTOR, with_B=True)


def reactor_uncertain() -> rdc.Problem:
    """Scenario I-ABω: as I-AB, with the rate of the second reaction known only to within a factor of exp(±0.4)."""
    shifts = rdc.Weighted([0.0, -0.4, -0.2, 0.2, 0.4])
    return _bounded("te-reactor-uncertain", REACTOR, with_B=True, uncertain={"H_rate_shift": shifts})


def tuning_only() -> rdc.Problem:
    """Scenario I-AB in the original reactor: only set points and tunings move."""
    return _bounded("te-tuning-only", _OPERATION, with_B=True)


def plant_a() -> rdc.Problem:
    """Scenario II-A: three vessels, nine set points and all 17 loops."""
    return _bounded("te-plant-a", WHOLE_PLANT, with_B=False)


def plant_ab() -> rdc.Problem:
    """Scenario II-AB: the whole plant, with A and B varying."""
    return _bounded("te-plant-ab", WHOLE_PLANT, with_B=True)


def for_25_hours(build: Callable[[], rdc.Problem]) -> rdc.Problem:
    """Return a study with its disturbances acting for 25 h from rest, which is as long as the source looked."""
    problem = build()
    return problem.replace(duration=25, name=f"{problem.name}-25h")


def with_analysers(build: Callable[[], rdc.Problem]) -> rdc.Problem:
    """Return a study under Ricker's delayed analysers. The loops that scan every 1.8 s stay continuous."""
    problem, (plant, controllers) = build(), control.closed_loop(analysers=True)
    return problem.replace(plant=plant, controllers=controllers, name=f"{problem.name}-sampled")
