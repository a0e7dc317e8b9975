"""The activated-sludge plant of Manresa (Mehta 2016, 4.3; Rafiei 2020, 3.4 and 4.2). Hours, m, m³/h and mg/L."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import robustdc as rdc

_SOURCE = (
    "Published (Mehta 2016; Rafiei 2020): the model's form, its kinetics, the feed's levels, the limits and the cost. "
    "Assumed: the settling law, the layers' depths, the mixing balances, the clip on the purge, 2,000 h for each "
    "level, the decisions' ranges and the start values. The underflow of 400 m³/h is fitted to a published figure."
)
_CONSTANTS = {
    **{"mu": 0.1824, "y": 0.5948, "ks": 300.0, "kd": 5e-5, "kc": 1.33e-4, "fd": 0.2, "n": 2.0},
    **{"kla": 0.7, "k01": 1e-4, "cs": 8.0, "ld": 2.0, "lb": 1.0, "lr": 0.5, "q2": 400.0, "si": 366.0, "xi": 80.0},
}
_FEED = {
    "qi": [500, 480, 520, 480, 500, 520, 520],
    "si": [366, 371, 361, 366, 371, 366, 366],
    "xi": [80, 75, 85, 80, 75, 85, 80],
}
_UNITS = {
    **dict.fromkeys(("x", "s", "c", "xd", "xb", "xr", "si", "xi", "s_sp", "c_sp"), "mg/L"),
    **dict.fromkeys(("qi", "qp", "q2", "purge"), "m³/h"),
    **dict.fromkeys(("tau1", "tau2", "time"), "h"),
    **{"A": "m²", "V": "m³", "sludge_age": "d", "cost": "$/yr"},
}


def _settling(z: Any) -> Any:
    return 3.1563 * z * np.exp(-7.8567e-4 * z)


def _balances(v: Any) -> dict[str, Any]:
    recycle, overflow = v.q2 - v.purge, v.qi - v.purge
    through = v.qi + recycle
    growth, decay = v.mu * v.x * v.s / (v.ks + v.s), v.kd * v.x**v.n / v.s + v.kc * v.x
    return {
        "x": v.y * growth - decay + (v.qi * v.xi + recycle * v.xr - through * v.x) / v.V,
        "s": -growth + v.fd * decay + v.qi * (v.si - v.s) / v.V,
        "xd": (overflow * (v.xb - v.xd) / v.A - _settling(v.xd)) / v.ld,
        "xb": (through * (v.x - v.xb) / v.A + _settling(v.xd) - _settling(v.xb)) / v.lb,
        "xr": (v.q2 * (v.xb - v.xr) / v.A + _settling(v.xb)) / v.lr,
        "c": v.kla * v.fk * (v.cs - v.c) - v.k01 * growth - through * v.c / v.V,
    }


_OUTPUTS = {
    "purge": lambda v: np.clip(v.qp, 0.001, v.q2),
    "purge_ratio": lambda v: v.qp / v.q2,
    "sludge_age": lambda v: (v.V * v.x + v.A * v.lr * v.xr) / (24 * v.purge * v.xr),  # days
    "offset_squared": lambda v: (100 - v.s) ** 2,
}


def _fixed_cost(s: Any) -> dict[str, float]:
    return {"capital": 0.16 * (3500 * s.V + 2300 * s.A), "operating": 870 * (s.fk.nominal + s.qp.nominal)}


def steps() -> rdc.Problem:
    """The purge holds the substrate and the turbines hold the oxygen. The cost is in $/yr."""
    return rdc.Problem(
        rdc.Plant(
            _balances,
            states={"x": 1500.0, "s": 90.0, "xd": 30.0, "xb": 400.0, "xr": 3500.0, "c": 0.05},
            inputs={"qp": 25.0, "fk": 0.01},
            outputs=_OUTPUTS,
            constants=_CONSTANTS,
        ),
        controllers=[
            rdc.PI("s", "qp", setpoint="s_sp", gain="Kc1", reset="tau1"),
            rdc.PI("c", "fk", setpoint="c_sp", gain="Kc2", reset="tau2"),
        ],
        disturbances={name: rdc.Steps(levels, every=2000) for name, levels in _FEED.items()},
        decisions={
            "A": rdc.Real(500, 5000, start=2500),
            "V": rdc.Real(500, 5000, start=2000),
            "s_sp": rdc.Real(70, 100, start=90),
            "c_sp": rdc.Real(0.001, 1, start=0.05),
            "Kc1": rdc.Real(0.01, 20, start=0.1),
            "Kc2": rdc.Real(0.01, 1, start=0.1),
            "tau1": rdc.Real(1, 70, start=10),
            "tau2": rdc.Real(1, 70, start=10),
        },
        limits={"s": (None, 100), "purge_ratio": (0.01, 0.2), "sludge_age": (0.8, 15)},
        cost=lambda s: {**_fixed_cost(s), "variability": 1e5 * (s.s.max - s.s_sp)},
        units=_UNITS,
        name="wastewater",
        description=_SOURCE,
    )


def ramps() -> rdc.Problem:
    """Each level of the feed is reached by a ramp."""
    return steps().replace(
        disturbances={name: rdc.Steps(levels, every=2000, ramp=1000) for name, levels in _FEED.items()},
        name="wastewater-ramp",
        description=f"{_SOURCE} The ramps' slopes are published, and their sequence is assumed.",
    )


def uncertain() -> rdc.Problem:
    """The steps, with eight realisations of the kinetics and the expected cost."""
    factors = {
        "mu": [1, 1.1, 0.9, 1.1, 0.9, 1.05, 0.95, 0.98],
        "kd": [1, 1.1, 0.9, 0.9, 1.1, 0.95, 1.1, 1.07],
        "kc": [1, 1.1, 0.9, 1.1, 0.9, 1.05, 0.95, 0.97],
    }
    values = {name: _CONSTANTS[name] * np.array(column) for name, column in factors.items()}
    return steps().replace(
        uncertain=rdc.Weighted.jointly({name: list(column) for name, column in values.items()}, [0.3] + [0.1] * 7),
        combine="expected",
        name="wastewater-uncertain",
        description=f"{_SOURCE} The realisations and their weights are published.",
    )


def stochastic(scenario: int) -> rdc.Problem:
    """One of the scenarios 1 to 9 of Rafiei 2020, chapter 4."""
    from scipy.stats import norm, uniform

    base = steps()
    parameters = {"mu": uniform(0.1, 0.1)} if scenario >= 4 else {}
    if scenario >= 5:
        parameters |= {"kc": uniform(0.66e-4, 1.33e-4), "kd": uniform(2.5e-5, 3e-5)}
        parameters |= {"si": norm(366, 5), "xi": norm(80, 5)}
    if scenario == 9:
        parameters["n"] = uniform(1.8, 0.4)
    demands: dict[int, dict[str, Any]] = {
        1: {"sigmas": 3},
        6: {"coverage": 0.9999, "limits": {"s": 0.5}},
        7: {"coverage": 0.5, "limits": {"s": 0.99}},
        8: {"coverage": 0.9999},
    }
    feed = rdc.Sinusoid(600, norm(10, 10), frequency=norm(0.001, 0.001), duration=14_000)
    large = {"A": rdc.Real(500, 5000, start=4500), "V": rdc.Real(500, 5000, start=4000)}
    return base.replace(
        disturbances={"qi": feed if scenario > 2 else rdc.Steps.random(norm(600, 20), every=2000, count=6)},
        uncertain=parameters,
        decisions={**base.decisions, **large},
        chance=rdc.Chance(share="time", **demands.get(scenario, {})),
        cost=lambda s: {**_fixed_cost(s), "variability": 1e5 * s.offset_squared.mean},
        name=f"wastewater-sc{scenario}",
        description=f"{_SOURCE} The distributions and coverages are published. Assumed: that their second parameter "
        "is a standard deviation, the horizon of 14,000 h, coverage as a share of time, and the time mean in the cost.",
    )


_SCENARIOS = (
    "random feed steps; mean + 3 standard deviations",
    "random feed steps; coverage 0.99",
    "a random sine in the feed; coverage 0.99",
    "the sine and a random growth rate; coverage 0.99",
    "the sine and five random parameters; coverage 0.99",
    "the inputs of sc5; coverage 0.5 for the substrate and 0.9999 for the rest",
    "the inputs of sc5; coverage 0.99 for the substrate and 0.5 for the rest",
    "the inputs of sc5; coverage 0.9999",
    "the inputs of sc5 and a random order of decay; coverage 0.99",
)
CASES = {
    "wastewater": (steps, "An activated-sludge plant with substrate and oxygen loops, under feed steps"),
    "wastewater-ramp": (ramps, "The same plant under feed ramps"),
    "wastewater-uncertain": (uncertain, "The same plant with eight realisations of its kinetics"),
    **{f"wastewater-sc{n}": (partial(stochastic, n), f"The plant with {line}") for n, line in enumerate(_SCENARIOS, 1)},
}
