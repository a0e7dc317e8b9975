"""The benzene-toluene column of Diangelakis 2017, on substitute data. Minutes, kmol, m and k$ a year."""

from __future__ import annotations

from typing import Any

import numpy as np

import robustdc as rdc

_FEED, _VOLATILITY, _DENSITY = 5.0, 2.473, 10.0
#: Flooding limits the boil-up to the squared diameter over this (Eq. 18).
_FLOODING = 0.4514
_INDEX, _FOOT = 1050 / 280, 0.3048


def plant(trays: int, feed: int) -> rdc.Plant:
    """`x` is the benzene fraction in the reboiler, on each tray upward, and in the drum."""
    stages = np.arange(trays + 2)

    def balances(v: Any) -> dict[str, Any]:
        x, liquid = v.x, v.R + _FEED * (stages[1:] <= feed)
        crest = (liquid[:-1] / 60 / (1.84 * _DENSITY * 0.77 * v.Dc)) ** (2 / 3)
        holdup = np.concatenate([[10.0], _DENSITY * 0.8 * np.pi * v.Dc**2 / 4 * (0.0254 + crest), [10.0]])
        # What rises from each stage to the next, less what falls back.
        net = v.V * _VOLATILITY * x[:-1] / (1 + (_VOLATILITY - 1) * x[:-1]) - liquid * x[1:]
        net = np.concatenate([(v.V - v.R - _FEED) * x[:1], net, (v.V - v.R) * x[-1:]])
        return {"x": (net[:-1] - net[1:] + _FEED * v.z * (stages == feed)) / holdup}

    return rdc.Plant(
        balances,
        {"x": np.interp(stages, [0, feed, trays + 1], [0.02, 0.475, 0.98])},
        {"R": 3.6, "V": 5.97},
        outputs={"xD": lambda v: v.x[-1], "xB": lambda v: v.x[0]},
    )


def _cost(s: Any) -> dict[str, float]:
    def exchanger(area: float) -> float:
        return 0.6 * 101.3 * _INDEX * (area / _FOOT**2) ** 0.65 * 3.22 * 1.35

    feet = s.Dc / _FOOT
    shell = _INDEX * (101.9 * 3.18 * feet**1.066 * (2 * s.N + 10) ** 0.802 + 4.7 * feet**1.55 * 2 * s.N)
    return {
        "operating": 525.6 * s.V.mean * (0.0333 * 4 + 0.0308 * 0.3),
        "column": shell / 3000,
        "exchangers": (exchanger(s.reboiler) + exchanger(s.condenser)) / 3000,
    }


def column() -> rdc.Problem:
    """One controller for every design. The trays `N` and the feed tray are counted from the bottom."""
    purities = {"xD": 0.98, "xB": 0.02}
    at = {**purities, "z": 0.475, "Dc": 1.62}
    law = rdc.MPC(
        rdc.linearised_model(plant(25, 12), ["R", "V"], list(purities), measured=["z"], at=at, period=1, order=4),
        purities,
        ["R", "V"],
        measured=["z"],
        horizon=3,
        output_weight=1e7,
        input_weight=1e-2,
        move_weight=100,
        limits={"R": (2, 4.7), "V": (3, lambda v: np.minimum(7, v.Dc**2 / _FLOODING)), "xD": (0, 1), "xB": (0, 1)},
    )
    return rdc.Problem(
        plant(18, 9),
        controllers=[law],
        configure=lambda c: {"plant": plant(c.N, c.feed)},
        allowed=lambda c: c.feed <= c.N - 4,
        disturbances={"z": rdc.Sinusoid(0.475, 0.025, period=60, duration=60)},
        decisions={
            "N": rdc.Integer(14, 30, start=18),
            "feed": rdc.Integer(5, 26, start=9),
            "Dc": rdc.Real(1.2, 2, start=1.9),
            "reboiler": rdc.Real(150, 400, start=330),
            "condenser": rdc.Real(60, 200, start=150),
        },
        limits={"xD": (0.979, None), "xB": (None, 0.021)},
        constraints={
            "reboiler area": rdc.Constraint(lambda s: s.reboiler / s.V.max, low=45.75),
            "condenser area": rdc.Constraint(lambda s: s.condenser / s.V.max, low=20.64),
        },
        cost=_cost,
        units={"Dc": "m", "reboiler": "m²", "condenser": "m²", "time": "min", "cost": "k$/yr"},
        name="binary-column",
        description="Published (Diangelakis 2017): the balances, the flooding rule, the purities, the horizons and the "
        "controller's limits and weights but that on moves. Assumed: the feed, the properties, the hold-ups, the "
        "purity limits, the column's cost and the controller's model. Calibrated to the source's optimum, so that "
        "agreement with its cost and areas is no reproduction: the heat transfer and the utility prices.",
    )


CASES = {"binary-column": (column, "Benzene-toluene column under MPC; trays, feed tray and sizes (assumed data)")}
