"""The stirred reactor of Diangelakis 2017, Eqs. 14 to 16, on substitute constants. Seconds and K."""

from __future__ import annotations

from typing import Any

import numpy as np

import robustdc as rdc

_HORIZON = 100
#: The heat balance at full conversion, for V = 750 and q = 4.5.
_MODEL = rdc.mpc.LinearModel(0.752, 0.243, 1, E=1.09, period=1)


def _balances(v: Any) -> dict[str, Any]:
    rate = 7.2e10 * v.Ca * np.exp(-8750 / v.T)
    heat = 5e4 * rate + 5e4 * (v.Tc - v.T) / v.V
    return {"Ca": v.q / v.V * (v.Ca0 - v.Ca) - rate, "T": v.q / v.V * (350 - v.T) + heat / (1000 * 0.239)}


def _settling(c: Any) -> dict[str, Any]:
    """An upstream tank stills the feed for the first `c.settling` seconds."""
    spans = {level: time for level, time in ((1, c.settling), (0, _HORIZON - c.settling)) if time}
    return {"disturbances": {"stilled": rdc.Steps(list(spans), every=list(spans.values()))}}


def _cost(s: Any) -> dict[str, float]:
    return {
        "equipment": 10 * (s.V - 750) / np.pi + 1000 + 400 * (s.settling > 0),
        "settling": 4 * s.settling,
        "product": -s.converted.integral,
    }


def reactor() -> rdc.Problem:
    """A start-up from an empty, cold reactor. The cost is the source's objective with its sign reversed."""
    outputs = {
        "Ca0": lambda v: v.Ca0_nom + v.Ca0_dev * (1 - v.stilled) * v.wave,
        "q": lambda v: v.q_nom + v.q_dev * (1 - v.stilled) * v.wave,
        "converted": lambda v: v.q * (v.Ca0 - v.Ca),
    }
    limits = {"Tc": (200, 500), "T": (100, 450)}
    law = rdc.MPC(_MODEL, {"T": "Tsp"}, ["Tc"], measured=["Ca0"], horizon=3, moves=3, move_weight=0.1, limits=limits)
    return rdc.Problem(
        rdc.Plant(_balances, {"Ca": 1e-3, "T": 400.0}, {"Tc": 370.0}, outputs=outputs),
        controllers=[law],
        disturbances={"wave": rdc.Sinusoid(0, 1, period=_HORIZON, duration=_HORIZON)},
        configure=_settling,
        initial={"Ca": 0, "T": 350, "Tc": 350, "Tc.model": lambda v: _MODEL.steady_state(350, v.Ca0)},
        decisions={
            "settling": rdc.Integer(0, _HORIZON, start=4),
            "V": rdc.Real(500, 1000, start=750),
            "Ca0_nom": rdc.Real(5, 15, start=7),
            "Ca0_dev": rdc.Real(0, 5, start=1),
            "q_nom": rdc.Real(2, 30, start=4),
            "q_dev": rdc.Real(0, 2, start=0.5),
            "Tsp": rdc.Real(350, 450, start=400),
        },
        limits={"T": (None, 450)},
        cost=_cost,
        units={"T": "K", "Tc": "K", "Tsp": "K", "settling": "s", "time": "s"},
        name="mpc-cstr",
        description="Published (Diangelakis 2017): the plant's form, the cost's terms, the horizons and the limits. "
        "Assumed: every physical constant (those of the common exothermic benchmark), the initial state, the "
        "controller's model and weights, and the sign of the cost. The feed may be as rich as the published "
        "controller allows, and its flow is limited by the cooling alone.",
    )


CASES = {
    "mpc-cstr": (reactor, "Exothermic reactor started up under MPC, with an optional settling tank (assumed data)")
}
