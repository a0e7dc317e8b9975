"""The stability of a sampled loop with dead time, against its pulse transfer function."""

import numpy as np
import pytest
from scipy import stats

import robustdc as rdc
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.operating import OperatingPoint


def radius(gain, time, lag):
    """Integral control with a period of one, of a first-order lag behind a dead time."""
    whole, part = divmod(time, 1)
    pole, late = np.exp(-1 / lag), np.exp((part - 1) / lag)
    below = np.polymul(np.polymul([1, -1], [1, -pole]), np.eye(1, int(whole) + 1)[0])
    return np.abs(np.roots(np.polyadd(below, gain * np.array([1 - late, late - pole])))).max()


def blender(gain, time, lag=0.005, delayed="u", **fields):
    """`gain` and `time` are functions of the variables. The dead time is in the valve, or in the analyser."""

    def balance(v):
        return {"y": (gain(v) * (v.late if delayed == "u" else v.u) + v.d - v.y) / lag}

    def law(v):
        return dict.fromkeys("ui", v.i + 1 - (v.y if delayed == "u" else v.late))

    plant = rdc.Plant(balance, {"y": 1.0}, {"u": 1.0}, constants={"d": 0.0}, delays={"late": rdc.Delay(delayed, time)})
    controller = rdc.Controller(law, {"u": 1.0}, states={"i": 1.0}, period=1.0)
    return rdc.Problem(plant, controllers=[controller], **{"limits": {"y": (0.5, 1.5)}, "cost": lambda s: 0.0} | fields)


@pytest.mark.parametrize("delayed", ["u", "y"])
@pytest.mark.parametrize("lag", [0.005, 0.7])
def test_the_multiplier_is_the_largest_root(delayed, lag):
    uncertain = {"K": rdc.Interval(0.1, 2), "L": rdc.Interval(0.1, 9)}
    loop = ClosedLoop(blender(lambda v: v.K, "L", lag, delayed, uncertain=uncertain))
    for gain, time in [*np.random.default_rng(0).uniform(0.1, [2, 9], (8, 2)), (0.9, 1.0), (0.5, 3.0)]:
        point = OperatingPoint(loop, np.array([gain, time]), unstable=True)
        assert point.delay_loop.multiplier == pytest.approx(radius(gain, time, lag), rel=1e-7)
        assert bool(point.instability) == (radius(gain, time, lag) > 1)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"disturbances": {"d": rdc.Steps([0, 0.05], every=[2.5, 30])}},
        {"uncertain": {"d": stats.uniform(0, 0.1)}, "chance": rdc.Chance(0.9, draws=200)},
    ],
    ids=["undisturbed", "given", "random"],
)
def test_an_instability_that_the_approximation_hides_is_found_in_any_kind_of_problem(fields):
    assert radius(1.06, 1.04, 0.005) > 1
    result = rdc.verify(blender(lambda v: 1.06, 1.04, **fields))
    assert result.status == "violated" and "true dead time" in result.violations[0].message


def test_a_belt_is_unstable_only_inside_its_range_of_speeds():
    assert [radius(1.1 * x, 1 / x, 0.005) > 1 for x in (0.7, 0.96, 1.05, 1.4)] == [False, True, False, False]
    problem = blender(lambda v: 1.1 * v.speed, lambda v: 1 / v.speed, uncertain={"speed": rdc.Interval(0.7, 1.4)})
    assert rdc.verify(problem).status == "violated"


def test_a_design_for_the_highest_gain_stops_short_of_that_instability():
    problem = blender(lambda v: v.K, 1.04, decisions={"K": rdc.Real(0.1, 1.5, start=0.3)}, cost=lambda s: -s.K)
    result = rdc.design(problem)
    assert result.verified and result.decisions["K"] > 0.9 and radius(result.decisions["K"], 1.04, 0.005) < 1


@pytest.mark.parametrize(
    ("step", "periods", "delays"), [(1 / 30, (10, 30), (21, 23)), (0.01, (6, 9), (40, 12)), (7.0, (20, 10), (3, 37))]
)
def test_two_loops_with_their_own_periods_and_dead_times_agree_with_a_model_on_a_fine_grid(step, periods, delays):
    """The periods and the dead times, one in a valve and one in an analyser, are given in steps."""
    plant = rdc.Plant(
        lambda v: {"x": (v.a + 0.3 * v.w - v.x) / (4 * step), "y": (v.w - 0.4 * v.a - v.y) / (4 * step)},
        {"x": 0.0, "y": 0.0},
        {"u": 0.0, "w": 0.0},
        delays={"a": rdc.Delay("u", delays[0] * step), "b": rdc.Delay("y", delays[1] * step)},
    )
    laws = [
        rdc.Controller(
            lambda v: dict.fromkeys("ui", v.i - 0.5 * v.x), ["u"], states={"i": 0.0}, period=periods[0] * step
        ),
        rdc.Controller(
            lambda v: dict.fromkeys("wj", v.j - 0.3 * v.b), ["w"], states={"j": 0.0}, period=periods[1] * step
        ),
    ]
    loop = ClosedLoop(rdc.Problem(plant, controllers=laws, limits={"x": (-1, 1)}, cost=lambda s: 0.0))
    x, y, u, w, *past = np.eye(4 + sum(delays))
    valve, analyser, kept = past[: delays[0]], past[delays[0] :], np.exp(-1 / 4)
    for tick in range(np.lcm(*periods)):
        u, w = u - 0.5 * x * (tick % periods[0] == 0), w - 0.3 * analyser[0] * (tick % periods[1] == 0)
        a, valve, analyser = valve[0], [*valve[1:], u], [*analyser[1:], y]
        x, y = kept * x + (1 - kept) * (a + 0.3 * w), kept * y + (1 - kept) * (w - 0.4 * a)
    expected = np.abs(np.linalg.eigvals([x, y, u, w, *valve, *analyser])).max()
    assert OperatingPoint(loop, np.zeros(0), unstable=True).delay_loop.multiplier == pytest.approx(expected, rel=1e-7)
