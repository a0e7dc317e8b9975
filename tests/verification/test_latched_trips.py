"""Trips that latch, and so hide the worst case of a corner, of the rest of a batch, or of the other disturbances."""

import numpy as np
import pytest
from limited_plants import SWING, check_breaks, over, problem_of

import robustdc as rdc

LOAD = rdc.Bounded(0, 1, nominal=0)


def latched(excess, state):
    return 10 * (np.clip(200 * over(excess) + 3 * state - 0.5, 0, 1) - state)


def status_of_total(rates, states, duration, high):
    start, total = dict.fromkeys(states.split(), 0.0), rdc.Constraint(lambda s: s.total.end, high=high)
    return rdc.verify(problem_of(rates, start, None, initial=start, duration=duration, constraints={"c": total})).status


@pytest.mark.slow
def test_a_rate_alarm_makes_the_worst_corner_look_harmless():
    def rates(v):
        load = 2 * (1 - v.p) * (1 - v.alarm) * v.a + v.p * v.b
        return {"m": v.a - v.m, "alarm": latched(abs(v.a - v.m) - 0.05, v.alarm), "y": (load - v.y) / 5}

    check_breaks(problem_of(rates, "m alarm y", 1.96, dict.fromkeys("ab", SWING), uncertain={"p": rdc.Interval(0, 1)}))


def test_a_batch_is_heated_at_once_and_then_held_under_its_trip():
    def rates(v):
        return {"T": (v.d - v.T) / 5, "trip": latched(v.T - 0.5, v.trip), "total": v.T * (1 - v.trip)}

    heating = 5 * np.log(2)
    assert status_of_total(rates, "T trip total", 12, 0.98 * (heating - 2.5 + 0.5 * (12 - heating))) == "violated"


def test_a_standby_pump_latches_in_and_has_a_rate_alarm_of_its_own():
    """The suction is low until 7.5, and then rises at 0.1. Its lag passes zero at 18.5, and reaches one at 28.5."""

    def rates(v):
        latches = {"on": latched(-v.s - 0.8, v.on), "alarm": latched(v.on * (v.d - v.m) - 0.1, v.alarm)}
        return latches | {"s": (v.d - v.s) / 4, "m": v.d - v.m, "total": v.on * (1 - v.alarm) * over(v.m) + 0.1 * v.m}

    assert status_of_total(rates, "s on m alarm total", 100, 0.98 * (76.5 + 0.1 * (76.5 - 13.5))) == "violated"


@pytest.mark.study
def test_one_of_four_disturbances_creeps_up_while_the_others_alternate():
    def following(v):
        swing = (1 - v.stop) * (0.1 + v.last) * (v.a + 0.2 * v.b + 0.1 * v.c)
        return {"last": v.d, "stop": np.where((v.stop > 0.5) | (v.d - v.last > 0.02), 1.0, 0.0), "y": swing - 0.8 * v.y}

    plant = rdc.Plant(following, dict.fromkeys(["last", "stop", "y"], 0.0), period=1)
    loads = {"d": rdc.Bounded(0, 1, nominal=0, hold=1)} | dict.fromkeys("abc", rdc.Bounded(-1, 1, hold=1))
    check_breaks(
        rdc.Problem(plant, disturbances=loads, limits={"y": (None, 0.98 * 1.1 * 1.3 / 0.2)}, cost=lambda s: 1.0)
    )


@pytest.mark.slow
def test_one_feed_dips_before_each_sample_while_the_other_ramps():
    """A dip of 0.08 in every 2 minutes hides the first feed from its analyser."""

    def rates(v):
        load = (1 - v.shut) * (1 - v.alarm) * (v.c + v.m)
        alarm = latched(abs(v.b - v.m) - 0.1, v.alarm)
        return {"c": (v.a - v.c) / 0.1, "m": v.b - v.m, "alarm": alarm, "y": (load - v.y) / 10}

    def law(v):
        return dict.fromkeys(["seen", "shut"], np.where((v.seen > 0.5) | (v.c > 0.5), 1.0, 0.0))

    analyser = rdc.Controller(law, {"shut": 0.0}, states={"seen": 0.0}, period=2.0)
    check_breaks(problem_of(rates, "c m alarm y", 0.98 * 1.96, dict.fromkeys("ab", LOAD), controllers=[analyser]))
