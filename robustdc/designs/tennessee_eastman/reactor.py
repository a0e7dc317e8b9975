"""The reactor: four gas-phase reactions over a boiling liquid, cooled by a coil."""

from __future__ import annotations

from typing import Any

import numpy as np

from robustdc.designs.tennessee_eastman import properties
from robustdc.designs.tennessee_eastman.properties import A, C, D, E, Flash, Stream

# A + C + D -> G;  A + C + E -> H;  A + E -> F;  1.5 D -> F.
_STOICHIOMETRY = np.array(
    [
        [-1, 0, -1, -1, 0, 0, 1, 0],
        [-1, 0, -1, 0, -1, 0, 0, 1],
        [-1, 0, 0, 0, -1, 1, 0, 0],
        [0, 0, 0, -1.5, 0, 1, 0, 0],
    ]
)
_HEATS = np.array([0.06899381054, 0.05, 0.0, 0.0])  # MBtu/lbmol


def reactions(v: Any, reactor: Flash) -> tuple[Any, Any]:
    """Return the net generation of each component in lbmol/h, and the heat released in MBtu/h."""
    p, thermal = reactor.partial_pressures, 1.987 * (reactor.temperature + properties.KELVIN)
    shared = np.maximum(p[A], 1e-30) ** 1.1544 * np.maximum(p[C], 1e-30) ** 0.3735
    side = np.exp(53.4060443 - 60000 / thermal) * p[A]
    rates = reactor.vapour_volume * np.array(
        [
            v.G_activity * np.exp(31.5859536 - 40000 / thermal) * shared * p[D],
            v.H_activity * np.exp(3.00094014 + v.H_rate_shift - 20000 / thermal) * shared * p[E],
            side * p[E],
            0.767488334 * side * p[D],
        ]
    )
    return rates @ _STOICHIOMETRY, rates @ _HEATS


def coil_duty(v: Any, reactor: Flash) -> Any:
    """Return the heat that the coil gives to the reactor, in MBtu/h; it is negative."""
    wetted, speed = np.clip(reactor.liquid_volume / 312 - 0.25, 0, 1), 1.5 + v.agitator_valve / 100
    conductance = 0.85549 * wetted * (-0.5 * speed**2 + 2.75 * speed - 2.5) * (1 - 0.35 * v.coil_fouling)
    return conductance * (v.reactor_coolant_temperature - reactor.temperature)


def coolant_rate(v: Any, duty: Any) -> Any:
    """Return how fast the water that leaves the coil warms."""
    carried = 500.53 * 10 * v.reactor_coolant_valve * (v.reactor_coolant_inlet - v.reactor_coolant_temperature)
    return (carried - 1e6 / 1.8 * duty) / 7060


def outlet(v: Any, reactor: Flash, separator_pressure: Any) -> Stream:
    """Return stream 7."""
    mass = 4574.21 * (1 - 0.25 * v.outlet_restriction) * properties.driven_by(reactor.pressure - separator_pressure)
    enthalpy = properties.vapour_enthalpy(reactor.vapour, reactor.temperature)
    return Stream(mass / properties.molar_mass(reactor.vapour), reactor.vapour, enthalpy)
