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


@pytest.mark.study
def test_a_reactor_with_a_clipped_coolant_is_not_repaired_to_the_edge_of_instability():
    def rates(v):
        reaction = 7.2e10 * np.exp(-8750 / v.T) * v.c
        cooling = v.area * (v.V / 100) ** (2 / 3) * (v.T - v.jacket) / (239 * v.V)
        return {
            "c": 100 * (v.feed - v.c) / v.V - reaction,
            "T": 100 * (v.inlet - v.T) / v.V + 209 * reaction - cooling,
            "jacket": (v.coolant - v.jacket) / 0.06,
            "seen": (v.T - v.seen) / 0.025,
        }

    problem = rdc.Problem(
        rdc.Plant(rates, {"c": 0.5, "T": 350, "jacket": 300, "seen": 350}, {"coolant": 300}),
        controllers=[rdc.PI("seen", "coolant", setpoint="aim", gain="gain", reset="reset", clip=(284, 322))],
        disturbances={"inlet": rdc.Bounded(344, 356), "feed": rdc.Bounded(0.95, 1.05)},
        uncertain={"area": rdc.Interval(4.6e4, 5.6e4)},
        decisions={
            "V": rdc.Real(50, 300, start=110),
            "aim": rdc.Real(330, 370, start=349),
            "gain": rdc.Real(0.5, 30, start=6),
            "reset": rdc.Real(0.2, 10, start=1),
        },
        limits={"T": (None, 355.5), "c": (None, 0.5)},
        cost=lambda s: 1000 * s.V**0.6 + 100 * (350 - s.jacket.min),
    )
    result, compiled = rdc.design(problem), CompiledProblem(problem)
    assert result.verified and result.repairs
    for scenario in compiled.uncertainty.initial():
        assert compiled.operating_point(result.decisions, scenario).linear.damping > 0.025
