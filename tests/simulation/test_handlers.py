"""Models that catch exceptions while they are traced."""

import sys

import numpy as np
import pytest
from scipy.interpolate import interp1d

import robustdc as rdc
from robustdc.simulation.loop import ClosedLoop

TABLE = interp1d([50, 60], [3, 3])


def zero_outside_a_table(v):
    try:
        heat = float(TABLE(v.x))
    except ValueError:
        heat = 0.0
    return {"x": heat - v.x}


def with_a_default(v):
    try:
        heat = {}["heat"]
    except KeyError:
        heat = 3.0
    return {"x": heat - v.x}


@pytest.mark.parametrize(("balance", "traced"), [(zero_outside_a_table, False), (with_a_default, True)])
def test_only_an_error_that_a_symbol_causes_ends_the_trace(balance, traced):
    before, plant = sys.gettrace(), rdc.Plant(balance, {"x": 0.0})
    loop = ClosedLoop(rdc.Problem(plant, limits={"x": (None, 9)}, cost=lambda s: 0.0))
    assert loop.flow(np.array([55.0]), np.zeros(0), np.zeros(0)) == pytest.approx([-52])
    assert loop.exact == traced and sys.gettrace() is before
