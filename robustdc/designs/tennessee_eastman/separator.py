"""The condenser and separator, with the recycle compressor and the purge."""

from __future__ import annotations

from typing import Any

import numpy as np

from robustdc.designs.tennessee_eastman import properties
from robustdc.designs.tennessee_eastman.properties import Flash, Stream


def condenser_duty(v: Any, inflow: Stream, reactor_temperature: Any) -> Any:
    """Return the heat that the condenser gives to the process, in MBtu/h; it is negative."""
    load = (inflow.flow / 3528.73) ** 4
    conductance = 0.404655 * load / (1 + load) * (1 - 0.25 * v.condenser_fouling)
    return conductance * (v.condenser_coolant_temperature - reactor_temperature)


def coolant_rate(v: Any, duty: Any) -> Any:
    """Return how fast the water that leaves the condenser warms."""
    carried = 500.53 * 12 * v.condenser_coolant_valve * (v.condenser_coolant_inlet - v.condenser_coolant_temperature)
    return (carried - 1e6 / 1.8 * duty) / 11138


def recycle(v: Any, separator: Flash, discharge_pressure: Any) -> tuple[Stream, Any]:
    """Return stream 8, and the compressor's power in MBtu/h.

    The stream's enthalpy includes that work, so the separator's balance loses it. Ricker notes this as a flaw of the
    original, but every published steady state depends on it.
    """
    mass, rise = properties.molar_mass(separator.vapour), discharge_pressure - separator.pressure
    throughput = 280275 * (1 + (1 - np.clip(discharge_pressure / separator.pressure, 1, 1.3) ** 3) / 1.197)
    kelvin = separator.temperature + properties.KELVIN
    power = 1.8e-6 * 1.9872 * kelvin * throughput * rise / (mass * separator.pressure)
    flow = np.maximum(throughput - 53.349 * v.bypass_valve * properties.driven_by(rise), 1e-3) / mass
    enthalpy = properties.vapour_enthalpy(separator.vapour, separator.temperature) + power / flow
    return Stream(flow, separator.vapour, enthalpy), power


def purge(v: Any, separator: Flash) -> Stream:
    """Return stream 9."""
    mass = 0.151169 * v.purge_valve * properties.driven_by(separator.pressure - properties.ATMOSPHERE)
    enthalpy = properties.vapour_enthalpy(separator.vapour, separator.temperature)
    return Stream(mass / properties.molar_mass(separator.vapour), separator.vapour, enthalpy)


def underflow(v: Any, separator: Flash) -> Stream:
    """Return stream 10."""
    enthalpy = properties.liquid_enthalpy(separator.liquid, separator.temperature)
    return Stream(15 * v.underflow_valve, separator.liquid, enthalpy)
