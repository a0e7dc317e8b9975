"""Named parameters, against the model evaluated directly."""

import math

import control
import numpy as np
import pytest

from robustdc import InputError, Interval, ssv


def spring(p):
    return [[0, 1], [-p.k / p.m, -p.c / p.m]], [[0], [1 / p.m]], [[1, 0]], 0


def tangle(p):
    A = np.array([[-(p.a**2), 1], [1e-6 * p.b, -3]]) / (1 + p.a * p.b) + p.b * np.eye(2)
    return A, [[2 - p.a], [p.b**-2]], np.array([[1e6, 0]]) * (p.a - p.b), [[p.a / p.a]]


RANGES = {"m": (2, 4), "c": Interval(0.8, 1.2), "k": (1.4, 2.6)}


@pytest.mark.parametrize(("model", "ranges"), [(spring, RANGES), (tangle, {"a": (1, 2), "b": (0.1, 0.3), "c": (0, 1)})])
def test_closing_the_loop_gives_the_model_back(model, ranges):
    system = ssv.uncertain_system(model, ranges)
    for shares in np.random.default_rng(0).uniform(-1, 1, (5, len(system.blocks))):
        delta = np.diag(np.repeat(shares, [block.repeats for block in system.blocks]))
        M, n = system.M(0.7j), len(delta)
        closed = M[n:, n:] + M[n:, :n] @ delta @ np.linalg.solve(np.eye(n) - M[:n, :n] @ delta, M[:n, n:])
        assert closed.item() == pytest.approx(system.at(system.values(delta))(0.7j), rel=1e-8)


def test_the_worst_spring_is_heavy_soft_and_lightly_damped():
    system = ssv.uncertain_system(spring, RANGES)
    assert system.names == ("m", "c", "k") and [block.repeats for block in system.blocks] == [1, 1, 1]
    found, exact = ssv.worst_case_gain(system), 1 / (0.8 * math.sqrt(1.4 / 4 - (0.8 / 8) ** 2))
    assert found.parameters == pytest.approx({"m": 4, "c": 0.8, "k": 1.4})
    assert found.lower == pytest.approx(exact, rel=1e-6) and exact <= found.upper <= 1.001 * exact


def test_the_margin_names_the_gain_at_which_stability_is_lost():
    # Three equal lags in a loop oscillate at a gain of 8 and the frequency sqrt(3).
    system = ssv.uncertain_system(lambda p: [[-1, 0, -p.gain], [1, -1, 0], [0, 1, -1]], {"gain": (3, 7)})
    margin = ssv.stability_margin(system)
    assert margin.parameters["gain"] == pytest.approx(8) and margin.frequency == pytest.approx(math.sqrt(3))
    assert 1.4997 < margin.lower <= 1.5 and "Robustly stable" in str(margin) and "gain = 8" in str(margin)


def test_a_parameter_that_moves_a_resonance_with_a_damping_of_a_millionth():
    system = ssv.uncertain_system(lambda p: ([[0, 1], [-p.k, -2e-6]], [[0], [1]], [[1, 0]], 0), {"k": (0.8, 1.2)})
    found = ssv.worst_case_gain(system)
    assert (found.lower, found.upper) == pytest.approx([1 / (2e-6 * math.sqrt(0.8))] * 2, rel=1e-3)


def test_a_worst_case_inside_the_range_in_discrete_time():
    found = ssv.worst_case_gain(ssv.uncertain_system(lambda p: (0.9 - p.x**2, 1, 1, 0), {"x": (-0.3, 0.7)}, dt=1))
    assert found.parameters["x"] == pytest.approx(0, abs=1e-3) and 10 <= found.upper <= 10.01


@pytest.mark.parametrize(
    ("model", "ranges", "message"),
    [
        (lambda p: [[-np.exp(p.k)]], {"k": (1, 2)}, "may only add"),
        (lambda p: [[-math.sqrt(p.k)]], {"k": (1, 2)}, "may only add"),
        (lambda p: [[-1 if p.k == 1 else -2]], {"k": (1, 2)}, "may only add"),
        (lambda p: [[-p.K]], {"k": (1, 2)}, 'Did you mean "k"'),
        (lambda p: [[1 / p.k]], {"k": (-1, 1)}, "divides by"),
        (lambda p: [[p.k, 1]], {"k": (1, 2)}, "shapes"),
        (lambda p: [[p.k * math.inf]], {"k": (1, 2)}, "finite"),
        (lambda p: control.ss(-p.k, 1, 1, 0), {"k": (1, 2)}, "must return|may only add"),
        (lambda p: [[p.k]], {"k": (2, 1)}, "reversed"),
    ],
)
def test_bad_input(model, ranges, message):
    with pytest.raises(InputError, match=message):
        ssv.uncertain_system(model, ranges)
