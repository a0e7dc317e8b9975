"""The four feeds, and the zone in which they mix with the recycle on their way to the reactor."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc.designs.tennessee_eastman import properties
from robustdc.designs.tennessee_eastman.properties import Stream

_MIXER_VOLUME = 5000.0
_FEED_TEMPERATURE = 45.0
_A_FEED = np.array([0.9999, 0.0001, 0, 0, 0, 0, 0, 0])
_D_FEED = np.array([0, 0.0001, 0, 0.9999, 0, 0, 0, 0])
_E_FEED = np.array([0, 0, 0, 0, 0.9999, 0.0001, 0, 0])


@dataclass(frozen=True)
class Mixer:
    """The conditions in the mixing zone, which holds only vapour."""

    temperature: Any
    pressure: Any
    vapour: Any


def feeds(v: Any) -> tuple[Stream, Stream, Stream, Stream]:
    """Return streams 1 to 4: A, D, E, and A with C."""
    mixed = np.array([v.feed_A, v.feed_B, 1 - v.feed_A - v.feed_B, 0, 0, 0, 0, 0])
    return (
        _vapour(v.A_supply * v.A_valve, _A_FEED, _FEED_TEMPERATURE),
        _vapour(4 * v.D_valve, _D_FEED, v.D_feed_temperature),
        _vapour(4 * v.E_valve, _E_FEED, _FEED_TEMPERATURE),
        _vapour(15 * v.AC_supply * v.AC_valve + 1e-10, mixed, v.AC_feed_temperature),
    )


def mixer(v: Any) -> Mixer:
    """Return the conditions in the mixing zone."""
    moles = v.mixer_holdup.sum()
    vapour = v.mixer_holdup / moles
    temperature = properties.vapour_temperature(vapour, v.mixer_energy / moles)
    pressure = moles * (temperature + properties.KELVIN) * (properties.GAS_CONSTANT / _MIXER_VOLUME)
    return Mixer(temperature, pressure, vapour)


def reactor_feed(zone: Mixer, reactor_pressure: Any) -> Stream:
    """Return stream 6."""
    flow = 1937.6 * properties.driven_by(zone.pressure - reactor_pressure) / properties.molar_mass(zone.vapour)
    return _vapour(flow, zone.vapour, zone.temperature)


def _vapour(flow: Any, fractions: Any, temperature: Any) -> Stream:
    return Stream(flow, fractions, properties.vapour_enthalpy(fractions, temperature))
