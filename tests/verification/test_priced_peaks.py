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
