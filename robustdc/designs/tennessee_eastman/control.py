"""The 17 PI loops of Ricker (1996), continuous or sampled.

Loop `name` is tuned by the constants `name_gain` and `name_reset`. Reset times are in minutes, as in the sources.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import robustdc as rdc
from robustdc.designs.tennessee_eastman import flowsheet
from robustdc.designs.tennessee_eastman.properties import A, C, G

#: Ricker's set points. `A_share_sp` is A as a percentage of A + C in the reactor's feed, and `AC_sp` their sum.
SET_POINTS = {
    "production_sp": 22.89,
    "stripper_level_sp": 50.0,
    "separator_level_sp": 50.0,
    "level_sp": 65.0,
    "pressure_sp": 2800.0,
    "G_sp": 53.8,
    "A_share_sp": 63.1373,
    "AC_sp": 51.0,
    "temperature_sp": 122.9,
}

_TRACKING = 0.01  # h, of the anti-windup
_SCAN, _GAS_ANALYSER, _PRODUCT_ANALYSER = 0.0005, 0.1, 0.25  # Ricker's sampling periods, h
_PERCENT = (0.0, 100.0)


class Loop(NamedTuple):
    """One loop with Ricker's tuning. `bias` is a first guess of an output that is not a valve's command."""

    measurement: Any
    setpoint: Any
    output: str
    gain: float
    reset: float
    clip: tuple[float, float] | None = _PERCENT
    bias: float | None = None


def _index(v: Any) -> Any:
    """The production index, to which every flow is held in ratio."""
    return 100 * v.production_sp / 22.89 + v.index_trim


def _D_target(v: Any) -> Any:
    return (1.5192e-3 * v.G_sp**2 + 0.59446 * v.G_sp + 0.27690) * _index(v) - 32 * v.E_trim


def _E_target(v: Any) -> Any:
    return (-1.1377e-3 * v.G_sp**2 - 0.80893 * v.G_sp + 91.060) * _index(v) + 46 * v.E_trim


def _in_ratio(ratio: str) -> Any:
    return lambda v: v[ratio] * _index(v)


#: In Ricker's order, 1 to 17.
LOOPS = {
    "A_feed": Loop("A_feed", _in_ratio("A_ratio"), "A_command", 0.01, 0.001),
    "D_feed": Loop("D_feed", _D_target, "D_command", 1.6e-6, 0.001),
    "E_feed": Loop("E_feed", _E_target, "E_command", 1.8e-6, 0.001),
    "AC_feed": Loop("AC_feed", lambda v: (v.AC_ratio - v.A_ratio) * _index(v), "AC_command", 0.003, 0.001),
    "purge": Loop("purge_flow", _in_ratio("purge_ratio"), "purge_command", 0.01, 0.001),
    "underflow": Loop("underflow", _in_ratio("underflow_ratio"), "underflow_command", 4e-4, 0.001),
    "product": Loop("product_flow", _in_ratio("product_ratio"), "product_command", 4e-4, 0.001),
    "production": Loop("product_flow", "production_sp", "index_trim", 3.2, 120, (-30, 30), 0.0),
    "stripper_level": Loop("stripper_level", "stripper_level_sp", "product_ratio", -2e-4, 200, bias=0.229),
    "separator_level": Loop("separator_level", "separator_level_sp", "underflow_ratio", -1e-3, 200, bias=0.253),
    "level": Loop("reactor_level", "level_sp", "separator_temperature_sp", 0.8, 60, (0, 120), 91.7),
    "pressure": Loop("reactor_pressure", "pressure_sp", "purge_ratio", -1e-4, 20, bias=0.0021),
    "G": Loop("G_reading", "G_sp", "E_trim", -0.4, 100, None, 0.0),
    "A_share": Loop("A_share_reading", "A_share_sp", "A_ratio", 2e-4, 60, None, 0.0027),
    "AC": Loop("AC_reading", "AC_sp", "AC_ratio", 3e-4, 120, None, 0.095),
    "temperature": Loop("reactor_temperature", "temperature_sp", "reactor_coolant_command", -8, 7.5),
    "separator_temperature": Loop(
        "separator_temperature", "separator_temperature_sp", "condenser_coolant_command", -4, 15
    ),
}
TUNING = {f"{name}_{part}": getattr(loop, part) for name, loop in LOOPS.items() for part in ("gain", "reset")}


def closed_loop(*, sampled: bool = False, analysers: bool = False) -> tuple[rdc.Plant, list[Any]]:
    """Return the plant, with the set points and tunings among its constants, and its controllers.

    The compressor's bypass and the steam are shut, and the agitator runs at full speed. If `sampled`, the loops run as
    Ricker's do: every 1.8 s with each output applied one scan late, on analysers that report the sample before.
    With `analysers` alone, those and the two loops that run at their pace are sampled, and the 1.8 s loops continuous.
    """
    plant = flowsheet.plant()

    def outputs(v: Any) -> dict[str, Any]:
        measured = flowsheet.measurements(v)
        readings = _readings(measured["reactor_feed_analysis"], measured["product_analysis"])
        return {
            **measured,
            **({} if sampled or analysers else readings),
            "production_error": 100 * (measured["product_flow"] / v.production_sp - 1),
            "G_error": readings["G_reading"] - v.G_sp,
        }

    controlled = dataclasses.replace(
        plant,
        inputs={**plant.inputs, "bypass_command": 0.0, "steam_command": 0.0, "agitator_command": 100.0},
        outputs=outputs,
        constants={**plant.constants, **SET_POINTS, **TUNING},
    )
    # Outer loops come first, so that an inner one reads this instant's set point.
    names = list(reversed(LOOPS))
    if not (sampled or analysers):
        return controlled, [_pi(name, LOOPS[name], None) for name in names]
    slow = ("A_share", "AC")
    scanned = {name: LOOPS[name] for name in names if name not in slow}
    guesses = {loop.output: plant.inputs.get(loop.output, loop.bias) for loop in scanned.values()}
    analysed = [
        # These two loops sample just before their analyser reports, which costs them one more period.
        *(_pi(name, LOOPS[name], _GAS_ANALYSER) for name in slow),
        _analyser({"A_share_reading": 63.0, "AC_reading": 51.0}, _GAS_ANALYSER),
        _analyser({"G_reading": 53.8}, _PRODUCT_ANALYSER),
    ]
    if not sampled:
        return controlled, [*analysed, *(_pi(name, loop, None) for name, loop in scanned.items())]
    return controlled, [
        *analysed,
        rdc.Controller(lambda v: {name: v[f"{name}_next"] for name in guesses}, guesses, period=_SCAN),
        *(
            _pi(name, loop._replace(output=f"{loop.output}_next", bias=float(guesses[loop.output])), _SCAN)
            for name, loop in scanned.items()
        ),
    ]


def _readings(feed: Any, product: Any) -> dict[str, Any]:
    both = feed[A] + feed[C]
    return {"A_share_reading": 100 * feed[A] / both, "AC_reading": both, "G_reading": product[G]}


def _pi(name: str, loop: Loop, period: float | None) -> rdc.PI:
    return rdc.PI(
        loop.measurement,
        loop.output,
        setpoint=loop.setpoint,
        gain=f"{name}_gain",
        reset=lambda v: v[f"{name}_reset"] / 60,
        bias=loop.bias,
        clip=loop.clip,
        anti_windup=period or _TRACKING,  # tracking within one sample is the velocity form
        period=period,
    )


def _analyser(guesses: dict[str, float], period: float) -> rdc.Controller:
    """Return an analyser that takes a sample, and reports the one that it took a period earlier."""

    def law(v: Any) -> dict[str, Any]:
        now = _readings(v.reactor_feed_analysis, v.product_analysis)
        return {name: v[f"{name}_sample"] for name in guesses} | {f"{name}_sample": now[name] for name in guesses}

    return rdc.Controller(law, guesses, states={f"{name}_sample": x for name, x in guesses.items()}, period=period)
