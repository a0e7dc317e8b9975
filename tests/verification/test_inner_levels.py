"""Levels inside a disturbance's range, which only an output or a sample reads."""

import numpy as np
import pytest
from limited_plants import SWING, mode, problem_of
from scipy import linalg, signal

import robustdc as rdc

LEFT = np.exp(-0.1 * np.pi / 0.99**0.5)  # of a swing, after half a period


def rung_and_bumped(**more):
    def y(v):
        return v.x + np.interp(v.d, [-1, 0.2, 0.35, 0.5, 1], [0, 0, 2, 0, 0])

    return problem_of(lambda v: mode(v, "x", 1.0, 0.1, v.d), "x dx", y=y, **more)


def test_a_mode_is_rung_before_a_jump_to_the_peak_of_a_table():
    assert rdc.verify(rung_and_bumped(high=0.98 * ((1 + LEFT) / (1 - LEFT) + 2))).status == "violated"


def test_the_same_decides_an_end_value():
    truth = (1 + LEFT) * (1 - LEFT**12) / (1 - LEFT) + 2  # twelve half periods fit into the run
    last = {"last": rdc.Constraint(lambda s: s.y.end, None, 0.97 * truth)}
    assert rdc.verify(rung_and_bumped(high=None, duration=40, constraints=last)).status == "violated"


def test_a_discrete_plant_is_switched_between_the_two_peaks_of_a_table():
    def step(v):
        force = np.interp(v.d, [-1, -0.75, -0.6, -0.45, 0.3, 0.45, 0.6, 1], [-0.5, -0.4, -1, -0.25, 0.15, 1, 0.3, 0.5])
        return {"a": 1.5 * v.a - 0.85 * v.a1 + force, "a1": v.a, "b": -0.6 * v.b - 0.85 * v.b1 + 2 * force, "b1": v.b}

    pulse = np.eye(1, 400)[0]
    truth = np.abs(signal.lfilter([0, 1], [1, -1.5, 0.85], pulse) + signal.lfilter([0, 2], [1, 0.6, 0.85], pulse)).sum()
    plant = rdc.Plant(step, dict.fromkeys(["a", "a1", "b", "b1"], 0.0), period=1.0, outputs={"y": lambda v: v.a + v.b})
    problem = rdc.Problem(plant, disturbances={"d": SWING}, limits={"y": (None, 0.98 * truth)}, cost=lambda s: 1.0)
    assert rdc.verify(problem).status == "violated"


@pytest.mark.parametrize("lag", [25, pytest.param(300, marks=pytest.mark.slow)])
def test_a_current_drops_to_zero_whenever_its_feedforward_samples_it(lag):
    """The cooling then stays off, and the winding tends to the heat of the full current."""
    problem = rdc.Problem(
        rdc.Plant(lambda v: {"T": (v.amps**2 - v.cooling - v.T) / lag}, {"T": 0.0}, {"cooling": 0.0}),
        controllers=[rdc.Controller(lambda v: {"cooling": v.amps**2}, ["cooling"], period=1.0)],
        disturbances={"amps": SWING},
        limits={"T": (None, 0.98)},
        cost=lambda s: 1.0,
    )
    assert rdc.verify(problem).signals["T"].worst_found[1] == pytest.approx(1, rel=5e-3)


@pytest.mark.study
def test_a_state_is_rushed_to_a_narrow_band_and_held_there():
    def rates(v):
        return {"x": v.d - v.x, "y": np.exp(-(((v.pH - 2) / 0.3) ** 2)) - v.y / 5, "pH": 2e-3 * np.sinh(v.pH) - v.x}

    arrival = -np.log(1 - 2e-3 * np.sinh(2))
    plant, most = rdc.Plant(rates, {"x": 0.0, "y": 0.0}, algebraic={"pH": 0.0}), 5 * (1 - np.exp((arrival - 10) / 5))
    limits = {"y": (None, 0.98 * most)}
    problem = rdc.Problem(plant, duration=10, disturbances={"d": SWING}, limits=limits, cost=lambda s: 1.0)
    assert rdc.verify(problem).status == "violated"


@pytest.mark.study
def test_a_load_keeps_a_product_just_off_specification_until_its_range_runs_out():
    step, state, dipping, off = linalg.expm(0.002 * np.array([[-20, 20, 20], [-1, 0, 0], [0, 0, 0]])), np.zeros(2), 0, 0
    for _ in range(20_000):  # it rides just above the threshold, and dips for 0.6 to unwind the integrator
        dipping = 300 if dipping <= 0 and state[1] < -0.79 else dipping - 1
        load = -1 if dipping > 0 else np.clip(0.205 - state[1] + 10 * (0.205 - state[0]), -1, 1)
        state = step[:2] @ [*state, load]
        off += (state[0] > 0.2) / 20_000
    share = {"share": rdc.Constraint(lambda s: s.y.mean, high=0.98 * off)}
    problem = problem_of(
        lambda v: {"x": 20 * (v.d + v.u - v.x), "u": -v.x},
        "x u",
        None,
        y=lambda v: np.where(v.x > 0.2, 1.0, 0.0),
        duration=40,
        constraints=share,
    )
    assert off > 0.85 and rdc.verify(problem).status == "violated"
