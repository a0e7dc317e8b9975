"""A substitute for the residential cogeneration unit of Diangelakis 2017, whose plant is not published.

Power is in 10 kW, heat in kW, water in kg/s and temperature in °C. A day is compressed to 2400 s.
"""

from __future__ import annotations

from typing import Any

import numpy as np

import robustdc as rdc

_HOUR = 100.0
#: The heat in kW that warms 1 kg/s of water from 15 to 70 °C.
_HOT = 229.9
_LAG = np.exp(-1 / 5)
_MODEL = rdc.mpc.LinearModel(_LAG, (1 - _LAG) * 8.09, 1, E=(1 - _LAG) * 0.00066, period=1)
MODES = [f"mode{hour:02}" for hour in range(24)]


def _largest(v: Any) -> Any:
    return 0.0011 * v.De + 4.5148


def _signals(v: Any) -> dict[str, Any]:
    """Mode 1 follows the demand for power, and mode 2 the demand for hot water."""
    cycle, second = np.sin(2 * np.pi * (v.hour - 8) / 24), v.mode - 1
    power, water = 6.5 + 2 * cycle, 0.3 + 0.1 * cycle
    fuel = 10 * v.P / 0.36 + 0.004 * v.De
    heat = 0.8 * (fuel - 10 * v.P)
    flow = second * water + (1 - second) * np.minimum(np.maximum(heat / _HOT + 0.02 * (v.T - 70), 0.05), 1.5)
    for_heat = np.maximum((_HOT * water / 0.8 - 0.004 * v.De) / 17.78 + 0.2 * (70 - v.T), 0.01 * _largest(v))
    short, dry = 10 * (power - v.P), _HOT * (water - flow)
    return {
        "Q": heat,
        "w": flow,
        "P_sp": np.minimum(second * for_heat + (1 - second) * power, _largest(v)),
        "fuel": 0.035 * fuel,
        "grid": v.tariff * np.maximum(short, 0.3 * short),
        "water": np.maximum(0.06 * dry, -0.005 * dry),
    }


def _balances(v: Any) -> dict[str, Any]:
    return {"P": (_largest(v) * v.u - v.P) / 5, "T": (v.Q - 4.18 * v.w * (v.T - 15)) / (20 * 4.18)}


def unit() -> rdc.Problem:
    """The engine's displacement `De` in cc, and one operating mode for each hour. The cost is in $ a day."""
    tuning: dict[str, Any] = {"horizon": 3, "moves": 3, "output_weight": 31.25, "move_weight": 0.1}
    tuning |= {"limits": {"u": (0.01, 1)}, "move_limits": {"u": (-0.1, 0.1)}}
    return rdc.Problem(
        rdc.Plant(_balances, {"P": 4.0, "T": 70.0}, {"u": 0.5}, outputs=_signals),
        controllers=[rdc.MPC(_MODEL, {"P": "P_sp"}, ["u"], measured=["De"], **tuning)],
        disturbances={
            "hour": rdc.Profile([0, 24 * _HOUR], [0, 24]),
            "tariff": rdc.Steps([0.05, 0.20, 0.05], every=[7 * _HOUR, 16 * _HOUR, _HOUR]),
            "mode": rdc.Steps(MODES, every=_HOUR),
        },
        initial={
            "P": 4,
            "T": 70,
            "u": lambda v: 4 / _largest(v),
            "u.model": lambda v: _MODEL.steady_state(4 / _largest(v), v.De),
        },
        decisions={"De": rdc.Real(1500, 5000, start=3500), **dict.fromkeys(MODES, rdc.Choice([1, 2]))},
        limits={"T": (None, 100)},
        cost=lambda s: {"investment": 20 + 0.008 * s.De, **{x: 24 * s[x].mean for x in ("fuel", "grid", "water")}},
        units={"De": "cc", "P": "× 10 kW", "Q": "kW", "w": "kg/s", "T": "°C", "time": "s", "cost": "$/day"},
        name="cogeneration",
        description="Published (Diangelakis 2017): the two modes, the engine's range and largest power, the limit on "
        "the temperature and the power controller's tuning. Assumed: the plant, the controller's model, the demands "
        "and the prices. Calibrated: the investment, to put the optimum near the published one, so agreement with it "
        "is no reproduction.",
    )


CASES = {
    "cogeneration": (unit, "Gas engine making power and hot water; its size and a mode for each hour (assumed data)")
}
