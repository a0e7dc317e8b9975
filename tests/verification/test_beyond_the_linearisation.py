"""Worst cases that the nominal linearisation gives no hint of, against closed forms, and designs that avoid them."""

import numpy as np
import pytest
from problems import lag, oscillator_peak
from scipy import linalg, optimize, stats
from scipy.integrate import solve_ivp

import robustdc as rdc


def furthest(problem, result, name):
    """Return how far from zero each violation's witness takes a signal in `rdc.simulate`."""
    return min(np.abs(rdc.simulate(problem, result, x.witness)[name]).max() for x in result.violations)


def wear(**changes):
    """A washout passes only changes of d, and its square wears a slow state. The best cycle is the fastest.

    Then x hardly moves, so e = d - x swings by 1 either way, and the wear tends to 1 / size.
    """

    def rates(v):
        return {"x": v.d - v.x, "wear": ((v.d - v.x) ** 2 / v.size - v.wear) / 400}

    return lag(plant=rdc.Plant(rates, {"x": 0.0, "wear": 0.0}), limits={"wear": (None, 0.25)}, **changes)


def wear_under_square_wave(half):
    """The mean of e² when d switches every `half`: e starts from 2 / (1 + exp(-half)) and decays."""
    return (2 / (1 + np.exp(-half))) ** 2 * (1 - np.exp(-2 * half)) / (2 * half)


def test_fast_cycling_that_is_kept_up_drives_a_slow_state():
    problem = wear(disturbances={"d": rdc.Bounded(-1, 1, hold=0.5)})
    result = rdc.verify(problem, {"size": 3.8})
    assert result.status == "violated" and furthest(problem, result, "wear") > 0.25
    assert 3.8 * result.signals["wear"].worst_found[1] == pytest.approx(wear_under_square_wave(0.5), rel=0.01)


def test_a_design_allows_for_that_cycling():
    result = rdc.design(wear(disturbances={"d": rdc.Bounded(-1, 1, hold=0.5)}))
    assert result.verified and result.cost == pytest.approx(4 * wear_under_square_wave(0.5), rel=0.02)


def losing_friction(**changes):
    """The load takes the friction away, down to size - 2 at its top. A small force keeps the mode alive."""

    def rates(v):
        return {"x": v.w, "w": v.f - v.x - (v.size - 2 * v.load**3) * v.w}

    ranges = {"load": rdc.Bounded(0, 1, nominal=0), "f": rdc.Bounded(-0.01, 0.01)}
    decisions = {"size": rdc.Real(1, 4, start=3)}
    return lag(plant=rdc.Plant(rates, {"x": 0.0, "w": 0.0}), disturbances=ranges, decisions=decisions, **changes)


def test_instability_at_a_held_level_is_a_violation_that_replays():
    result = rdc.verify(problem := losing_friction(), {"size": 1.99})
    assert result.status == "violated" and "load = 1" in str(result) and "unstable" in str(result)
    assert furthest(problem, result, "x") > 0.25


@pytest.mark.slow
def test_a_design_keeps_enough_damping_at_every_level():
    least = 2 * optimize.brentq(lambda damping: 0.01 * oscillator_peak(damping) - 0.25, 1e-3, 0.5)
    result = rdc.design(losing_friction())
    assert result.verified and least < result.cost - 2 < 1.05 * least


def test_a_bounded_oscillation_at_a_held_level_breaks_no_wide_limit():
    def rates(v):  # Van der Pol's oscillator for d above one half, with an amplitude of at most 2
        return {"x": v.w, "w": 0.01 * v.d - v.x + 0.5 * (2 * v.d - 1 - v.x**2) * v.w}

    result = rdc.verify(lag(plant=rdc.Plant(rates, {"x": 0.0, "w": 0.0}), limits={"x": (None, 3)}))
    assert result.verified and "oscillates for ever" in str(result)
    assert result.signals["x"].worst_found[1] == pytest.approx(2, rel=0.03)


def swing(stiffness, friction, pump=0.2):
    """Return the largest x of x'' + friction x' + stiffness (1 + d) x = f, by the relay that always adds energy."""
    x = 0.0
    for _ in range(400):
        state = [-x - 1e-9, 0.0]
        for d, ends in ((pump, lambda t, z: z[0]), (-pump, lambda t, z: z[1])):
            ends.terminal = True

            def motion(t, z, d=d):
                return z[1], 0.01 - stiffness * (1 + d) * z[0] - friction * z[1]

            state = solve_ivp(motion, (0, 20), state, events=ends, rtol=1e-8, atol=1e-11).y[:, -1]
        x, before = state[0], x
        if abs(x - before) < 1e-5 * x:
            break
    return x


def spring(**changes):
    def rates(v):
        return {"x": v.w, "w": v.f - v.k * (1 + v.d) * v.x - v.size * v.w}

    fields = {
        "plant": rdc.Plant(rates, {"x": 0.0, "w": 0.0}, constants={"k": 1.0}),
        "disturbances": {"d": rdc.Bounded(-0.2, 0.2), "f": rdc.Bounded(-0.01, 0.01)},
        "decisions": {"size": rdc.Real(0.05, 1, start=0.6)},
        "limits": {"x": (None, 0.2)},
    }
    return lag(**fields | changes)


def test_switching_pumps_a_mode_that_is_stable_at_every_level():
    problem = spring(limits={"x": (None, 100)})  # the threshold is a friction of about 0.4 / pi
    result = rdc.verify(problem, {"size": 0.12})
    assert result.status == "violated" and furthest(problem, result, "x") > 100


def test_pumping_is_seen_behind_a_far_larger_steady_effect():
    def rates(v):
        return {"x": v.w, "w": 1e-7 * v.d - (1 + 0.2 * v.d) * v.x - 0.1 * v.w, "z": v.d - v.z}

    plant = rdc.Plant(rates, dict.fromkeys("xwz", 0.0), outputs={"y": lambda v: v.z + v.x})
    assert rdc.verify(lag(plant=plant, limits={"y": (None, 5)})).status == "violated"


@pytest.mark.slow
def test_the_worst_parameter_is_not_the_linear_models():
    result = rdc.verify(spring(uncertain={"k": rdc.Interval(1, 1.8)}), {"size": 0.2})
    assert result.violations[0].witness.parameters == {"k": 1.8}
    assert result.signals["x"].worst_found[1] == pytest.approx(swing(1.8, 0.2), rel=0.01)


@pytest.mark.study
def test_a_design_allows_for_that_parameter():
    result = rdc.design(spring(uncertain={"k": rdc.Interval(1, 1.8)}))
    assert result.verified and 0.19 < max(swing(k, result.cost) for k in (1, 1.8)) <= 0.2


def test_a_mode_rings_between_the_samples():
    # The controller's gain is too small to matter, so the peak is that of the resonance.
    def rates(v):
        return {"y": v.w, "w": 25 * (v.d + v.u - v.y) - 0.4 * v.w}

    law = rdc.PI("y", "u", setpoint=0, gain=1e-6, reset=None, period=20)
    problem = lag(plant=rdc.Plant(rates, {"y": 0.0, "w": 0.0}, {"u": 0.0}), controllers=[law], limits={"y": (None, 20)})
    assert rdc.verify(problem).signals["y"].worst_found[1] == pytest.approx(oscillator_peak(0.04), rel=1e-3)
    assert rdc.analyze(problem).signals["y"].predicted[1] == pytest.approx(oscillator_peak(0.04), rel=5e-3)


def test_the_pulse_response_between_samples_holds_the_controllers_part():
    flow = np.array([[0, 1, 0, 0], [-25, -1, 25, 25], [0, 0, 0, 0], [0, 0, 0, 0.0]])  # y, w, the held u, and d
    jump, cells = np.eye(4), 400
    jump[2] = -0.25, 0, 0, 0
    step, reaches = linalg.expm(flow * 3 / cells), []
    for phase in range(10, cells + 1, 10):
        adjoint, total = np.eye(4)[0], 0.0
        for cell in range(12 * cells + phase, 0, -1):
            adjoint = adjoint @ step
            total, adjoint[3] = total + abs(adjoint[3]), 0
            adjoint = adjoint @ jump if cell % cells == 1 else adjoint
        reaches.append(total)
    plant = rdc.Plant(lambda v: {"y": v.w, "w": 25 * (v.d + v.u - v.y) - v.w}, {"y": 0.0, "w": 0.0}, {"u": 0.0})
    law = rdc.PI("y", "u", setpoint=0, gain=0.25, reset=None, period=3)
    result = rdc.verify(lag(plant=plant, controllers=[law], limits={"y": (None, 50)}))
    assert result.signals["y"].worst_found[1] == pytest.approx(max(reaches), rel=3e-3)


def test_a_brief_spike_in_a_long_step_is_seen():
    # The output peaks only while x passes one half, for a hundredth of the time constant.
    plant = rdc.Plant(lambda v: {"x": v.d - v.x}, {"x": 0.0}, outputs={"y": lambda v: np.exp(-((50 * v.x - 25) ** 2))})
    problem = lag(plant=plant, disturbances={"d": rdc.Steps([0, 1], every=[1, 3000])}, limits={"y": (None, 0.99)})
    assert rdc.verify(problem).signals["y"].worst_found[1] == pytest.approx(1, rel=1e-5)


def test_a_divergence_is_a_counterexample_that_replays():
    plant = rdc.Plant(lambda v: {"x": v.d / v.size - v.x + v.x**2}, states={"x": 0.0})
    result = rdc.verify(problem := lag(plant=plant, limits={"x": (None, 3)}), {"size": 3.9})
    assert result.status == "violated" and furthest(problem, result, "x") > 3


def test_a_design_stays_short_of_a_divergence():
    plant = rdc.Plant(lambda v: {"x": v.d / v.size - v.x + v.x**2}, states={"x": 0.0})  # none from size 4 up
    result = rdc.design(lag(plant=plant, limits={"x": (None, 3)}))
    assert result.verified and 4 <= result.cost < 4.15


def test_a_margin_from_a_far_design_is_not_kept():
    # At the linear model's answer the worst case is several times its estimate, and at the true answer far less.
    plant = rdc.Plant(lambda v: {"x": v.d / v.size + 40 * (v.d / v.size) ** 4 - v.x}, states={"x": 0.0})
    least = 1 / optimize.brentq(lambda a: a + 40 * a**4 - 0.6, 0, 1)
    result = rdc.design(lag(plant=plant, limits={"x": (None, 0.6)}), rdc.Gamma(multiple=0.2))
    assert result.verified and result.repairs and least < result.cost < 1.01 * least


@pytest.mark.slow
def test_a_factor_that_would_rule_out_every_design_gives_way_to_a_cut():
    # The RMS gain hardly falls with the area while the peak does, so the first shortfall fits no larger tank.
    plant = rdc.Plant(lambda v: {"h": (v.feed - 12 * v.valve * np.sqrt(v.h)) / v.area}, {"h": 2.0}, {"valve": 0.5})
    problem = rdc.Problem(
        plant,
        controllers=[rdc.PI("h", "valve", setpoint=2.0, gain="gain", reset=2.0)],
        disturbances={"feed": rdc.Bounded(8, 12)},
        decisions={"area": rdc.Real(1, 40, start=5), "gain": rdc.Real(-0.3, -0.05, start=-0.2)},
        limits={"h": (1.6, 2.4)},
        cost=lambda s: s.area,
    )
    result = rdc.design(problem, "gamma")
    assert result.verified and result.cost == pytest.approx(rdc.design(problem).cost, rel=0.05)


@pytest.mark.parametrize(("steam", "status"), [(1.5, "verified"), (10, "violated")])
def test_a_split_range_that_rests_at_its_changeover_must_be_stable_on_both_sides(steam, status):
    """Three equal lags have an ultimate gain of 8. With the strong steam, SciPy takes 1e-6 to 0.05 by t = 100."""
    plant = rdc.Plant(
        lambda v: {"j": np.where(v.u > 0, steam * v.u, v.u) - v.j, "w": v.j - v.w, "T": v.w - v.T},
        dict.fromkeys("jwT", 0.0),
        inputs={"u": 0.0},
    )
    law = rdc.PI("T", "u", setpoint=0.0, gain=4.0, reset=None)
    assert rdc.verify(rdc.Problem(plant, controllers=[law], limits={"T": (-1, 1)}, cost=lambda s: 0.0)).status == status


@pytest.mark.parametrize(("cooling", "status"), [(0.25, "violated"), (0.75, "verified")])
def test_each_random_draw_that_rests_on_a_kink_must_be_stable_on_both_sides(cooling, status):
    problem = rdc.Problem(
        rdc.Plant(lambda v: {"T": 0.5 * v.T + 2 * np.maximum(-v.T, 0) + v.k * np.minimum(-v.T, 0)}, {"T": 0.0}),
        uncertain={"k": stats.uniform(cooling, 0.1)},
        limits={"T": (None, 5)},
        chance=rdc.Chance(0.9, draws=60),
        cost=lambda s: 0.0,
    )
    assert rdc.verify(problem).status == status


def test_a_rest_on_a_kink_may_be_approached_a_thousand_times_more_slowly_from_one_side():
    plant = rdc.Plant(lambda v: {"T": np.where(v.T > 0, -1e-3 * v.T, -v.T)}, {"T": 0.0})
    assert rdc.verify(rdc.Problem(plant, limits={"T": (-1, 1)}, cost=lambda s: 0.0)).verified
