"""The propane column of Chawankul 2005 under step-response MPC. Minutes, kmol and $/day.

The reflux ratio holds the distillate's propane fraction against a sinusoid, and what swing is left is priced as the
tank that would damp it.
"""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any

import numpy as np

import robustdc as rdc

_PURITY, _SAMPLE, _DAY = 0.783, 10.0, 1440.0
_SHARED = (
    "Assumed: the sampling time, the disturbance, the allowed swing, the limit on the reflux ratio and the decisions' "
    "ranges. Calibrated to the source's tables, so that agreement with them is no reproduction: the operating cost and "
    "the price of variability"
)


def _running_costs(s: Any, ratio: float, price: float) -> dict[str, float]:
    volume = rdc.mpc.storage_volume((s.xD.max - s.xD.min) / 2, 0.001, flow=1.0, frequency=1.0)
    return {"operating": 360.8 + 120.4 * ratio, "variability": 9.37 * price * volume}


def response(v: Any) -> rdc.mpc.StepModel:
    """The published correlations (Eqs. 16 to 19) at the reflux ratio `v.RR`."""
    log = np.log(v.RR)
    spread = sum(a * v.RR**k for k, a in enumerate((11.0143, -20.1858, 14.5541, -4.9532, 0.7913, -0.0469)))
    lag = 32.70 + 6.79 / log + 7.67 / log**2 - 2.76 / log**3 + 0.28 / log**4
    return rdc.mpc.StepModel(0.0405 - 0.0174 * log, lag, 60 * (0.04 * v.RR + 0.09), spread)


def _sampled_lag(v: Any) -> dict[str, Any]:
    """The lag over one sample, exact because the dead time is shorter than a sample."""
    model = response(v)
    gain, lag = model.gain[0, 0] * (1 + v.error * model.uncertainty[0]), model.time_constant[0, 0]
    whole, late = np.exp(-_SAMPLE / lag), np.exp(-(_SAMPLE - model.dead_time[0, 0]) / lag)
    effect = whole * v.effect + gain * ((1 - late) * (v.reflux - v.RR) + (late - whole) * (v.earlier - v.RR))
    return {"effect": effect, "earlier": v.reflux, "xD": _PURITY + effect + v.upset}


def correlations(price: float = 1.0) -> rdc.Problem:
    """The column as its published correlations, at a product `price` (the source uses 1 to 20).

    The search starts at the source's sequential design. The open loop, at a large move weight, is a local optimum.
    """
    states = {"effect": 0.0, "earlier": 1.7, "xD": _PURITY}
    tuning: dict[str, Any] = {"period": _SAMPLE, "horizon": 3, "move_weight": "move_weight", "memory": 56}
    return rdc.Problem(
        rdc.Plant(_sampled_lag, states, {"reflux": 1.7}, period=_SAMPLE),
        controllers=[rdc.StepMPC(response, {"xD": _PURITY}, ["reflux"], covers=["error"], **tuning)],
        disturbances={"upset": rdc.Sinusoid(0, 0.01, period=_DAY, duration=_DAY)},
        cyclic=True,
        uncertain={"error": rdc.Interval(-1, 1)},
        decisions={"RR": rdc.Real(1.5, 1.85, start=1.61), "move_weight": rdc.Real(0.001, 1, start=0.127)},
        limits={"reflux": (None, 1.9)},
        cost=lambda s: {"capital": 392.63 + 15.234 / (s.RR - 1.2777), **_running_costs(s, s.RR, price)},
        units={"time": "min", "cost": "$/day"},
        name="propane-column",
        description="Published (Chawankul 2005): the gain, lag, dead time and gain uncertainty as functions of the "
        f"reflux ratio, and the horizons. {_SHARED}, and the capital cost.",
    )


_FEED = 453.6 / 60
_COMPOSITION = np.array([0.03, 0.20, 0.37, 0.35, 0.05])  # ethane to n-hexane
_VOLATILITY = np.array([7.0, 2.5, 1.0, 0.42, 0.18])


def tray_plant(trays: int) -> rdc.Plant:
    """Ideal trays and constant molar overflow. The rows of `x` are the reboiler, the trays upward, and the drum."""
    stages = np.arange(trays + 2)[:, None]
    holdup = np.array([50.0, *[1.5] * trays, 40.0])[:, None]

    def balances(v: Any) -> dict[str, Any]:
        x, reflux = v.x, v.RR * 0.23 * _FEED
        vapour, weighted = reflux + 0.23 * _FEED, x[:-1] * _VOLATILITY
        # What rises from each stage to the next, less what falls back.
        net = vapour * weighted / weighted.sum(axis=1)[:, None] - (reflux + _FEED * (stages[1:] <= trays // 2)) * x[1:]
        net = np.concatenate([-0.77 * _FEED * x[:1], net, 0.23 * _FEED * x[-1:]])
        fed = _FEED * (stages == trays // 2) * (_COMPOSITION + np.array([0, 1, -1, 0, 0]) * v.upset)
        return {"x": (net[:-1] - net[1:] + fed) / holdup}

    profile = np.linspace([1e-4, 0.03, 0.46, 0.45, 0.06], [0.13, 0.78, 0.08, 0.01, 1e-4], trays + 2)
    return rdc.Plant(
        balances, {"x": profile}, {"RR": 1.8}, outputs={"xD": lambda v: v.x[-1, 1]}, constants={"upset": 0.0}
    )


@lru_cache
def _with_trays(trays: int) -> dict[str, Any]:
    plant = tray_plant(trays)
    steps = rdc.step_model(plant, ["RR"], ["xD"], at={"xD": _PURITY})
    model = rdc.mpc.StepModel(steps.gain, steps.time_constant, steps.dead_time + _SAMPLE, steps.uncertainty)
    analyser = rdc.Controller(
        lambda v: {"reading": v.sample, "sample": v.xD},
        {"reading": _PURITY},
        states={"sample": _PURITY},
        period=_SAMPLE,
    )
    law = rdc.StepMPC(model, {"reading": _PURITY}, ["RR"], period=_SAMPLE, horizon=3, move_weight="move_weight")
    return {"plant": plant, "controllers": [analyser, law]}


def _tray_costs(price: float, s: Any) -> dict[str, float]:
    diameter = 0.6719 * np.sqrt((s.RR.nominal + 1) * 0.23 * _FEED)
    shell = 12.3 * (615 + 324 * diameter**2 + 486 * (6 + 0.76 * s.N) * diameter)
    return {"capital": (shell + 245 * s.N * (0.7 + 1.5 * diameter**2)) / 365, **_running_costs(s, s.RR.nominal, price)}


def trays(price: float = 1.0) -> rdc.Problem:
    """An open tray model. The controller's model is identified anew, by steps, for each number of trays `N`."""
    return rdc.Problem(
        tray_plant(16),
        configure=lambda c: _with_trays(c.N),
        disturbances={"upset": rdc.Sinusoid(0, 0.004, period=_DAY, duration=_DAY)},
        cyclic=True,
        decisions={"N": rdc.Integer(9, 20, start=16), "move_weight": rdc.Real(0.001, 1, start=0.3)},
        limits={"RR": (None, 2.1)},
        cost=partial(_tray_costs, price),
        units={"time": "min", "cost": "$/day"},
        name="propane-column-trays",
        description="Published (Chawankul 2005): the purity, the horizons and the capital cost's formula. The tray "
        f"model, its feed and an analyser's delay of one sample are a substitute. {_SHARED}.",
    )


CASES = {
    "propane-column": (correlations, "Propane column from published correlations; MPC, variability priced as storage"),
    "propane-column-trays": (trays, "The same column as a tray model (assumed data), with the trays as a decision"),
}
