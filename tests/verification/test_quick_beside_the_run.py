"""What is far quicker than a run, or than its states: fast cycling, a static curve, a narrow peak and a brief event."""

import numpy as np
import pytest
from limited_plants import mode, problem_of

import robustdc as rdc
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.worst_case import excitations

MEAN_SQUARE = 2 * np.tanh(0.5)  # of the error of a unit lag, under a square wave of half period one


def shift(rates, states, **more):
    return problem_of(rates, states, duration=20000, initial=dict.fromkeys(states.split(), 0.0), **more)


@pytest.mark.slow
def test_fast_cycling_raises_a_mean_square():
    mean = rdc.Constraint(lambda s: s.y.mean, None, 0.97 * MEAN_SQUARE)
    problem = shift(lambda v: {"x": v.d - v.x}, "x", high=None, y=lambda v: (v.d - v.x) ** 2, constraints={"ms": mean})
    assert rdc.verify(problem).status == "violated"


@pytest.mark.slow
def test_fast_cycling_warms_a_drive_in_a_plant_with_no_steady_state():
    def rates(v):
        return {"x": v.d - v.x, "y": ((v.d - v.x) ** 2 - v.y) / 5000, "made": 2 + v.x}

    assert rdc.verify(shift(rates, "x y made", high=0.97 * MEAN_SQUARE * (1 - np.exp(-4)))).status == "violated"


def test_a_quick_ramp_passes_the_peak_of_a_static_curve():
    speed = {"n": rdc.Profile([0, 3600, 3610, 86400], [600, 600, 2600, 2600])}
    problem = problem_of(lambda v: {"T": (v.n - v.T) / 1800}, "T", 0.9, speed, lambda v: 1 / (1 + (v.n / 50 - 34) ** 2))
    assert rdc.verify(problem).signals["y"].worst_found[1] == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("middle", [1790, 1310, 2222])
def test_a_narrow_peak_of_an_output_is_followed_to_its_top(middle):
    def vibration(v):
        return v.n / 3000 + 5 * np.exp(-(((v.n - middle) / 8) ** 2))

    problem = problem_of(
        lambda v: {"n": (v.d - v.n) / 30}, "n", 9, {"d": rdc.Steps([600, 3000], every=3600)}, vibration
    )
    assert rdc.verify(problem).signals["y"].worst_found[1] == pytest.approx(5 + middle / 3000, rel=1e-3)


def test_an_integral_counts_a_purge_of_ten_seconds_in_two_days():
    plant = rdc.Plant(
        lambda v: {"t": 1.0, "c": -2e-5 * v.c**2},
        {"t": 0.0, "c": 1.0},
        outputs={"gas": lambda v: 0.001 + np.where((v.t > 40000) & (v.t < 40010), 3.0, 0.0)},
    )
    used = {"used": rdc.Constraint(lambda s: s.gas.integral, None, 190)}
    problem = rdc.Problem(plant, initial={"t": 0.0, "c": 1.0}, duration=172800, constraints=used, cost=lambda s: 1.0)
    assert rdc.verify(problem).limits[0].found == pytest.approx(172.8 + 30, rel=1e-3)


def test_a_cyclic_load_pumps_a_mode_in_a_band_of_its_frequency():
    """Mathieu's first tongue lies where the mode has half the load's frequency, at the load's mean level."""

    def rates(v):
        return mode(v, "y", v.w, 0.02, 0.1 - 0.2 * v.d * v.y)

    load, uncertain = {"d": rdc.Steps([1, -1], every=np.pi / 2)}, {"w": rdc.Interval(0.4, 1.45)}
    (violation,) = rdc.verify(problem_of(rates, "y dy", 0.5, load, cyclic=True, uncertain=uncertain)).violations
    assert "unstable" in violation.message
    assert violation.witness.parameters["w"] == pytest.approx(1, abs=0.06)


def test_a_finite_run_gets_waves_at_twice_a_frequency_and_at_the_sum_of_two():
    def rates(v):
        return mode(v, "y", 1.0, 0.005, 0.01 + 0.06 * v.d * v.z) | mode(v, "z", 1.6, 0.005, 0.06 * v.d * v.y)

    compiled = CompiledProblem(problem_of(rates, "y dy z dz", 1.0, duration=400))
    point = compiled.operating_point({}, compiled.uncertainty.nominal())
    waves = excitations.within(point, 400, np.random.default_rng(0), 4)
    speeds = np.array([np.pi / np.median(wave.merged().lengths) for wave in waves])
    assert all(np.isclose(speeds, speed, rtol=1e-4).any() for speed in (2.0, 2.6, 3.2))
