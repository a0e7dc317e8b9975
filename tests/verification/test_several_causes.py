"""Worst cases that need two things in turn or at once, such as a slow approach and then a trip."""

import numpy as np
import pytest
from limited_plants import SWING, check_breaks, mode, over, peak_of, problem_of, square_wave
from scipy import integrate

import robustdc as rdc


def reach(damping, speeds, signs):
    """The integral of the size of the impulse response of a signed sum of modes."""
    t, root = np.linspace(0, 300, 300_001), np.sqrt(1 - damping**2)
    pulses = [
        s * w / root * np.exp(-damping * w * t) * np.sin(w * root * t) for w, s in zip(speeds, signs, strict=True)
    ]
    return np.trapezoid(np.abs(sum(pulses)), t)


def test_a_sump_that_fills_for_long_before_it_spills():
    def rates(v):
        spill = over(v.h - 10) ** 1.5
        return {"h": v.q - np.tanh(2 * v.h) - spill, "y": 0.1 * v.q + 10 * spill - v.y}

    # In the end the 0.01 that the pump cannot take is spilt.
    check_breaks(problem_of(rates, {"h": 0.35, "y": 0.06}, 0.197, {"q": rdc.Bounded(0.2, 1.01)}), 0.202)


def test_a_burner_that_a_step_puts_out_is_ramped_up_and_then_tripped():
    def rates(t, w, y, load):
        burn = t**2 / (0.09 + t**2)
        return 2 * burn * w - load * t + 0.002, (0.2 + 0.45 * load * burn - w) / 30, 2 * (t - y)

    state = [1.2, 0.63, 1.2]
    for load, end in ((lambda t: min(1 + t / 80, 6), 550), (lambda t: 0.8, 30)):
        run = integrate.odeint(lambda x, t, load=load: rates(*x, load(t)), state, np.linspace(0, end, 2000))
        state = run[-1]
    loads = {"load": rdc.Bounded(0.8, 6, nominal=1)}
    guesses = {"t": 1.2, "w": 0.63, "y": 1.2}

    def named(v):
        return dict(zip(guesses, rates(v.t, v.w, v.y, v.load), strict=True))

    check_breaks(problem_of(named, guesses, 0.98 * run[:, 2].max(), loads))


@pytest.mark.parametrize(
    ("weir", "clips"),
    [
        (lambda x: (x + np.sqrt(x**2 + 1e-6)) / 2, 0),
        (lambda x: (x + np.hypot(x, 1e-3)) / 2, 0),
        (over, 10),
    ],
)
@pytest.mark.slow
def test_a_weir_that_is_rounded_or_stands_among_harmless_clips(weir, clips):
    speeds, signs = (1.0, 1.7, 2.9), (1, -1, 1)
    top = reach(0.08, speeds, signs)

    def rates(v):
        found, passed = {}, v.d
        for name, speed in zip("abc", speeds, strict=True):
            found |= mode(v, name, speed, 0.08, v.d)
        for name in (f"v{i}" for i in range(clips)):
            found[name], passed = (passed - getattr(v, name)) / 0.3, np.clip(getattr(v, name), -1.05, 1.05)
        return found

    states = "a da b db c dc " + " ".join(f"v{i}" for i in range(clips))

    def y(v):
        return 0.01 * v.d + weir(v.a - v.b + v.c - 0.85 * top)

    check_breaks(problem_of(rates, states, 0.146 * top, y=y), 0.151 * top + 0.01)


@pytest.mark.slow
def test_three_thresholds_that_harm_only_together():
    speeds, top = {"a": 1.0, "b": 0.37, "c": 2.3}, reach(0.2, [1], [1])

    def rates(v):
        return {k: x for n, w in speeds.items() for k, x in mode(v, n, w, 0.2, getattr(v, f"to_{n}")).items()}

    def y(v):
        return over(v.a - 2.6) * over(v.b - 2.6) * over(v.c - 2.6) - 0.001 * v.a

    loads, truth = {f"to_{name}": SWING for name in speeds}, (top - 2.6) ** 3 - 0.001 * top
    check_breaks(problem_of(rates, "a da b db c dc", 0.97 * truth, loads, y), 1.001 * truth)


@pytest.mark.slow
def test_a_relief_that_adds_to_a_total_each_time_it_lifts():
    def rates(v):
        lifted = over(v.a + v.b - 8.8)
        return mode(v, "a", 1, 0.08, v.d) | mode(v, "b", 2.4, 0.08, v.d) | {"y": 0.02 * (1 + v.d) + 3 * lifted}

    start = dict.fromkeys(["a", "da", "b", "db", "y"], 0.0)
    total = {"vented": rdc.Constraint(lambda s: s.y.end, high=19)}  # a single lift leaves it under 8
    problem = problem_of(rates, start, None, initial=start, duration=120, constraints=total)
    result = rdc.verify(problem)
    assert result.status == "violated" and rdc.simulate(problem, result, result.violations[0].witness)["y"][-1] > 19


@pytest.mark.study
def test_a_finite_run_that_spills_only_in_a_band_of_a_parameter():
    def rates(v):
        return mode(v, "a", 1, 0.06, v.d) | mode(v, "b", v.w, 0.06, 0.1 * v.a)

    t = np.linspace(0, 100, 100_001)
    root = np.sqrt(1 - 0.06**2)
    top = (
        0.1
        * np.trapezoid(np.abs(np.exp(-0.06 * t) * (np.sin(root * t) - root * t * np.cos(root * t))), t)
        / 2
        / root**3
    )

    def y(v):
        return 0.1 * v.w * (1 + v.d) + 2 * over(v.b - 7.5)

    high = 0.97 * (0.2 + 2 * (top - 7.5))  # at w = 1
    check_breaks(problem_of(rates, "a da b db", high, y=y, uncertain={"w": rdc.Interval(0.5, 3)}, duration=100))


def test_a_sharp_resonance_that_a_screen_sees_only_at_its_foot():
    def rates(v):
        return mode(v, "a", 2, 0.15, v.d) | mode(v, "b", 7.3, 0.012, 0.11 * v.d)

    # At 7.3 the second mode alone swings by 0.11 / 0.024 = 4.58, and the first by 0.08. The first peaks at 3.4.
    wave, band = {"d": rdc.Sinusoid(0, 1, frequency="w", duration=60)}, {"w": rdc.Interval(1, 12)}
    check_breaks(problem_of(rates, "a da b db", 4.4, wave, lambda v: v.a + v.b, uncertain=band), 4.7)


def cycled(fast, slow, half):
    """The mean square of the difference between a lag of a square wave and a second lag of that, by harmonics."""
    s = 1j * np.pi / half * (orders := np.arange(1, 2001, 2))
    return np.sum(np.abs(4 / np.pi / orders / (fast * s + 1) * slow * s / (slow * s + 1)) ** 2) / 2


@pytest.mark.slow
def test_scale_that_cycling_lays_down_only_in_a_window_of_another_disturbance():
    def rates(v):
        laid = 2 * np.exp(-(((v.t - 0.45) / 0.2) ** 2)) * (v.x - v.m) ** 2
        return {"t": (v.heat - v.t) / 2, "x": (v.d - v.x) / 0.2, "m": v.x - v.m, "y": (laid - 0.4 * v.t - v.y) / 100}

    check_breaks(problem_of(rates, "t x m y", 0.98 * (2 * cycled(0.2, 1, 1) - 0.18), {"heat": SWING, "d": SWING}))


def test_wear_from_cycling_that_harms_only_in_a_hot_spell_afterwards():
    def rates(v):
        wear = (3 * (v.face - v.core) ** 2 - v.wear) / 600
        return {
            "face": (v.d - v.face) / 0.3,
            "core": v.face - v.core,
            "wear": wear,
            "y": ((1 + v.wear) * v.core - v.y) / 30,
        }

    # The wear decays with 600 while y follows with 30, so y peaks above 0.8 of it.
    check_breaks(problem_of(rates, "face core wear y", 1 + 0.8 * 3 * cycled(0.3, 1, 1.2)))


@pytest.mark.parametrize("sign", [1, -1])
def test_pulses_that_mislead_a_sampled_controller_are_tried_either_way_up(sign):
    t, last = np.linspace(0, 1, 100_001), 1 - 2 * np.exp(-3)  # under -1, but +1 in the last 0.09 of each period
    x = np.where(t < 0.91, -1 + (last + 1) * np.exp(-t / 0.03), 1 - 2 * np.exp(-over(t - 0.91) / 0.03))
    truth = np.mean((x - last) ** 2 - 0.5 * x)
    plant = rdc.Plant(
        lambda v: {"x": (v.d - v.x) / 0.03, "y": ((v.x - v.u) ** 2 + sign * 0.5 * v.x - v.y) / 80},
        {"x": 0.0, "y": 0.0},
        inputs={"u": 0.0},
    )
    law = rdc.Controller(lambda v: {"u": v.x}, {"u": 0.0}, period=1.0)
    fields = {"disturbances": {"d": SWING}, "limits": {"y": (None, 0.98 * truth)}, "cost": lambda s: 1.0}
    check_breaks(rdc.Problem(plant, controllers=[law], **fields))


@pytest.mark.slow
def test_cycling_under_holds_that_never_repeat():
    def rates(v):
        return {"x": (v.a + v.b - v.x) / 0.05, "m": (v.x - v.m) / 0.3, "y": (0.3 * v.x + (v.x - v.m) ** 2 - v.y) / 30}

    # Held levels give 0.6. The first disturbance alone, switched at each hold, gives 0.3 and the cycle's share.
    holds = {"a": rdc.Bounded(-1, 1, hold=0.25), "b": rdc.Bounded(-1, 1, hold=0.3333)}
    check_breaks(problem_of(rates, "x m y", 0.98 * (0.3 + cycled(0.05, 0.3, 0.25)), holds))


@pytest.mark.slow
def test_a_seal_that_cycling_trips_in_one_corner_of_seven_tolerances():
    signs = dict(zip(["k0", "k1", "k2", "k3", "k4", "k5", "k6"], [1, -1, 1, 1, -1, -1, 1], strict=True))

    def gain(v):
        return np.prod([getattr(v, name) ** sign for name, sign in signs.items()])

    def rates(v):
        return {"x": (v.d - v.x) / 0.2, "m": v.x - v.m, "heat": (gain(v) * (v.x - v.m) ** 2 - v.heat) / 10}

    def y(v):
        return 0.2 * v.x / gain(v) + 40 * over(v.heat - 1.1)

    truth = 40 * (1.1**4 / 0.9**3 * cycled(0.2, 1, 1.5) - 1.1)
    check_breaks(problem_of(rates, "x m heat", truth / 3, y=y, uncertain=dict.fromkeys(signs, rdc.Interval(0.9, 1.1))))


@pytest.mark.slow
def test_a_relief_on_the_mismatch_of_three_dead_times():
    # The delays are far longer than the lag, so each of the four terms can be given its own end.
    pipes = {name: rdc.Delay("x", time) for name, time in {"a": 0.7, "b": 1.9, "c": 2.3}.items()}

    def y(v):
        return 0.01 * v.x + over(v.x - v.a + v.b - v.c - 3.4)

    check_breaks(problem_of(lambda v: {"x": (v.d - v.x) / 0.05}, "x", 0.59, y=y, delays=pipes), 0.611)


@pytest.mark.slow
def test_an_interlock_that_counts_samples_in_alarm():
    def count(v):
        return dict.fromkeys(("count", "memo"), 0.97 * v.memo + 0.03 * np.clip((v.t - 0.55) * 1e3, 0, 1))

    def rates(v):
        return {"t": v.d + v.u - v.t, "y": (0.2 * v.d + 3 * np.clip((v.count - 0.3) * 10, 0, 1) - v.y) / 4}

    laws = [
        rdc.PI("t", "u", setpoint=0, gain=0.7, reset=1.2, clip=(-1.5, 1.5)),
        rdc.Controller(count, {"count": 0.0}, states={"memo": 0.0}, period=0.5),
    ]
    plant = rdc.Plant(rates, {"t": 0.0, "y": 0.0}, inputs={"u": 0.0, "count": 0.0})
    problem = rdc.Problem(
        plant, controllers=laws, disturbances={"d": SWING}, limits={"y": (None, 1.5)}, cost=lambda s: 1
    )
    check_breaks(problem)


@pytest.mark.study
def test_damage_from_a_thousand_cycles_in_one_campaign():
    def rates(v):
        return {"x": (v.d - v.x) / 0.2, "m": v.x - v.m, "y": over((v.x - v.m) ** 2) / 3000}

    start = dict.fromkeys("xmy", 0.0)
    check_breaks(problem_of(rates, start, 0.98 * cycled(0.2, 1, 1), initial=start, duration=3000))


@pytest.mark.slow
def test_a_trip_that_latches_changes_what_other_loads_do():
    def rates(v):
        latch = 2 * (np.clip(20 * (v.x - 5.5), 0, 1) + 4 * v.s * (v.s - 0.3)) * (1 - v.s)
        push = (0.8 * v.s - 0.3) * (v.a - v.b)
        return {**mode(v, "x", 3, 0.1, v.d), "s": latch, "z": push - v.z, "y": push - v.z - v.y}

    # Tripped, a full swing of both loads is a step of 2, which gives 2 t exp(-t). Untripped, it is one of 1.2.
    check_breaks(problem_of(rates, "x dx s z y", 0.98 * 2 / np.e, dict.fromkeys("dab", SWING)))


@pytest.mark.slow
def test_a_note_says_when_a_trip_leaves_no_steady_state_to_search_from():
    def rates(v):
        latch = 2 * (np.clip(20 * (v.x - 0.9), 0, 1) + 4 * v.s * (v.s - 0.3)) * (1 - v.s)
        return {"x": v.d - v.x, "s": latch, "y": v.w, "w": 0.1 * v.d - v.y + (2 * v.s - 1 - v.y**2) * v.w}

    # Tripped, it is van der Pol's oscillator, which swings by 2.
    result = rdc.verify(problem_of(rates, "x s y w", 3.0))
    assert result.verified and result.signals["y"].worst_found[1] == pytest.approx(2, rel=0.1)
    assert any("no stable steady state nearby" in note for note in result.notes)


@pytest.mark.slow
def test_a_batch_is_seeded_early_and_then_left_cold():
    def rates(y, x, r, t, n, d):
        return 0.03 * over(t) + 0.1 * n * over(-t - 0.5), r, 25 * (d - x) - r, d - t, 20 * over(x - 5) * (1 - n)

    truth = peak_of(rates, np.zeros(5), [*square_wave(np.pi / 5, 4), (40 - 8 * np.pi / 5, -1)])
    problem = problem_of(
        lambda v: dict(zip("yxrtn", rates(v.y, v.x, v.r, v.t, v.n, v.d), strict=True)),
        "y x r t n",
        None,
        duration=40,
        initial=dict.fromkeys("yxrtn", 0.0),
        constraints={"impurity": rdc.Constraint(lambda s: s.y.end, high=truth)},
    )
    assert rdc.verify(problem).status == "violated"


@pytest.mark.slow
def test_a_load_with_a_rate_limit_climbs_a_bent_resonance():
    def rates(v):
        return {"x": v.r, "r": v.d - v.x - 0.1 * v.x**3 - 0.04 * v.r, "y": (v.d + 0.015 * v.r**2 - v.y) / 10}

    # By SciPy, full swings whose frequency is swept from 1 towards 2.7 reach 4.14.
    check_breaks(problem_of(rates, "x r y", 4.14, {"d": rdc.Bounded(-1, 1, rate=4)}))


@pytest.mark.slow
def test_a_dead_time_that_only_a_square_reads():
    # The wave of period 2 π / 4.9 comes back inverted, so the difference has the amplitude 2 (4 / π) |G|.
    amplitude = 8 / np.pi * abs(25 / (25 - 4.9**2 + 1.5j * 4.9))
    problem = problem_of(
        lambda v: {**mode(v, "x", 5, 0.15, v.d), "y": (0.1 * (v.x - v.late) ** 2 - v.y) / 3},
        "x dx y",
        0.1 * amplitude**2 / 2,
        delays={"late": rdc.Delay("x", 3.2)},
    )
    check_breaks(problem)


@pytest.mark.slow
def test_an_on_off_pump_starts_most_often_under_one_narrow_band_of_periods():
    def switch(v):
        running = np.clip(1e3 * (v.h - 1) + 600 * v.was, 0, 1)
        return {"pump": running, "was": running}

    def rates(v):
        heat = 10 * over(v.pump - v.n) + 0.1 * v.n
        return {"h": v.q - 0.3 * v.h - 1.2 * v.pump, "n": (v.pump - v.n) / 0.2, "y": (heat - v.y) / 30}

    # By SciPy, an inflow that is high for 0.73 and low for 0.66 reaches 1.387.
    pump = rdc.Controller(switch, {"pump": 0.0}, states={"was": 0.0}, period=0.25)
    inflow = {"q": rdc.Bounded(0.1, 1.4, nominal=0.15)}
    check_breaks(problem_of(rates, {"h": 0.5, "n": 0.0, "y": 0.0}, 0.97 * 1.387, inflow, controllers=[pump]))
