"""How tight the proof is, what it says where there is none, and the largest share."""

import math

import numpy as np
import pytest
from enclosure.loops import TANK, arguments, problem, prove, reactor, reactor_balances
from scipy import stats
from scipy.integrate import solve_ivp

import robustdc as rdc
from robustdc import enclosure
from robustdc.enclosure import Outcome, cells
from robustdc.errors import InputError

UNIT = {"d": (-1, 1)}


def lag(v):
    return {"x": v.d - v.x}


def swings(rates, rest, ends, holds):
    """Return the states, shaped (states, times), as a disturbance alternates between its ends from either one."""
    runs = []
    for first in (0, 1):
        state = rest
        for k, hold in enumerate(holds):
            level = ends[(first + k) % 2]
            times = np.linspace(0, hold, 2000)
            run = solve_ivp(rates, (0, hold), state, "LSODA", times, args=(level,), rtol=1e-10, atol=1e-12).y
            runs.append(run)
            state = run[:, -1]
    return np.hstack(runs)


def test_the_reactor_is_proved_within_five_percent():
    def rates(_, x, feed):
        return [*reactor_balances(x[0], x[1], feed, x[2] + 10 * (350 - x[1])), 10 * (350 - x[1])]

    constant = 7.2e10 * np.exp(-25)
    c = 1 / (1 + constant)
    reached = swings(rates, [c, 350, 350 - 100 * constant * c], (340, 360), [8, 2])[1]
    (low,), (high,) = prove(reactor(), "T").ranges
    assert 1 <= (350 - low) / (350 - reached.min()) <= 1.05
    assert 1 <= (high - 350) / (reached.max() - 350) <= 1.05


def test_the_two_loop_tank_is_proved_within_ten_percent_over_all_flows():
    def rates(_, x, hot):
        volume, temperature = x[:2]
        level, heat = TANK["KcV"] * (TANK["Vsp"] - volume), TANK["KcT"] * (TANK["Tsp"] - temperature)
        valve, cold = x[2] + level, x[3] + heat
        mixing = (0.15 * (hot - temperature) + cold * (298 - temperature)) / volume
        return [0.15 + cold - valve * np.sqrt(volume), mixing, level / TANK["tauV"], heat / TANK["tauT"]]

    cold = 0.15 * (370 - 347) / (347 - 298)
    rest = [TANK["Vsp"], 347, (0.15 + cold) / np.sqrt(TANK["Vsp"]), cold]
    reached = swings(rates, rest, (350, 390), [100, 30])[1]
    (low,), (high,) = prove(rdc.designs.load("mixing-tank-2"), "T", at=TANK).ranges
    assert low <= reached.min() and reached.max() <= high
    assert high - low <= 1.1 * np.ptp(reached)


def test_the_steady_state_moves_with_the_parameters():
    # The level is monotone in both, so its extremes are the steady states (F / k)² at two corners.
    def level(v):
        return {"h": v.F - v.k * v.m * np.sqrt(v.h)}

    case = problem(level, {"h": 1.0}, {"F": (0.8, 1.2)}, uncertain={"k": (0.6, 1.5), "m": (1, 1.2)})
    (low,), (high,) = prove(case, "h").ranges
    assert 0.9 * (0.8 / 1.8) ** 2 - 0.02 <= low <= (0.8 / 1.8) ** 2
    assert 4 <= high <= 4.1


def test_a_narrow_peak_inside_an_interval_is_covered():
    def bump(v):
        return {"x": v.d * (1 + 3 * np.exp(-(((v.k - 0.3137) / 0.004) ** 2))) - v.x}

    assert 4 <= prove(problem(bump, {"x": 0.0}, UNIT, uncertain={"k": (0, 1)}), "x").ranges[1, 0] <= 4.4


def test_limits_make_the_cells_finer_where_that_proves_them():
    case = problem(lambda v: {"x": v.k * (1 + v.d) - v.x}, {"x": 1.0}, {"d": (-0.9, 0.9)}, uncertain={"k": (1, 3)})
    assert prove(case, "x").ranges[0, 0] < 0.097
    assert prove(case, "x", limits=np.array([[0.097], [np.inf]])).holds
    beyond = prove(case, "x", limits=np.array([[0.101], [np.inf]]))  # x reaches 0.1
    assert beyond.outcome is Outcome.ENCLOSED and not beyond.holds and beyond.share == 0


def test_a_clip_that_acts_keeps_its_limits_exactly():
    control = rdc.PI("x", "u", setpoint=0.0, gain=1.0, reset=None, clip=(-0.25, 0.25))
    case = problem(lambda v: {"x": v.d + v.u - v.x}, {"x": 0.0}, UNIT, [control], inputs={"u": 0.0})
    ranges = prove(case, "x", "u").ranges
    assert ranges[:, 1].tolist() == [-0.25, 0.25]
    assert 0.75 <= ranges[1, 0] <= 1.0


def test_a_branch_that_may_switch():
    case = problem(lambda v: {"x": v.d + np.where(v.x > 0.5, 2.0, 0.0) - v.x}, {"x": 0.0}, UNIT)
    assert prove(case, "x", share=0.49).ranges[1, 0] < 0.5
    assert prove(case, "x", share=0.51).ranges[1, 0] >= 2.51


def test_the_largest_share_of_a_limit():
    limits = np.array([[-np.inf], [0.37]])
    proof = enclosure.largest_share(*arguments(problem(lag, {"x": 0.0}, UNIT), ["x"]), limits)
    assert 0.37 * 0.985 <= proof.share <= 0.37 and proof.ranges[1, 0] <= 0.37
    assert enclosure.largest_share(*arguments(problem(lag, {"x": 0.0}, UNIT), ["x"]), 3 * limits).share == 1
    assert enclosure.largest_share(*arguments(problem(lag, {"x": 0.0}, UNIT), ["x"]), limits - 1).share == 0


def test_the_largest_share_stops_short_of_a_runaway():
    # x' = d - x + x² runs away once d can pass 1/4.
    case = problem(lambda v: {"x": v.d - v.x + v.x**2}, {"x": 0.0}, UNIT)
    assert 0.24 <= enclosure.largest_share(*arguments(case, ["x"])).share <= 0.25
    proof = prove(case, "x")
    assert proof.outcome is Outcome.NOT_FOUND and 'square of "x", in the equation of "x"' in proof.reason


def pumped(v):
    return {"x": v.s, "s": v.f - (1 + v.d) * v.x - 0.06 * v.s}


def three_tanks(v):
    return {"a": v.u - v.F * v.a, "b": v.F * (v.a - v.b), "c": v.F * (v.b - v.c)}


def test_loops_that_a_disturbance_can_make_unstable_are_not_proved():
    # A square wave in the stiffness pumps this mode once it passes π times the damping ratio, 0.094.
    mode = problem(pumped, {"x": 0.0, "s": 0.0}, {"d": (-0.1, 0.1), "f": (-1e-3, 1e-3)})
    assert 0.3 < enclosure.largest_share(*arguments(mode, ["x"])).share < 0.94
    assert 'product of a term in "d" with "x"' in prove(mode, "x").reason
    # This loop is unstable at a throughput of 0.5.
    control = rdc.PI("c", "u", setpoint=1.0, gain=3.1, reset=8.0)
    tanks = problem(three_tanks, dict.fromkeys("abc", 1.0), {"F": (0.5, 1.5)}, [control], inputs={"u": 1.0})
    slow = [[-0.5, 0, -3.1, 1], [0.5, -0.5, 0, 0], [0, 0.5, -0.5, 0], [0, 0, -3.1 / 8, 0]]
    assert np.linalg.eigvals(slow).real.max() > 0
    assert prove(tanks, "c").outcome is Outcome.NOT_FOUND


def test_a_mode_that_is_pumped_most_at_the_stiff_end_of_an_interval():
    def motion(x, speed, change, force, stiffness):
        return speed, force - stiffness * (1 + change) * x - 0.2 * speed

    case = problem(
        lambda v: dict(zip("xs", motion(v.x, v.s, v.d, v.f, v.k), strict=True)),
        {"x": 0.0, "s": 0.0},
        {"d": (-0.2, 0.2), "f": (-0.01, 0.01)},
        uncertain={"k": (1, 1.8)},
    )
    assert prove(case, "x").ranges is None
    (low,), (high,) = prove(case, "x", share=0.3, settings=enclosure.Settings(looseness=1e3)).ranges
    for stiffness in (1.0, 1.8):  # each disturbance always adds energy

        def pumping(_, y, stiffness=stiffness):
            return motion(*y, -0.06 * np.sign(y[0] * y[1]), np.copysign(0.003, y[1]), stiffness)

        reached = solve_ivp(pumping, (0, 80), [0, 0], rtol=1e-5, atol=1e-8, max_step=0.2).y[0]
        assert low <= reached.min() < -0.015 and 0.015 < reached.max() <= high


def test_coke_that_builds_up_slowly_under_fast_swings():
    def heater(temperature, coke, inlet, duty):
        return (duty / (1 + coke / 20) + inlet - temperature) / 2, (np.exp((temperature - 400) / 12) - coke) / 1440

    def rates(time, x):
        inlet = 300 + 20 * np.tanh(10 * np.sin(np.pi * time / 5))
        return [*heater(x[0], x[1], inlet, x[2] + 400 - x[0]), (400 - x[0]) / 2]

    control = rdc.PI("T", "Q", setpoint=400.0, gain=1.0, reset=2.0)
    case = problem(
        lambda v: dict(zip("TR", heater(v.T, v.R, v.Tin, v.Q), strict=True)),
        {"T": 400.0, "R": 1.0},
        {"Tin": (280, 320)},
        [control],
        inputs={"Q": 105.0},
    )
    reached = solve_ivp(rates, (0, 3000), [400, 1, 105], "LSODA", rtol=1e-5).y[:2]
    low, high = prove(case, "T", "R").ranges
    assert reached[1].max() > 1.2  # the linear model gives 1
    assert (low <= reached.min(axis=1)).all() and (reached.max(axis=1) <= high).all()


def test_instability_in_a_sliver_of_an_interval_is_not_proved():
    def sliver(v):
        return {"x": v.d - v.x * (1 - 1.01 * np.exp(-(((v.k - 0.3137) / 0.01) ** 2)))}

    proof = prove(problem(sliver, {"x": 0.0}, UNIT, uncertain={"k": (0, 1)}), "x")
    assert proof.ranges is None and "at k = 0.31" in proof.reason


@pytest.mark.parametrize(
    ("dynamics", "words"),
    [(lambda v: {"x": v.d + v.x}, "not stable"), (lambda v: {"x": v.d + 1 + v.x**2}, "no steady state")],
)
def test_a_loop_that_does_not_work_has_no_proof(dynamics, words):
    proof = prove(problem(dynamics, {"x": 0.3}, UNIT), "x")
    assert proof.outcome is Outcome.NOT_FOUND and words in proof.reason


def test_a_loop_that_rests_on_another_branch_at_one_end_is_not_proved():
    # Both x = k + 1 and x = k - 1 are stable, and the first guess leads to the nearer.
    def wells(v):
        return {"x": v.d + (v.x - v.k) - (v.x - v.k) ** 3, "y": v.x - v.k - v.y}

    proof = prove(problem(wells, {"x": 0.0, "y": 0.0}, {"d": (-0.01, 0.01)}, uncertain={"k": (-3, 0.7)}), "y")
    assert proof.ranges is None and "several steady states" in proof.reason


def test_an_error_in_the_steady_state_is_covered(monkeypatch):
    monkeypatch.setattr(cells, "steady_state", lambda *_: np.array([0.05]))
    (low,), (high,) = prove(problem(lag, {"x": 0.0}, UNIT), "x").ranges
    assert low <= -1 and high >= 1


def test_an_operation_reads_what_an_earlier_block_wrote_at_the_same_instant():
    # The next x is d + (x + d)² / 100, which is highest at the root of x = 1 + (x + 1)² / 100.
    control = rdc.Controller(lambda v: {"u": -0.9 * (v.x + v.d)}, ["u"], period=1.0)
    plant = {"inputs": {"u": 0.0}, "period": 1.0}
    case = problem(lambda v: {"x": v.d + (v.x + v.d + v.u) ** 2}, {"x": 0.0}, UNIT, [control], **plant)
    highest = 49 - np.sqrt(2300)
    assert highest <= prove(case, "x").ranges[1, 0] <= 1.001 * highest


STEPS = {"d": rdc.Steps([0, 1, -1], every=2.0)}
UNCOVERED = {
    "untraced": lambda: problem(lambda v: {"x": math.gamma(2 + v.d) - v.x}, {"x": 0.0}, UNIT),
    'dead time "late"': lambda: problem(
        lambda v: {"x": v.late - v.x}, {"x": 0.0}, UNIT, delays={"late": rdc.Delay("d", 1.0)}
    ),
    "initial states": lambda: problem(lag, {"x": 0.0}, STEPS).replace(initial={"x": 5.0}),
    "cyclic": lambda: problem(lag, {"x": 0.0}, STEPS).replace(cyclic=True),
    "random": lambda: problem(lag, {"x": 0.0}, {"d": rdc.Steps.random(stats.norm(), every=1.0, count=3)}),
    "named by parameters": lambda: problem(
        lag, {"x": 0.0}, {"d": rdc.Steps(["k", 1], every=1.0)}, uncertain={"k": (0, 1)}
    ),
    '"atan2"': lambda: problem(lambda v: {"x": np.arctan2(v.d, 2 + v.x) - v.x}, {"x": 0.0}, UNIT),
    "the MPC": lambda: rdc.designs.load("mpc-tank").replace(cyclic=False),
}


@pytest.mark.parametrize("words", UNCOVERED)
def test_what_the_method_does_not_cover_is_named(words):
    given = *arguments(UNCOVERED[words](), [])[:3], [0]
    for answer in (enclosure.enclose(*given), enclosure.largest_share(*given), enclosure.estimate(*given)):
        assert answer.outcome is Outcome.NOT_COVERED and answer.ranges is None and words in answer.reason


def test_a_loop_without_disturbances_stays_at_its_steady_states():
    case = problem(lambda v: {"x": v.k - v.x**2}, {"x": 1.0}, {}, uncertain={"k": (1, 4)})
    (low,), (high,) = prove(case, "x").ranges
    assert 0.99 <= low <= 1 and 2 <= high <= 2.01
    assert prove(case).holds


def test_a_given_profile_is_covered_by_its_range():
    assert prove(problem(lag, {"x": 0.0}, STEPS), "x").ranges.ravel() == pytest.approx([-1, 1], rel=0.005)


def test_the_budget_is_kept_and_counted_alike_each_time():
    given = arguments(rdc.designs.load("mixing-tank-2"), ["V", "T"], TANK)
    first, second = (enclosure.enclose(*given, settings=enclosure.QUICK) for _ in range(2))
    assert first.holds and first.work == second.work <= enclosure.QUICK.budget
    assert np.array_equal(first.ranges, second.ranges)
    assert enclosure.enclose(*given, settings=enclosure.Settings(budget=5000)).outcome is Outcome.OUT_OF_WORK


def test_a_large_loop_is_refused_before_any_work():
    case = problem(lambda v: {"x": np.concatenate([[v.d], v.x[:-1]]) - v.x}, {"x": np.zeros(50)}, UNIT)
    proof = prove(case, "x[49]", settings=enclosure.QUICK)
    assert proof.outcome is Outcome.OUT_OF_WORK and proof.work == 0


def test_malformed_arguments_raise():
    loop, low, high, rows = arguments(problem(lambda v: {"x": v.d - v.k * v.x}, {"x": 0}, UNIT, (), {"k": (1, 2)}), "x")
    for call in (
        lambda: enclosure.enclose(loop, high, low, rows),
        lambda: enclosure.enclose(loop, low[:0], high[:0], rows),
        lambda: enclosure.enclose(loop, low, high, [99]),
        lambda: enclosure.enclose(loop, low, high, rows, share=-1),
        lambda: enclosure.enclose(loop, low, high, rows, limits=np.zeros(2)),
        lambda: enclosure.Settings(budget=0),
    ):
        with pytest.raises(InputError):
            call()
