"""What the form of a model costs: one design compiled, uncompiled and untraced, then two of the examples."""

import ctypes
import dataclasses
import math
import os
import runpy
from functools import partial
from pathlib import Path
from unittest import mock

from measuring import once

import robustdc as rdc

EXAMPLES = Path(__file__).parents[1] / "examples"


def untraceable(v):
    """The tank's balances, with the volume handed over as to a compiled library, which stops a trace."""
    root = math.sqrt(ctypes.c_double(v.V).value)
    return {"V": v.Fh + v.Fc - v.z * root, "T": (v.Fh * (v.Th - v.T) + v.Fc * (v.Tc - v.T)) / v.V}


def show(title, problem):
    result, took = once(partial(rdc.design, problem))
    print(f"  {title:<40} {took:6.1f} s CPU, cost {result.cost:.6g}, {result.status}")


if __name__ == "__main__":
    tank = rdc.designs.load("mixing-tank-2")
    print("Whole designs, by the form of the model")
    show("two-loop tank, traced and compiled", tank)
    with mock.patch.dict(os.environ, CC="false"):
        show("two-loop tank, traced, no C compiler", tank)
    plant = dataclasses.replace(tank.plant, dynamics=untraceable)
    show("two-loop tank, untraced", dataclasses.replace(tank, plant=plant))
    show("neutralisation", runpy.run_path(str(EXAMPLES / "neutralisation.py"))["problem"])
    show("black-box tank", runpy.run_path(str(EXAMPLES / "foreign_plants.py"))["black_box"])
