"""What happens between the instants at which a run is read, or at which a controller samples."""

import numpy as np
import pytest
from limited_plants import SWING, check_breaks, over, problem_of
from scipy import integrate, stats

import robustdc as rdc


def quick_valve(load, **more):
    """A critically damped valve never turns back between samples, so it travels just the sum of its orders' changes."""
    plant = rdc.Plant(
        lambda v: {"stem": v.speed, "speed": 900 * (v.u - v.stem) - 60 * v.speed},
        {"stem": 0.0, "speed": 0.0},
        inputs={"u": 0.0},
        outputs={"pace": lambda v: abs(v.speed)},
    )
    return rdc.Problem(
        plant,
        controllers=[rdc.Controller(lambda v: {"u": v.load}, ["u"], period=2)],
        disturbances={"load": load},
        constraints={"travel": rdc.Constraint(lambda s: s.pace.integral, high=1e3)},
        cost=lambda s: s.pace.integral,
        **more,
    )


@pytest.mark.parametrize("amplitude", [1.0, stats.uniform(1, 1e-9)], ids=["given", "random"])
@pytest.mark.slow
def test_the_travel_of_a_valve_that_moves_just_after_each_sample(amplitude):
    chance = {} if amplitude == 1 else {"chance": rdc.Chance(coverage=0.5, draws=40)}
    result = rdc.verify(quick_valve(rdc.Sinusoid(0, amplitude, period=60, duration=119), **chance))
    orders = np.sin(2 * np.pi * np.arange(0, 119, 2) / 60)
    assert result.cost == pytest.approx(np.abs(np.diff(orders)).sum(), rel=1e-3)


@pytest.mark.slow
def test_the_most_that_such_a_valve_can_travel():
    # The first order moves it by one, and each of the other 19 by two.
    assert rdc.verify(quick_valve(rdc.Bounded(-1, 1, hold=2), duration=40)).cost == pytest.approx(39, rel=2e-3)


def test_what_is_vented_in_a_short_exotherm():
    def rate(c, t):
        return 0.03 * np.exp(t / 10) * c

    def rates(_, x):
        return -rate(*x[:2]), 100 * rate(*x[:2]) - 0.2 * (x[1] - 2), over(rate(*x[:2]) - 0.5)

    truth = integrate.solve_ivp(rates, (0, 20), [1, 0, 0], "LSODA", rtol=1e-10, atol=1e-12).y[2, -1]
    start = {"c": 1.0, "t": 0.0}
    plant = rdc.Plant(
        lambda v: dict(zip("ct", rates(0, [v.c, v.t]), strict=False)),
        start,
        outputs={"vent": lambda v: over(rate(v.c, v.t) - 0.5)},
    )
    problem = rdc.Problem(plant, initial=start, duration=20, cost=lambda s: s.vent.integral)
    assert rdc.verify(problem).cost == pytest.approx(truth, rel=1e-3)


def analysed(period, delay, feed, high, **more):
    return problem_of(
        lambda v: {"y": (v.feed + v.u - v.y) / 3},
        "y",
        high,
        {"feed": feed},
        delays={"reading": rdc.Delay("feed", delay)},
        controllers=[rdc.Controller(lambda v: {"u": -0.8 * v.reading}, {"u": 0.0}, period=period)],
        **more,
    )


@pytest.mark.parametrize("duration", [None, pytest.param(30, marks=pytest.mark.slow)])
def test_a_feed_that_dips_just_where_a_late_analyser_reads_it(duration):
    # The feedforward then adds 0.8 to the feed for good.
    check_breaks(analysed(1, 0.4, SWING, 0.98 * 1.8, duration=duration), 1.8)


def test_a_held_feed_that_changes_just_too_late_for_the_analyser():
    """All 2 ** 8 histories of a feed that is held for 3, under a sample every 2 of the feed 1.1 before."""
    feeds, times = 1 - 2 * (np.arange(256)[:, None] >> np.arange(8) & 1), np.arange(24)
    read = 2 * (times // 2) - 1.1
    pushes = feeds[:, times // 3] - 0.8 * np.where(read < 0, 0, feeds[:, (read // 3).astype(int)])
    y, truth = np.zeros(256), 0
    for push in pushes.T:
        y = push + (y - push) * np.exp(-1 / 3)
        truth = max(truth, y.max())
    check_breaks(analysed(2, 1.1, rdc.Bounded(-1, 1, hold=3), 0.995 * truth), 1.005 * truth)


@pytest.mark.slow
def test_a_ripple_that_a_sampler_aliases_is_a_hill_lower_than_an_end_of_its_range():
    problem = rdc.Problem(
        rdc.Plant(
            lambda v: {"y": v.u + 1.2 * v.ripple},
            {"y": 0.0},
            inputs={"u": 0.0},
            outputs={"meter": lambda v: v.y + v.ripple},
        ),
        controllers=[rdc.PI("meter", "u", setpoint=0, gain=0.15, reset=4, period=1)],
        disturbances={"ripple": rdc.Sinusoid(0, 1, frequency="w", duration=100)},
        uncertain={"w": rdc.Interval(1.5, 12)},
        limits={"y": (None, 1.88)},  # by SciPy, w = 2 π + 0.2 reaches 1.889
        cost=lambda s: 1.0,
    )
    assert rdc.verify(problem).status == "violated"


def in_ratio(feed, high, lag=None, **more):
    """A slow tank, from which a sampled feedforward takes the feed as it was metered."""

    def rates(v):
        return {"y": (v.feed + v.u - v.y) / 300, **({"meter": (v.feed - v.meter) / lag} if lag else {})}

    ratio = rdc.Controller(lambda v: {"u": -(v.meter if lag else v.feed)}, {"u": 0.0}, period=1)
    return problem_of(rates, "y meter" if lag else "y", high, {"feed": feed}, controllers=[ratio], **more)


def misread(lag):
    """The most by which a feed's mean over a period can pass what a meter with this lag shows at its end."""
    before = lag * np.log(1 / lag)  # the time before the sample from which the meter weighs the feed more
    return 2 * (1 - np.exp(-before / lag) - before)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("feed", "lag", "truth"),
    [
        (SWING, 0.1, misread(0.1)),
        (rdc.Bounded(-1, 1, hold=0.25), None, 1.5),  # low for the hold that is read, and high for three
        (rdc.Bounded(-1, 1, rate=1), None, 0.25),  # a triangle that rises by a half
    ],
    ids=["meter", "hold", "rate"],
)
def test_a_feed_that_misleads_a_ratio_controller_for_thousands_of_samples(feed, lag, truth):
    check_breaks(in_ratio(feed, 0.99 * truth, lag), 1.01 * truth)


@pytest.mark.slow
def test_it_does_so_in_each_period_of_a_batch():
    truth = misread(0.2) * (1 - np.exp(-60 / 300))
    assert rdc.verify(in_ratio(SWING, None, 0.2, duration=60)).signals["y"].worst_found[1] > 0.99 * truth


@pytest.mark.slow
def test_a_dead_time_that_is_just_over_a_whole_number_of_samples():
    """A step that arrives just after a sample goes uncorrected for a whole period."""
    truth = 2 * (1 - np.exp(-1 / 2))
    problem = problem_of(
        lambda v: {"y": (v.arrived + v.u - v.y) / 2},
        "y",
        0.99 * truth,
        {"d": rdc.Bounded(-1, 1, hold=4)},
        delays={"arrived": rdc.Delay("d", "pipe")},
        controllers=[rdc.Controller(lambda v: {"u": -v.arrived}, {"u": 0.0}, period=1)],
        uncertain={"pipe": rdc.Interval(1.6, 2.7)},
    )
    check_breaks(problem, 1.001 * truth)


@pytest.mark.slow
def test_a_late_analyser_is_misled_during_a_start_up_too():
    check_breaks(analysed(1, 3.4, SWING, 0.98 * 1.8, duration=30, initial={"y": -0.5}), 1.8)


def test_a_sinusoid_stays_within_its_range_beyond_which_the_model_is_undefined():
    wave = rdc.Sinusoid(1, 1, period=10, duration=30)
    result = rdc.verify(problem_of(lambda v: {"y": np.sqrt(v.d) - v.y}, {"y": 1.0}, 2**0.5, {"d": wave}))
    assert result.status == "verified"
