"""Physical properties of the components A to H (Downs and Vogel 1993).

The constants were fitted in mixed units, which the model keeps: h, lbmol, lb, ft³, mmHg absolute, MBtu (10⁶ Btu) and
°C. Only the measurements are metric. Every composition is an array over the eight components.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

A, B, C, D, E, F, G, H = range(8)
GASES, CONDENSABLES = slice(A, D), slice(D, None)

GAS_CONSTANT = 998.9  # mmHg ft³ / (lbmol K)
KELVIN = 273.15
KG_PER_LB = 0.454
FT3_PER_M3 = 35.3145
ATMOSPHERE = 760.0  # mmHg
MOLAR_MASS = np.array([2.0, 25.4, 28.0, 32.0, 46.0, 48.0, 62.0, 76.0])

# Antoine's constants, for D to H.
_ANTOINE = np.array(
    [
        [15.92, 16.35, 16.35, 16.43, 17.21],
        [1444.0, 2114.0, 2114.0, 2748.0, 3318.0],
        [259.0, 265.5, 265.5, 232.9, 249.6],
    ]
)
# The rows of the next three are the coefficients of 1, T and T². The liquid values of A to C are placeholders, but
# they act in the stripper.
_DENSITY = np.array(
    [
        [1.0, 1.0, 1.0, 23.3, 33.9, 32.8, 49.9, 50.5],
        [0.0, 0.0, 0.0, -0.0700, -0.0957, -0.0995, -0.0191, -0.0541],
        [0.0, 0.0, 0.0, -2.00e-4, -1.52e-4, -2.33e-4, -4.25e-4, -1.50e-4],
    ]
)
_LIQUID_HEAT = (1.8e-6 * MOLAR_MASS) * np.array(
    [
        [1.0, 1.0, 1.0, 0.960, 0.573, 0.652, 0.515, 0.471],
        [0.0, 0.0, 0.0, 8.70e-3, 2.41e-3, 2.18e-3, 5.65e-4, 8.70e-4],
        [0.0, 0.0, 0.0, 4.81e-5, 1.82e-5, 1.94e-5, 3.82e-6, 2.62e-6],
    ]
)
_VAPOUR_HEAT = (1.8e-6 * MOLAR_MASS) * np.array(
    [
        [3.411, 0.3799, 0.2491, 0.3567, 0.3463, 0.3930, 0.170, 0.150],
        [7.18e-4, 1.08e-3, 1.36e-5, 8.51e-4, 8.96e-4, 1.02e-3, 0.0, 0.0],
        [6.00e-7, -3.98e-7, -3.93e-8, -3.12e-7, -3.27e-7, -3.12e-7, 0.0, 0.0],
    ]
)
_LATENT_HEAT = 1e-6 * MOLAR_MASS * np.array([1.0, 1.0, 1.0, 86.7, 160.0, 160.0, 225.0, 209.0])
_EXPANSION_WORK = 3.57696e-6  # the gas constant in MBtu / (lbmol K)


@dataclass(frozen=True)
class Stream:
    """A flow in lbmol/h, with its mole fractions and its enthalpy in MBtu/lbmol."""

    flow: Any
    fractions: Any
    enthalpy: Any

    @property
    def components(self) -> Any:
        """The flow of each component."""
        return self.flow * self.fractions

    @property
    def heat(self) -> Any:
        """The flow of enthalpy."""
        return self.flow * self.enthalpy


@dataclass(frozen=True)
class Flash:
    """A vessel in which A to C are an ideal gas over an ideal liquid of D to H, which holds all the energy."""

    temperature: Any
    liquid: Any
    liquid_volume: Any
    vapour_volume: Any
    partial_pressures: Any
    pressure: Any
    vapour: Any


def flash(holdup: Any, energy: Any, volume: Any) -> Flash:
    """Return the conditions in a vessel of the given volume."""
    moles = holdup[CONDENSABLES].sum()
    liquid = np.concatenate([np.zeros(3), holdup[CONDENSABLES] / moles])
    temperature = liquid_temperature(liquid, energy / moles)
    liquid_volume = moles * molar_volume(liquid, temperature)
    space = volume - liquid_volume
    saturation = np.exp(_ANTOINE[0] - _ANTOINE[1] / (temperature + _ANTOINE[2]))
    gases = holdup[GASES] * (GAS_CONSTANT * (temperature + KELVIN) / space)
    partial = np.concatenate([gases, liquid[CONDENSABLES] * saturation])
    return Flash(temperature, liquid, liquid_volume, space, partial, partial.sum(), partial / partial.sum())


def molar_mass(fractions: Any) -> Any:
    """Return the mean molar mass."""
    return MOLAR_MASS @ fractions


def molar_volume(liquid: Any, temperature: Any) -> Any:
    """Return the volume of a liquid in ft³/lbmol."""
    return (liquid * MOLAR_MASS / _polynomial(_DENSITY, temperature)).sum()


def liquid_enthalpy(liquid: Any, temperature: Any) -> Any:
    """Return the enthalpy of a liquid in MBtu/lbmol."""
    return _integral(_LIQUID_HEAT @ liquid, temperature)


def vapour_enthalpy(vapour: Any, temperature: Any) -> Any:
    """Return the enthalpy of a vapour in MBtu/lbmol."""
    return _LATENT_HEAT @ vapour + _integral(_VAPOUR_HEAT @ vapour, temperature)


def liquid_temperature(liquid: Any, energy: Any) -> Any:
    """Return the temperature of a liquid with this energy per mole."""
    return _temperature(_LIQUID_HEAT @ liquid, energy)


def vapour_temperature(vapour: Any, energy: Any) -> Any:
    """Return the temperature of a vapour with this internal energy per mole."""
    capacity = _VAPOUR_HEAT @ vapour - np.array([_EXPANSION_WORK, 0.0, 0.0])
    return _temperature(capacity, energy - _LATENT_HEAT @ vapour + _EXPANSION_WORK * KELVIN)


def driven_by(drop: Any) -> Any:
    """Return the square root of a pressure drop, and zero, with no slope, where the drop is reversed."""
    return np.where(drop > 0, np.sqrt(np.maximum(drop, 1e-30)), 0.0)


def _polynomial(coefficients: Any, temperature: Any) -> Any:
    return coefficients[0] + temperature * (coefficients[1] + temperature * coefficients[2])


def _integral(capacity: Any, temperature: Any) -> Any:
    return temperature * (capacity[0] + temperature * (capacity[1] / 2 + temperature * (capacity[2] / 3)))


def _temperature(capacity: Any, heat: Any) -> Any:
    # Four Newton steps reach rounding anywhere in 20 to 180 °C. A fixed count needs no branch, so the model traces.
    temperature = 100.0
    for _ in range(4):
        temperature = temperature - (_integral(capacity, temperature) - heat) / _polynomial(capacity, temperature)
    return temperature
