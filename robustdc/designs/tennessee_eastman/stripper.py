"""The stripper: a static split of its two feeds, over a base that holds the product."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc.designs.tennessee_eastman import properties
from robustdc.designs.tennessee_eastman.properties import Stream

_GASES_OVERHEAD = np.array([0.995, 0.991, 0.990])
# For D to H: how readily each is stripped, and its share overhead when no liquid arrives.
_VOLATILITY = np.array([8.5010, 11.402, 11.795, 0.0480, 0.0242])
_DRY_OVERHEAD = np.array([0.9999, 0.999, 0.999, 0.99, 0.98])


@dataclass(frozen=True)
class Base:
    """The conditions in the stripper's base."""

    temperature: Any
    liquid: Any
    liquid_volume: Any


def base(v: Any) -> Base:
    """Return the conditions in the base."""
    moles = v.stripper_holdup.sum()
    liquid = v.stripper_holdup / moles
    temperature = properties.liquid_temperature(liquid, v.stripper_energy / moles)
    return Base(temperature, liquid, moles * properties.molar_volume(liquid, temperature))


def overhead(gas: Stream, liquid: Stream, temperature: Any) -> Stream:
    """Return stream 5, given streams 4 and 10."""
    usual = 363.744 / (177 - np.minimum(temperature, 170)) - 2.22579488
    warmth = np.where(temperature > 170, temperature - 120.262, np.where(temperature < 5.292, 0.1, usual))
    factors = _VOLATILITY * (warmth * gas.flow / np.maximum(liquid.flow, 0.1))
    shares = np.concatenate([_GASES_OVERHEAD, np.where(liquid.flow > 0.1, factors / (1 + factors), _DRY_OVERHEAD)])
    components = shares * (gas.components + liquid.components)
    fractions = components / components.sum()
    return Stream(components.sum(), fractions, properties.vapour_enthalpy(fractions, temperature))


def product(v: Any, sump: Base) -> Stream:
    """Return stream 11."""
    return Stream(10 * v.product_valve, sump.liquid, properties.liquid_enthalpy(sump.liquid, sump.temperature))


def steam_duty(v: Any, sump: Base) -> Any:
    """Return the heat from the steam, in MBtu/h."""
    return 3e-4 * v.steam_valve * (1 + v.steam_excess) * np.maximum(100 - sump.temperature, 0)
