"""Brief events that a timer repeats for hundreds of periods, against sums in closed form."""

import numpy as np
import pytest

import robustdc as rdc

DAYS, WIDTH, LAG = 365, 0.01, 50
TIMERS = {
    "at the start of a period": lambda t: t - np.floor(t) < WIDTH,
    "at its end": lambda t: t % 1 > 1 - WIDTH,
    "from an instant at which the run is read": lambda t: (t % 1 > 0.5) & (t % 1 < 0.5 + WIDTH),
    "at the top of a sinusoid": lambda t: np.sin(2 * np.pi * t) > np.cos(np.pi * WIDTH),
    "between two staircases": lambda t: (t + 0.3) // 1 > (t + 0.3 - WIDTH) // 1,
}


def pond(name, **demands):
    def dump(v):
        return np.where(TIMERS[name](v.t), 100.0, 0.0)

    plant = rdc.Plant(lambda v: {"t": 1.0, "c": (dump(v) - v.c) / LAG}, {"t": 0.0, "c": 0.0}, outputs={"dump": dump})
    return rdc.Problem(plant, initial={"t": 0.0, "c": 0.0}, duration=DAYS, cost=lambda s: 1.0, **demands)


@pytest.mark.parametrize("name", TIMERS)
def test_no_daily_dump_of_a_year_is_stepped_over(name):
    """Each dump adds the same, and decays for a day until the next. Losing one of the last 200 would show."""
    highest = 100 * -np.expm1(-WIDTH / LAG) * np.exp(-np.arange(DAYS) / LAG).sum()
    result = rdc.verify(problem := pond(name, limits={"c": (None, 1.02 * highest)}))
    assert result.verified
    assert result.signals["c"].worst_found[1] == pytest.approx(highest, rel=2e-5)
    assert rdc.simulate(problem, result)["c"].max() == pytest.approx(highest, rel=2e-5)


def test_a_flow_totaliser_sets_off_a_backwash():
    def balances(v):
        return {"q": (v.demand - v.q) / 5, "V": v.q, "sump": np.where(v.V % 100 > 99.95, 20.0, 0.0) - v.sump / 10}

    problem = rdc.Problem(
        rdc.Plant(balances, start := {"q": 1.0, "V": 0.0, "sump": 0.0}),
        disturbances={"demand": rdc.Steps([1.0, 1.13], every=[10, 440])},
        initial=start,
        limits={"sump": (None, 0.86)},
        cost=lambda s: 0.0,
    )
    assert rdc.verify(problem).limits[0].found == pytest.approx(-200 * np.expm1(-0.05 / 1.13 / 10), rel=1e-3)


def test_a_dose_of_three_seconds_leaves_a_pipe_whole():
    plant = rdc.Plant(
        lambda v: {"t": 1.0, "c": (v.late - v.c) / 300},
        start := {"t": 0.0, "c": 0.0},
        outputs={"dose": lambda v: np.where((v.t % 7200 > 1000) & (v.t % 7200 < 1003), 100.0, 0.0)},
        delays={"late": rdc.Delay("dose", 1234.0)},
    )
    problem = rdc.Problem(plant, initial=start, duration=86400, limits={"c": (None, 2)}, cost=lambda s: 0.0)
    found = rdc.verify(problem).limits[0].found, rdc.simulate(problem)["c"].max()
    assert found == pytest.approx([-100 * np.expm1(-0.01)] * 2, rel=1e-3)


def test_each_dump_counts_in_a_mean():
    load = rdc.Constraint(lambda s: s.dump.mean, high=0.98 * 100 * WIDTH)
    result = rdc.verify(pond("at its end", constraints={"load": load}))
    assert result.status == "violated"
    assert result.limits[0].value == pytest.approx(100 * WIDTH, rel=1e-3)


def test_a_root_that_reads_only_the_clock_is_no_timer():
    """u³ + u = t has the root 2 at t = 10, and its integral up to then is 14."""
    plant = rdc.Plant(lambda v: {"t": 1.0, "x": v.u, "u": v.u**3 + v.u - v.t}, {"t": 0.0, "x": 0.0}, algebraic={"u": 1})
    problem = rdc.Problem(plant, initial={"t": 0, "x": 0}, duration=10, limits={"x": (None, 15)}, cost=lambda s: 0.0)
    assert rdc.verify(problem).limits[0].found == pytest.approx(14, rel=1e-6)
