"""The mixing tank of Ricardez-Sandoval 2008, chapters 3 and 4. Hours, m³ and K."""

from __future__ import annotations

from typing import Any

import numpy as np

import robustdc as rdc

_SOURCE = (
    "Model, disturbance, uncertainty and limits are published (Ricardez-Sandoval 2008). The decisions' ranges and "
    "start values are assumed. The cost is the tank's size in m³: the largest volume that it ever holds."
)
_UNITS = {
    **dict.fromkeys(("T", "Tsp", "Th", "Tc"), "K"),
    **dict.fromkeys(("V", "Vsp", "cost"), "m³"),
    **dict.fromkeys(("Fh", "Fc"), "m³/h"),
    **dict.fromkeys(("tauT", "tauV", "time"), "h"),
}


def _balances(v: Any) -> dict[str, Any]:
    return {
        "V": v.Fh + v.Fc - v.z * np.sqrt(v.V),
        "T": (v.Fh * (v.Th - v.T) + v.Fc * (v.Tc - v.T)) / v.V,
    }


def _tank(name: str, loops: list[rdc.PI], decisions: dict[str, rdc.Real]) -> rdc.Problem:
    return rdc.Problem(
        rdc.Plant(_balances, states={"V": 1.0, "T": 330.0}, inputs={"Fc": 0.2, "z": 0.3}, constants={"Tc": 298.0}),
        controllers=[rdc.PI("T", "Fc", setpoint="Tsp", gain="KcT", reset="tauT"), *loops],
        disturbances={"Th": rdc.Bounded(350, 390)},
        uncertain={"Fh": rdc.Interval(0.05, 0.15)},
        decisions={
            **decisions,
            "Tsp": rdc.Real(300, 370, start=330),
            "KcT": rdc.Real(-40, -0.01, start=-1),
            "tauT": rdc.Real(0.5, 10, start=5),
        },
        limits={"V": (0.9, None), "T": (300, 370), "Fc": (0.0015, 2), "z": (0, 1)},
        cost=lambda s: s.V.max,
        units=_UNITS,
        name=name,
        description=_SOURCE,
    )


def one_loop() -> rdc.Problem:
    """The cold flow holds the temperature; the outlet valve is fixed."""
    return _tank("mixing-tank-1", [], {"z": rdc.Real(0.01, 1, start=0.2)})


def two_loops() -> rdc.Problem:
    """The outlet valve holds the volume as well."""
    return _tank(
        "mixing-tank-2",
        [rdc.PI("V", "z", setpoint="Vsp", gain="KcV", reset="tauV")],
        {"Vsp": rdc.Real(0.9, 5, start=1.5), "KcV": rdc.Real(-30, -0.1, start=-2), "tauV": rdc.Real(0.5, 10, start=5)},
    )


CASES = {
    "mixing-tank-1": (one_loop, "Hot and cold streams mixed in a tank; temperature loop only"),
    "mixing-tank-2": (two_loops, "The same tank with temperature and volume loops"),
}
