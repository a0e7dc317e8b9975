"""Designs at the edge of an ignition, where the peak has no slope to follow."""

import numpy as np
import pytest
from problems import lag, oscillator_peak

import robustdc as rdc
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case.runaway import RunawayCut

SWING = oscillator_peak(0.15)


def burner():
    """A quick flame lights for good once the square of a swing passes 1. That takes a size below `SWING`."""

    def rates(v):
        flame = 500 * ((1 + np.tanh((v.a**2 + 2 * v.lit - 1) / 0.002)) / 2 - v.lit)
        return {"a": v.u, "u": v.d / v.size - v.a - 0.3 * v.u, "c": (v.d / v.size - v.c) / 9, "lit": flame}

    plant = rdc.Plant(rates, dict.fromkeys(["a", "u", "c", "lit"], 0.0), outputs={"y": lambda v: v.c + 20 * v.lit})
    return lag(plant=plant, limits={"y": (None, 1)})


@pytest.mark.parametrize("size", [3.0, 4.0])
def test_the_multiple_that_ignites_follows_the_design(size):
    compiled = CompiledProblem(burner())
    point = compiled.operating_point({"size": size}, compiled.uncertainty.nominal())
    half = np.pi / np.sqrt(1 - 0.15**2)
    off_tune = Waveform.steps(0.9 * half * np.arange(17), np.tile([[-1.0], [1.0]], (8, 1)))
    resonant = RunawayCut((1, 0), off_tune.stretched(1 / 0.9), 5.0, 1.02).at(point, compiled.spec.rows, improving=False)
    assert resonant.value == pytest.approx(size / SWING, rel=0.01) and resonant.is_abrupt(point, compiled.spec.rows)
    assert RunawayCut((1, 0), off_tune, 5.0, 1.02).at(point, compiled.spec.rows, improving=False).value > resonant.value


@pytest.mark.slow
def test_a_design_ends_just_short_of_the_ignition():
    result = rdc.design(burner())
    assert result.verified and result.repairs
    assert SWING < result.decisions["size"] < 1.04 * SWING
