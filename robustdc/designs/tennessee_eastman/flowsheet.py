"""The units joined into the 50-state plant of Downs and Vogel (1993), with its 41 measurements."""

from __future__ import annotations

from typing import Any

import numpy as np

import robustdc as rdc
from robustdc.designs.tennessee_eastman import economics, feeds, properties, reactor, separator, stripper
from robustdc.designs.tennessee_eastman.properties import FT3_PER_M3, KG_PER_LB, MOLAR_MASS, G, H, Stream

#: In the paper's order: each valve's lag in seconds, and its position in per cent in Ricker's (1995) mode 1.
VALVES = {
    "D": (8, 62.935),
    "E": (8, 53.147),
    "A": (6, 26.248),
    "AC": (9, 60.566),
    "bypass": (7, 1.0),
    "purge": (5, 25.77),
    "underflow": (5, 37.266),
    "product": (5, 46.444),
    "steam": (120, 1.0),
    "reactor_coolant": (5, 35.992),
    "condenser_coolant": (5, 12.431),
    "agitator": (5, 100.0),
}

#: Ricker's (1995) mode 1, in the order of the original's states.
MODE_1 = {
    "reactor_holdup": [11.97972, 7.990269, 4.797869, 0.2750631, 18.2497, 6.071869, 138.7722, 136.0679],
    "reactor_energy": 2.523568,
    "separator_holdup": [62.92043, 41.96686, 25.19959, 0.1536595, 10.85603, 3.611918, 52.32367, 41.05837],
    "separator_energy": 0.6471054,
    "stripper_holdup": [0.4265261, 0.007914927, 0.8970239, 0.00977853, 0.5235392, 0.1686537, 48.3996, 39.48389],
    "stripper_energy": 0.3808436,
    "mixer_holdup": [113.7369, 52.71549, 66.21148, 21.2991, 59.00954, 14.27687, 17.45279, 8.389233],
    "mixer_energy": 1.133535,
    "reactor_coolant_temperature": 102.4279,
    "condenser_coolant_temperature": 91.99367,
    **{f"{name}_valve": position for name, (_, position) in VALVES.items()},
}

#: The vessels in ft³, and the quantities behind the original's disturbances. `feed_A` and `feed_B` are mole fractions
#: in stream 4; `H_rate_shift` is added to the exponent of the second reaction's rate.
CONSTANTS = {
    "reactor_volume": 1300.0,
    "separator_volume": 3500.0,
    "stripper_volume": 156.5,
    "feed_A": 0.485,
    "feed_B": 0.005,
    "D_feed_temperature": 45.0,
    "AC_feed_temperature": 45.0,
    "reactor_coolant_inlet": 35.0,
    "condenser_coolant_inlet": 40.0,
    "A_supply": 1.0,
    "AC_supply": 1.0,
    "G_activity": 1.0,
    "H_activity": 1.0,
    "H_rate_shift": 0.0,
    "steam_excess": 0.0,
    "coil_fouling": 0.0,
    "condenser_fouling": 0.0,
    "outlet_restriction": 0.0,
}


def plant() -> rdc.Plant:
    """Return the open-loop plant, with time in hours. Its inputs are the valve commands, such as `purge_command`."""
    commands = {f"{name}_command": position for name, (_, position) in VALVES.items()}
    return rdc.Plant(balances, MODE_1, commands, outputs=measurements, constants=CONSTANTS)


class _Flowsheet:
    """Every vessel, stream and duty at one state. Streams carry the paper's numbers."""

    def __init__(self, v: Any) -> None:
        self.reactor = properties.flash(v.reactor_holdup, v.reactor_energy, v.reactor_volume)
        self.separator = properties.flash(v.separator_holdup, v.separator_energy, v.separator_volume)
        self.stripper, self.mixer = stripper.base(v), feeds.mixer(v)
        self.streams = streams = dict(enumerate(feeds.feeds(v), start=1))
        streams[6] = feeds.reactor_feed(self.mixer, self.reactor.pressure)
        streams[7] = reactor.outlet(v, self.reactor, self.separator.pressure)
        streams[8], self.power = separator.recycle(v, self.separator, self.mixer.pressure)
        streams[9] = separator.purge(v, self.separator)
        streams[10] = separator.underflow(v, self.separator)
        streams[11] = stripper.product(v, self.stripper)
        streams[5] = stripper.overhead(streams[4], streams[10], self.stripper.temperature)
        self.steam = stripper.steam_duty(v, self.stripper)

    def balance(self, vessel: str, into: list[int], out: list[int], heat: Any, made: Any = 0.0) -> dict[str, Any]:
        """Return the rates of change of a vessel's holdups and energy."""
        entering, leaving = ([self.streams[number] for number in numbers] for numbers in (into, out))
        return {
            f"{vessel}_holdup": sum(s.components for s in entering) - sum(s.components for s in leaving) + made,
            f"{vessel}_energy": sum(s.heat for s in entering) - sum(s.heat for s in leaving) + heat,
        }


def balances(v: Any) -> dict[str, Any]:
    """Return the time derivative of each state."""
    now = _Flowsheet(v)
    made, released = reactor.reactions(v, now.reactor)
    coil = reactor.coil_duty(v, now.reactor)
    condenser = separator.condenser_duty(v, now.streams[7], now.reactor.temperature)
    return {
        **now.balance("reactor", [6], [7], released + coil, made),
        **now.balance("separator", [7], [8, 9, 10], condenser),
        **now.balance("stripper", [4, 10], [5, 11], now.steam),
        **now.balance("mixer", [1, 2, 3, 5, 8], [6], 0.0),
        "reactor_coolant_temperature": reactor.coolant_rate(v, coil),
        "condenser_coolant_temperature": separator.coolant_rate(v, condenser),
        **{
            f"{name}_valve": (np.clip(v[f"{name}_command"], 0, 100) - v[f"{name}_valve"]) * (3600 / lag)
            for name, (lag, _) in VALVES.items()
        },
    }


def measurements(v: Any) -> dict[str, Any]:
    """Return the measurements without noise or delay, the products' flows in kg/h, and the operating cost in $/h.

    Gas flows are in kscmh, the D and E feeds and the steam in kg/h, liquid flows in m³/h, pressures in kPa gauge,
    levels and compositions in per cent, and the power in kW. The coolants' temperatures are states.
    """
    now = _Flowsheet(v)
    streams = now.streams
    measured = {
        "A_feed": _standard_flow(streams[1]),
        "D_feed": KG_PER_LB * properties.molar_mass(streams[2].fractions) * streams[2].flow,
        "E_feed": KG_PER_LB * properties.molar_mass(streams[3].fractions) * streams[3].flow,
        "AC_feed": _standard_flow(streams[4]),
        "recycle_flow": _standard_flow(streams[8]),
        "reactor_feed": _standard_flow(streams[6]),
        "reactor_pressure": _gauge(now.reactor.pressure),
        "reactor_level": 100 * (now.reactor.liquid_volume - 84.6) / 666.7,
        "reactor_temperature": now.reactor.temperature,
        "purge_flow": _standard_flow(streams[9]),
        "separator_temperature": now.separator.temperature,
        "separator_level": separator_level(now.separator.liquid_volume),
        "separator_pressure": _gauge(now.separator.pressure),
        "underflow": _liquid_flow(streams[10], now.separator.temperature),
        "stripper_level": stripper_level(now.stripper.liquid_volume, v.stripper_volume),
        "stripper_pressure": _gauge(now.mixer.pressure),
        "product_flow": _liquid_flow(streams[11], now.stripper.temperature),
        "stripper_temperature": now.stripper.temperature,
        "steam_flow": KG_PER_LB * 1040 * now.steam,
        "compressor_power": 293.07 * now.power,
        "reactor_feed_analysis": 100 * now.mixer.vapour,
        "purge_analysis": 100 * now.separator.vapour,
        "product_analysis": 100 * now.stripper.liquid,
        "G_flow": KG_PER_LB * MOLAR_MASS[G] * streams[11].components[G],
        "H_flow": KG_PER_LB * MOLAR_MASS[H] * streams[11].components[H],
    }
    return {**measured, "operating_cost": economics.operating_cost(measured, streams[11].flow)}


def separator_level(liquid_volume: Any) -> Any:
    """Return the reading in per cent for a volume of liquid in ft³."""
    return 100 * (liquid_volume - 27.5) / 290


def stripper_level(liquid_volume: Any, vessel_volume: Any) -> Any:
    """Return the reading in per cent for a volume of liquid in ft³."""
    return 100 * (liquid_volume - 78.25) / vessel_volume


def _standard_flow(stream: Stream) -> Any:
    return stream.flow * (0.359 / FT3_PER_M3)


def _liquid_flow(stream: Stream, temperature: Any) -> Any:
    return stream.flow * properties.molar_volume(stream.fractions, temperature) / FT3_PER_M3


def _gauge(pressure: Any) -> Any:
    return 101.325 * (pressure / properties.ATMOSPHERE - 1)
