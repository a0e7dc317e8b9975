"""Levels inside a disturbance's range, which only an output or a sample reads."""

import numpy as np
from limited_plants import SWING, mode, problem_of
from scipy import signal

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
