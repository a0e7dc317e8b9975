"""Loops whose valves shut and whose integrators wind up, so that the worst case is far from any regular wave."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import robustdc as rdc
from robustdc.worst_case.settings import SearchSettings

RANGES = {
    "gain": (0.1, 1),
    "reset": (0.5, 3),
    "shut": (1.02, 1.3),
    "next_gain": (0.1, 1),
    "next_reset": (2, 8),
    "next_shut": (0.2, 1),
    "recycle": (-0.2, 0.1),
    "coupling": (0.5, 1.5),
}
PUMPED = dict(zip(RANGES, (0.88, 1.85, 1.1, 0.48, 2.17, 0.3, 0.07, 1.15), strict=True))
GLOBAL = "round of the hunt through the reachable states"


def rates(x, i, y, j, d, c):
    """Two tanks in series under PI control without anti-windup."""
    first = np.clip(c["gain"] * x + i / c["reset"], -c["shut"], 3)
    second = np.clip(c["next_gain"] * y + j / c["next_reset"], -c["next_shut"], 3)
    return d - first - 0.3 * x + c["recycle"] * y, x, c["coupling"] * (first - d) - second - 0.1 * y, y


def tanks(constants, spare=lambda v: v.height - v.y, **kind):
    def balances(v):
        return dict(zip("xiyj", rates(v.x, v.i, v.y, v.j, v.d, constants), strict=True))

    return rdc.Problem(
        rdc.Plant(balances, states=dict.fromkeys("xiyj", 0.0), outputs={"spare": spare}),
        disturbances={"d": rdc.Bounded(-1, 1, **kind)},
        decisions={"height": rdc.Real(0.1, 100, start=50)},
        limits={"spare": (0, None)},
        cost=lambda s: s.height,
    )


def path(constants, times, levels):
    """Return y along a history of straight segments, each given by its two ends, by SciPy."""
    state, seen = np.zeros(4), []
    for span, ends in zip(np.reshape(times, (-1, 2)), np.reshape(levels, (-1, 2)), strict=True):

        def motion(t, z, span=span, ends=ends):
            return rates(*z, np.interp(t, span, ends), constants)

        states = solve_ivp(motion, span, state, t_eval=np.linspace(*span, 400), rtol=1e-8, atol=1e-10).y
        state = states[:, -1]
        seen.append(states[2])
    return np.concatenate(seen)


def replayed(constants, witness):
    return path(constants, witness.times, witness.disturbances["d"])[-1]


def bred(constants, seed, generations):
    """Return the highest y that a genetic search over 16 switching times reaches, without the library."""
    rng, h, size = np.random.default_rng(seed), 0.1, 400
    durations, times = rng.uniform(1, 12, (size, 16)), h * np.arange(1000)
    for _ in range(generations):
        levels = (-1.0) ** (times[:, None, None] > durations.cumsum(axis=1)).sum(axis=2)
        z, highest = np.zeros((4, size)), np.zeros(size)
        for d in levels:
            z = z + h * np.array(rates(*(z + h / 2 * np.array(rates(*z, d, constants))), d, constants))
            highest = np.maximum(highest, z[2])
        parents = durations[np.argsort(-highest)[:20]]
        changes = rng.choice([0.05, 0.2, 0.6], (size - 20, 1)) * rng.normal(size=(size - 20, 16))
        children = parents[rng.integers(20, size=size - 20)] * np.exp(changes * (rng.random(changes.shape) < 0.3))
        durations = np.vstack([parents, children])
    switches = np.append(0, h * (1 + np.floor(parents[0].cumsum() / h)))
    lasting = np.flatnonzero(np.diff(switches))
    spans = np.column_stack([switches[lasting], switches[lasting + 1]])
    return path(constants, spans, ((-1.0) ** lasting).repeat(2)).max()  # free of the fixed steps' error


@pytest.fixture(scope="module")
def designed():
    return rdc.design(tanks(PUMPED), "mu-sim")


@pytest.mark.slow
def test_the_design_covers_a_pumped_worst_case(designed):
    assert designed.verified and designed.evidence[GLOBAL]
    reached = replayed(PUMPED, designed.signals["spare"].witnesses[0])
    assert reached == pytest.approx(designed.cost - designed.signals["spare"].worst_found[0], rel=1e-4)
    assert reached <= designed.cost < 1.06 * reached
    # Ascents from the critical profile, square waves and random switching end at 3.28.
    assert 3.4 < bred(PUMPED, 0, 25) < 1.001 * reached


@pytest.mark.slow
def test_a_tightly_held_side_keeps_a_share_of_the_whole_swing_spare():
    result = rdc.design(tanks(PUMPED, lambda v: v.height - np.minimum(v.y, 0.05 * v.y)), "mu-sim")
    low, high = result.signals["spare"].worst_found
    assert result.verified and 0.003 * (high - low) < low < 0.01 * (high - low)


@pytest.mark.slow
def test_the_top_of_a_ridge_is_reached_where_a_valve_only_just_shuts():
    # The ascent from the critical profile creeps here, and ends 0.2 % to 0.4 % short of this history.
    constants = dict(zip(RANGES, (0.4594, 2.2935, 1.0986, 0.1745, 7.8186, 0.6511, -0.0067, 1.0769), strict=True))
    switches = np.cumsum([0, 5.2, 14.2, 6.4, 14.1, 6.3, 13.9, 6.3, 9.7, 6.3, 1.6])
    known = path(constants, switches.repeat(2)[1:-1], np.tile([1, 1, -1, -1], 5))[-1]
    assert rdc.verify(tanks(constants), {"height": 0.9997 * known}).status == "violated"


@pytest.mark.slow
def test_the_global_search_is_the_same_on_any_executor():
    alone = rdc.verify(tanks(PUMPED), {"height": 3.4})
    with ThreadPoolExecutor(2) as executor:
        shared = rdc.verify(tanks(PUMPED), {"height": 3.4}, executor=executor)
    assert alone.status == "violated"
    assert shared.signals["spare"].worst_found == alone.signals["spare"].worst_found


@pytest.mark.parametrize("kind", [{"rate": 2.0}, {"hold": 0.5, "rate": 2.0}])
@pytest.mark.slow
def test_the_global_search_keeps_to_holds_and_rates(kind):
    result = rdc.verify(tanks(PUMPED, **kind), {"height": 2.5})
    witness = result.violations[0].witness
    assert result.evidence[GLOBAL] and replayed(PUMPED, witness) > 2.5
    moves, waits = np.abs(np.diff(witness.disturbances["d"], prepend=0)), np.diff(witness.times, prepend=0)
    assert (moves <= kind["rate"] * kind.get("hold", waits) + 1e-9).all()


@pytest.mark.slow
def test_a_worst_case_that_keeps_rising_is_not_verified(monkeypatch):
    monkeypatch.setattr("robustdc.verification.global_rounds.settings_for", lambda _: SearchSettings(most_rounds=1))
    result = rdc.verify(tanks(PUMPED), {"height": 4})
    assert result.status == "stopped"
    assert "still rising" in result.notes[-1]


@pytest.mark.slow
def test_a_chaotic_loop_gets_a_witness_that_replays():
    # Regular waves take y to about 12, after a long wander. Once past that, both valves stay at their stops.
    values = (0.24464911, 0.50078009, 1.08064757, 0.43122637, 2.01215725, 0.3544663, 0.09725865, 1.28693428)
    constants = dict(zip(RANGES, values, strict=True))
    stuck = (constants["coupling"] * (3 + 1) + constants["next_shut"]) / 0.1
    result = rdc.verify(tanks(constants), {"height": 0.98 * stuck})
    assert replayed(constants, result.violations[0].witness) > 0.98 * stuck


@pytest.mark.study
@pytest.mark.parametrize("seed", range(30))
def test_no_verified_design_of_30_saturating_plants_falls(seed):
    rng = np.random.default_rng(seed)
    constants = {name: rng.uniform(*ends) for name, ends in RANGES.items()}
    result = rdc.design(tanks(constants), "mu-sim", seed=seed)
    assert result.verified
    assert bred(constants, seed, 40) <= result.cost < 1.06 * replayed(constants, result.signals["spare"].witnesses[0])
