"""The non-isothermal CSTR of Mehta 2016, sections 4.1 and 4.2. Minutes, L, K, mol/L and J."""

from __future__ import annotations

from typing import Any

import numpy as np

import robustdc as rdc

_SOURCE = (
    "Published (Mehta 2016): the model, the feed's levels, the realisations, the limits and the cost. Repaired: the "
    "exponent of k0, the vessel's diameter, the loops' numbering and the unit of the cooling limit. Assumed: 20 min "
    "for each level, the decisions' ranges and the start values. The published designs break the published limits."
)
_CONSTANTS = {"k0": 7.2e10, "E": 83145.0, "R": 8.3144, "dH": 47800.0, "rho": 1000.0, "Cp": 0.239, "CAF": 1.0}
_UNITS = {
    **dict.fromkeys(("T", "Tsp", "TF"), "K"),
    **dict.fromkeys(("tau1", "tau2", "time"), "min"),
    **{"V": "L", "Vsp": "L", "q": "L/min", "qF": "L/min", "CA": "mol/L", "loss": "mol/min", "cost": "$/yr"},
}


def _balances(v: Any) -> dict[str, Any]:
    rate = v.k0 * np.exp(-v.E / (v.R * v.T)) * v.CA
    return {
        "V": v.qF - v.q,
        "T": v.qF * (v.TF - v.T) / v.V + v.dH * rate / (v.rho * v.Cp) - 48.1909 * v.cooling,
        "CA": v.qF * (v.CAF - v.CA) / v.V - rate,
    }


def _outputs(v: Any) -> dict[str, Any]:
    outflow = 10 * v.uV * np.sqrt(v.V)
    return {"q": outflow, "loss": outflow * v.CA, "cooling": v.uT / (v.rho * v.Cp * v.V)}


def _cost(s: Any) -> dict[str, float]:
    diameter = (0.03532 * s.V.max / np.pi) ** (1 / 3)  # ft, of a cylinder four diameters high
    return {"capital": 1917 * 0.2 * diameter**1.066 * (4 * diameter) ** 0.802, "variability": 105.12 * s.loss.max}


def nominal() -> rdc.Problem:
    """The outflow holds the volume and the cooling holds the temperature. The cost is in $/yr."""
    return rdc.Problem(
        rdc.Plant(
            _balances,
            states={"V": 1000.0, "T": 460.0, "CA": 0.01},
            inputs={"uV": 0.6, "uT": 1e5},
            outputs=_outputs,
            constants=_CONSTANTS,
        ),
        controllers=[
            rdc.PI("V", "uV", setpoint="Vsp", gain=lambda v: -v.Kc1, reset="tau1"),
            rdc.PI("T", "uT", setpoint="Tsp", gain=lambda v: -v.Kc2, reset="tau2"),
        ],
        disturbances={
            "qF": rdc.Steps([200, 150, 150, 250, 250, 150, 250, 150, 250, 150, 250], every=20),
            "TF": rdc.Steps([400, 330, 550, 330, 550, 550, 550, 330, 330, 330, 300], every=20),
        },
        decisions={
            "Vsp": rdc.Real(50, 10_000, start=1000),
            "Tsp": rdc.Real(400, 480, start=470),
            "Kc1": rdc.Real(0.1, 5, start=1),
            "Kc2": rdc.Real(100, 3000, start=1000),
            "tau1": rdc.Real(0.1, 10, start=1),
            "tau2": rdc.Real(0.1, 10, start=1),
        },
        limits={"T": (400, 480), "CA": (None, 0.05), "cooling": (None, 11)},
        cost=_cost,
        units=_UNITS,
        name="cstr",
        description=_SOURCE,
    )


def uncertain() -> rdc.Problem:
    """The same reactor with five realisations of its kinetics, and the expected cost."""
    factors = {"E": [1, 1.1, 0.9, 0.9, 1.1], "k0": [1, 1.1, 0.9, 1.1, 0.9]}
    values = {name: [_CONSTANTS[name] * factor for factor in column] for name, column in factors.items()}
    realisations = rdc.Weighted.jointly(values, [0.4, 0.15, 0.15, 0.15, 0.15])
    return nominal().replace(uncertain=realisations, combine="expected", name="cstr-uncertain")


CASES = {
    "cstr": (nominal, "An exothermic reactor with volume and temperature loops, under feed steps"),
    "cstr-uncertain": (uncertain, "The same reactor with five realisations of its kinetics"),
}
