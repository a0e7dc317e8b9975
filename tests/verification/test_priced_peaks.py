"""A peak gets the same search whether a limit, a constraint or the cost reads it."""

import numpy as np
import pytest
from limited_plants import latch, problem_of

import robustdc as rdc


def heater(v):
    # A ramp slower than 0.2 never trips it, and takes y to one. A step trips it at once.
    rate = (v.d - v.seen) / 0.4
    return {"y": (v.d * (1 - v.trip) - v.y) / 1.5, "seen": rate, "trip": latch(v.trip, np.abs(rate) / 0.2)}


READERS = {
    "priced": {"limits": {"y": (None, 0.97)}, "cost": lambda s: 1 + s.y.max},
    "constrained": {"constraints": {"peak": rdc.Constraint(lambda s: s.y.max, high=0.97)}},
}


@pytest.mark.slow
@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("duration", [None, 25])
def test_a_slow_ramp_evades_a_rate_trip(reader, duration):
    problem = problem_of(heater, "y seen trip", None, duration=duration).replace(**READERS[reader])
    result = rdc.verify(problem)
    assert result.status == "violated"
    assert 0.97 < rdc.simulate(problem, result, result.violations[0].witness)["y"].max() < 1.0001


def two_trains(high):
    """Quick cycling takes the mean square of `d - seen` to one. So the sum peaks at 0.8 for s = 0, and 0.95 for 1."""

    def rates(v):
        wear = 0.5 * v.s * (v.d - v.seen) ** 2 + 0.7 * (1 - v.s) * v.d
        return {"seen": (v.d - v.seen) / 0.02, "a": (wear - v.a) / 50, "b": (0.1 + 0.35 * v.s) * v.d - v.b}

    total = {"total": rdc.Constraint(lambda s: s.a.max + s.b.max, high=high)}
    return rdc.verify(problem_of(rates, "seen a b", None, uncertain={"s": rdc.Interval(0, 1)}, constraints=total))


@pytest.mark.slow
@pytest.mark.parametrize(("high", "status"), [(0.93, "violated"), (0.97, "verified")])
def test_a_sum_of_peaks_is_worst_where_one_of_them_is_milder(high, status):
    assert two_trains(high).status == status


@pytest.mark.slow
def test_a_constraint_weighs_a_peak_most_where_it_is_least():
    def rates(v):
        return {"x": (v.d - v.x) / 0.5, "wear": ((v.d - v.x) ** 2 / v.F - v.wear) / 2000}

    square = (1 + np.tanh(0.5)) ** 2 * (1 - np.exp(-2)) / 2  # the mean under a switch at every hold
    head = {"head": rdc.Constraint(lambda s: s.F**2 * s.wear.max + 0.5 / s.F, high=0.97 * (2 * square + 0.25))}
    held = {"d": rdc.Bounded(-1, 1, hold=0.5)}
    result = rdc.verify(problem_of(rates, "x wear", None, held, uncertain={"F": rdc.Interval(1, 2)}, constraints=head))
    assert result.violations[0].witness.parameters["F"] == pytest.approx(2, abs=0.05)
