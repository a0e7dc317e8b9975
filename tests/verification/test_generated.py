"""Verdicts on generated plants whose worst case is known apart from the library, and checks of those truths."""

import functools
import os

import generated
import numpy as np
import pytest
from generated import accumulation, linear, planar, trial
from generated.model import Loop, Model, Range, highest

import robustdc as rdc

FIRST_SEED = int(os.environ.get("ROBUSTDC_FIRST_SEED", "0"))
STUDY = [(kind, seed) for kind in generated.KINDS for seed in range(FIRST_SEED, FIRST_SEED + 45)]

make = functools.cache(generated.make)


@functools.cache
def outcome_of(kind, seed):
    return trial.run(make(kind, seed))


def check_sound(outcome):
    assert not outcome.beaten, "the generator's truth is too low"
    assert outcome.inside != "verified"
    assert outcome.replays is not False


def check_attained(case):
    history = case.history()
    assert case.admits(*history)
    reached = case.share(case.replay(*history))
    if np.isfinite(case.truth):
        assert reached == pytest.approx(1, abs=trial.ACCURACY)
    else:
        assert reached > trial.OUTSIDE


@pytest.mark.parametrize("kind", generated.KINDS)
@pytest.mark.slow
def test_verdicts_on_a_sample(kind):
    outcome = outcome_of(kind, 0)
    check_sound(outcome)
    assert outcome.outside in ("verified", None)


def test_the_first_swing_after_a_sample_is_told_from_the_next():
    """Seven cycles ring between two samples, and an even grid of ends misses the top of the first."""
    assert outcome_of("sampled_ringing", 4027).found == pytest.approx(1, abs=trial.ACCURACY)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [9028, 12006])
def test_swings_that_grow_for_twenty_cycles_are_followed_to_their_end(seed):
    case = make("wind_up", seed)
    assert rdc.verify(case.problem(case.limit(trial.INSIDE))).status == "violated"


@pytest.mark.study
def test_cycles_are_pursued_in_a_dear_model_that_no_other_history_moves():
    outcome = outcome_of("slow_accumulation", 9018)
    assert (outcome.inside, outcome.outside) == ("violated", "verified")


@pytest.mark.study
@pytest.mark.parametrize(("kind", "seed"), STUDY)
def test_a_limit_inside_the_truth_is_never_verified(kind, seed):
    check_sound(outcome_of(kind, seed))


@pytest.mark.study
def test_a_limit_outside_the_truth_is_nearly_always_verified():
    statuses = {(kind, seed): outcome_of(kind, seed).outside for kind, seed in STUDY}
    finite = {case: status for case, status in statuses.items() if status}
    refused = {case: status for case, status in finite.items() if status != "verified"}
    assert len(refused) <= (1 - trial.VERIFIED_SHARE) * len(finite), refused


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.slow), 1, 2])
@pytest.mark.parametrize("kind", generated.KINDS)
def test_an_admissible_history_attains_the_truth(kind, seed):
    check_attained(make(kind, seed))


@pytest.mark.study
@pytest.mark.parametrize(("kind", "seed"), STUDY)
def test_an_admissible_history_attains_each_truth_of_the_study(kind, seed):
    check_attained(make(kind, seed))


@pytest.mark.parametrize("kind", generated.KINDS)
def test_the_library_is_given_the_plant_that_is_replayed(kind):
    case = make(kind, 0)
    times, disturbances, parameters = case.history()
    times, disturbances = times[:12], {name: levels[:12] for name, levels in disturbances.items()}
    fine = np.union1d(times, np.linspace(0, times[-1], 3000))  # the peak is read off the library's instants
    fine = np.sort(np.append(fine, times[1:][np.diff(times) == 0]))
    before = fine - 1e-12 * times[-1] * np.append(np.diff(fine) == 0, False)
    table = {name: np.interp(before, times, levels) for name, levels in disturbances.items()}
    run = rdc.simulate(case.problem(case.limit(1)), times=fine, disturbances=table, parameters=parameters)
    expected = case.share(case.replay(times, disturbances, parameters))
    assert case.share(run[case.signal]).max() == pytest.approx(expected, rel=trial.ACCURACY)


def test_the_truth_tools_agree_with_the_closed_form_for_a_resonance():
    model = Model(lambda x, d, p, u: [x[1], d[0] - x[0] - 0.2 * x[1]], 2, (Range(-1, 1),))
    assert linear.worst(model).value == pytest.approx(linear.resonance(0.1), rel=5e-4)
    assert planar.worst(model).value == pytest.approx(linear.resonance(0.1), rel=5e-4)


def test_the_relay_follows_a_run_away_behind_a_shut_valve():
    # With the valve shut at -1 its tracking integrator comes to rest, while x' = 0.2 x - 0.28 grows from beyond 1.4.
    loop = Loop(0.6, 0.6, clip=(-1.0, 10.0), tracking=0.6)
    model = Model(lambda x, d, p, u: [0.2 * x[0] + u + d[0]], 1, (Range(-0.8, 0.72),), loop=loop, escape=1e4)
    assert highest(model, np.array([0.0, 3, 3, 80]), np.array([[-0.8], [-0.8], [0.72], [0.72]]), {}) > 100
    assert planar.worst(model, driven=0, generous=50).value == np.inf


def test_the_replay_has_the_exact_dead_time():
    # x' = 1 - x(t - 1) gives x = t up to t = 1, then t - (t - 1)² / 2, which peaks at t = 2.
    model = Model(lambda x, d, p, late: [d[0] - late], 1, (Range(-1, 1),), dead_time=1.0)
    assert highest(model, np.array([0.0, 5.0]), np.ones((2, 1)), {}) == pytest.approx(1.5, rel=1e-6)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("shape", [lambda y: np.expm1(3 * y), lambda y: y**4], ids=["exponential", "quartic"])
@pytest.mark.parametrize("loop", [accumulation.controlled_heater, accumulation.ringing_line])
def test_no_long_irregular_history_beats_the_best_cycle(loop, shape, seed):
    rng = np.random.default_rng(seed)
    fast = loop(rng)
    scale = linear.worst(fast).value

    def rate(signal):
        return shape(signal / scale)

    best = accumulation.best_cycle(fast, rate)[2].mean()
    patterns = np.repeat(rng.random((30, 128)) < 0.5, 32, axis=1)
    rivals = accumulation.climb(fast, rate, rng.uniform(20, 100, 30), patterns, steps=100).rates.mean(axis=1)
    assert 0.9 * best < rivals.max() < 1.001 * best


@pytest.mark.parametrize(
    ("kind", "seed", "times", "levels"),
    [
        ("wind_up", 0, [0, 1], [0, 1.01]),
        ("holds_and_rates", 0, [0, 0.123, 0.123, 1], [0, 0, 1, 1]),
        ("holds_and_rates", 1, [0, 0.1], [0, 1]),
    ],
    ids=["range", "hold", "rate"],
)
def test_a_history_that_breaks_its_bounds_is_not_admitted(kind, seed, times, levels):
    case = make(kind, seed)
    units = case.coordinates
    assert not case.admits(units.time * np.array(times), {"d0": units.disturbances["d0"].value(np.array(levels))}, {})
