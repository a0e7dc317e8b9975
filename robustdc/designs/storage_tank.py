"""The isothermal storage tank of Mehta 2016, section 3.5. Hours, m and m³/h."""

from __future__ import annotations

from typing import Any

import numpy as np

import robustdc as rdc

_SOURCE = (
    "Published (Mehta 2016): the model, the inflow levels, the valve's realisations and weights, the limits, the cost "
    "and the ranges of the tunings. Assumed: hours as the time base, 200 h for each level, m³/h as the inflow's unit, "
    "the range of Hsp and all start values. The published designs do not follow from the published data."
)


def _outflow(v: Any) -> Any:
    gallons_a_minute = v.K * v.Cv * np.sqrt(1.45e-4 * 1000 * 9.81 * v.H)  # the head in psi
    return 0.227125 * gallons_a_minute


def storage_tank() -> rdc.Problem:
    """A valve of uncertain size holds the level. The cost, in $/yr, rises with the highest level."""
    return rdc.Problem(
        rdc.Plant(
            lambda v: {"H": (v.Fin - _outflow(v)) / v.area}, states={"H": 8.0}, inputs={"K": 0.4}, constants={"area": 1}
        ),
        controllers=[rdc.PI("H", "K", setpoint="Hsp", gain=lambda v: -v.Kc, reset="tau")],
        disturbances={"Fin": rdc.Steps([6, 2.27, 6.81, 2.27, 6.81], every=200)},
        uncertain={"Cv": rdc.Weighted([10, 15, 20, 25, 30], [0.15, 0.15, 0.4, 0.15, 0.15])},
        decisions={
            "Hsp": rdc.Real(5, 20, start=12),
            "Kc": rdc.Real(1e-4, 0.1, start=0.05),
            "tau": rdc.Real(0.5, 10, start=2),
        },
        limits={"H": (5, None), "K": (0, 1)},
        cost=lambda s: 100 * s.H.max**1.5,
        combine="expected",
        units={"H": "m", "Hsp": "m", "Fin": "m³/h", "tau": "h", "time": "h", "cost": "$/yr"},
        name="storage-tank",
        description=_SOURCE,
    )


CASES = {"storage-tank": (storage_tank, "A level loop under inflow steps, with a valve of uncertain size")}
