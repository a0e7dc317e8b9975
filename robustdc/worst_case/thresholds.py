"""The arguments of the model's kinks and steep functions, as further signals to drive as far as they go.

A weir, a relief valve or an ignition shows nothing of itself until its threshold is passed, so no gradient leads there.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Iterator

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.errors import OperatingError, SimulationError
from robustdc.simulation.extremes import HIGH, SIGNS, all_sides
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import DivergenceError
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import excitations
from robustdc.worst_case.admissible import in_step
from robustdc.worst_case.chains import chain
from robustdc.worst_case.cycles import PeriodicForcing
from robustdc.worst_case.frank_wolfe import final_deviation
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.linear import LinearWorstCase
from robustdc.worst_case.settings import settings_for

#: The logarithm of the factor by which an argument may miss or pass its threshold, and still be worth driving.
_RARE = np.log(10)
_PROBES, _RUNS_IN_AN_ASCENT = 6, 8
#: An argument that stays short of its threshold counts as this much of one that is driven past it.
_IN_VAIN = 1 / 3
#: The share of its scale by which a state must stay away from its steady value, to count as changed for good.
_CHANGED = 0.02
_MOST_RESTS = 4  # further steady states to search from
_SHORT = 2e-4  # of the way to a threshold
_RESTLESS = (
    "A history that passes a threshold leaves the loop changed, with no stable steady state nearby. Only steps and "
    "held levels were tried from there."
)
PASSING = "history that passes a threshold"


class Thresholds:
    """Each argument, linearised, and signed so that it has to rise by its `distance` to reach zero."""

    def __init__(self, point: OperatingPoint) -> None:
        self._point, arguments = point, point.loop.kinks.arguments
        self._most = _RUNS_IN_AN_ASCENT * settings_for(point.loop).thresholds
        values, slopes, n = np.zeros(0), np.zeros((0, len(point.sizes))), len(point.state)
        if arguments:
            values, slopes = arguments.linearise(point.state, point.disturbances, point.parameters, point.sizes)
        dynamic = np.isfinite(values) & np.isfinite(slopes).all(axis=1) & slopes[:, :n].any(axis=1)
        self._dynamic, self._all_distances = dynamic, np.nan_to_num(np.abs(values), nan=np.inf)
        self.distance, self._slopes = np.abs(values[dynamic]), np.where(values[:, None] > 0, -slopes, slopes)[dynamic]
        self._worst, self._reach = None, np.zeros(len(self.distance))
        with contextlib.suppress(SimulationError):  # if it rings for too long, the resonant square waves do this work
            if dynamic.any():
                self._worst = LinearWorstCase(point.watching(self._slopes), np.arange(len(self.distance)))
                self._reach = self._worst.deviation[HIGH]

    def profiles(self) -> list[Waveform]:
        """Return the linear critical profiles of the arguments that only just reach their thresholds, or just fail to.

        Test signals pass a threshold close to the steady state, and no profile passes one far beyond its reach.
        """
        rarity = np.abs(np.log((self.distance + 1e-3 * self._reach + 1e-100) / (self._reach + 1e-200)))
        chosen: dict[int, Array] = {}
        for index in np.argsort(rarity)[: int((rarity < _RARE).sum())]:
            direction = self._slopes[index] * self._point.sizes
            direction /= np.linalg.norm(direction)
            if len(chosen) < self._most and all(direction @ known < 1 - 1e-9 for known in chosen.values()):
                chosen[int(index)] = direction
        return [self._worst.profile(HIGH, index) for index in chosen] if self._worst else []

    @property
    def excess(self) -> Array:
        """How far the linearisation takes every argument past its threshold; below zero where it falls short."""
        excess = -self._all_distances
        excess[self._dynamic] += self._reach
        return excess

    def beyond_reach(self) -> list[tuple[float, Array]]:
        """Return the distance and the slopes by the states of each threshold that the linearisation cannot reach."""
        far = np.flatnonzero(self.distance > self._reach)
        return [(self.distance[index], self._slopes[index, : len(self._point.state)]) for index in far]


def hidden_signals(found: Incumbents) -> tuple[Incumbents, Array] | None:
    """Return an empty record of the signals of `Kinks.progress`, and their mask of powers. None without any."""
    point = found.point
    if (progress := point.loop.kinks.progress(point.state, point.disturbances, point.parameters)) is None:
        return None
    rows, free = np.arange(len(progress[1])), np.full((2, len(progress[1])), np.inf)
    return Incumbents(point.observing(progress[0]), rows, free, exact=found.exact, until=found.until), progress[1]


def worth_driving(hidden: Incumbents, powers: Array) -> Iterator[int]:
    """Yield the hidden signals that tests take near their thresholds, or only just past, best first.

    The caller drives each before it takes the next. Harmless clips that are never reached leave room for others, and
    those that tests pass take none from those that they do not.
    """
    point, rng, chosen = hidden.point, np.random.default_rng(0), list[int]()
    states = point.state + point.scale * rng.uniform(-1, 1, (_PROBES, len(point.state)))
    levels = np.transpose([rng.uniform(item.low, item.high, _PROBES) for item in point.items])
    values = np.nan_to_num(point.loop.signals.many(states, levels, point.parameters), posinf=0, neginf=0)
    values = (values - values[0]) / (np.ptp(values, axis=0) + 1e-300)
    shares = np.zeros(len(powers))
    for index in _by_rarity(hidden, powers, shares):
        # The corners of a table are one argument with many offsets, and driving one drives all.
        same = values[:, index].any() and any(np.allclose(values[:, index], values[:, x], 0, 1e-6) for x in chosen)
        alike = [x for x in chosen if (shares[x] > 0) == (shares[index] > 0)]
        spent = np.where(powers | (hidden.deviation[HIGH] > 1), 1, _IN_VAIN)[alike].sum()
        if spent < hidden.settings.thresholds and not same:
            chosen.append(index)
            yield index


def _by_rarity(hidden: Incumbents, powers: Array, shares: Array) -> Iterator[int]:
    """Yield each signal within reach, and note the logarithm of its share. Driving some may bring others there."""
    waiting = np.ones(len(powers), dtype=bool)
    while True:
        shares[waiting] = np.log(hidden.deviation[HIGH] + 1e-300)[waiting]
        rarity = np.where(powers, 1.0, np.maximum(shares, -shares / 2))  # an ascent can multiply a small share
        found = [index for index in np.argsort(rarity).tolist() if waiting[index] and rarity[index] < _RARE]
        if not found:
            return
        waiting[found] = False
        yield from found


def driven(hidden: Incumbents, powers: Array, tests: Iterable[Waveform]) -> Iterator[tuple[int, Waveform]]:
    """Yield each hidden signal that is worth driving, with the history that takes it furthest on the plant."""
    linear = None
    with contextlib.suppress(SimulationError):  # if it rings for too long, the resonant square waves are the starts
        linear = LinearWorstCase(hidden.point, hidden.rows)
    for index, waveform in enumerate(tests):
        hidden.run(waveform, f"test {index}")
    for row in worth_driving(hidden, powers):
        starts = [linear.profile(HIGH, row)] if linear and linear.deviation[HIGH, row] else []
        starts += [hidden.with_lead_in(x.waveform) for x in hidden.ranked((HIGH, row))[:2]]
        for start in starts[: hidden.settings.starts]:
            if not hidden.is_long(start):
                hidden.ascend((HIGH, row), start, hidden.deviation[HIGH, row])
        if hidden.deviation[HIGH, row] > hidden.settings.followed:
            hidden.refine((HIGH, row), ascending=True)
        yield row, hidden.ranked((HIGH, row))[0].waveform


def run_past(found: Incumbents, waveform: Waveform) -> Waveform:
    """Run a history that ends at a threshold for long enough to see what follows, and its mirror image too."""
    point = found.point
    found.run(longer := waveform.until(waveform.duration + point.linear.horizon / 4), PASSING)
    if not any(item.rate for item in point.items):  # a product or a square has its maximum twice
        found.run(excitations.mirrored(point.items, longer), PASSING)
    return longer


def _run_on(found: Incumbents, waveform: Waveform, rests: list[Array]) -> None:
    """Step to each corner from the end of a history. If it leaves the loop changed, as a trip does, try more there."""
    point, memory, rng = found.point, np.array([excitations.memory(found.point)]), np.random.default_rng(0)
    corners, then = (
        excitations.corners(point.items, rng),
        functools.partial(excitations.followed_by, point.items, waveform),
    )
    for corner in corners:
        found.run(then(memory / 4, corner[None]), PASSING)
    rested = found.run(resting := then(memory, point.disturbances[None]), PASSING).states[-1]
    if (np.abs(rested - point.state) > _CHANGED * point.scale).any():
        for pair in zip(corners, corners[::-1], strict=True):
            found.run(then(memory.repeat(2), np.array(pair)), PASSING)
        levels = excitations.inner_levels(point.items, rng)
        found.run(then(memory.repeat(len(levels)) / 2, levels), PASSING)
        _search_from(found, resting, rested, rests)


def _search_from(found: Incumbents, resting: Waveform, state: Array, rests: list[Array]) -> None:
    """Search anew from the steady state in which a history has left the loop, unless it is among the known `rests`."""
    old = found.point
    try:
        point = OperatingPoint(old.loop, old.parameters, state, old.disturbances)
        worst = LinearWorstCase(point, found.rows)
    except OperatingError:
        found.notes.append(_RESTLESS)
        return
    known = any((np.abs(point.state - x) <= _CHANGED * old.scale).all() for x in rests)
    if known or len(rests) > _MOST_RESTS or found.far_broken():
        return
    rests.append(point.state)
    margins = found.margins - np.outer(SIGNS, (point.nominal - old.nominal)[found.rows])
    there, before = Incumbents(point, found.rows, margins), resting.until(in_step(resting.duration, found.unit or 0.0))

    def run_after(waveform: Waveform) -> None:
        whole = before.then(waveform)  # holds with no common multiple begin anew, and have to be put in step again
        found.run(excitations.admissible_version(old.items, whole) if found.unit is None else whole, PASSING)

    try:
        cycles = PeriodicForcing(there, rng := np.random.default_rng(0), [], excitations.memory(point), [])
        for side in all_sides(len(found.rows)):
            there.run(profile := worst.profile(*side), PASSING)
            if np.isfinite(margins[side]):
                if not there.is_long(profile):
                    there.ascend(side, profile)
                cycles.maximise(side, 0.0)
        drive_thresholds(there, excitations.general_tests(point, rng), rests)
    except DivergenceError as error:
        run_after(error.waveform)
    for candidate in there.candidates().values():
        run_after(candidate.waveform)


def _just_short(hidden: Incumbents, row: int, waveform: Waveform) -> Waveform | None:
    """Return a history that passes a threshold, weakened until it ends just short of it.

    That is the worst if the threshold is a trip that protects the plant, or the middle of a window.
    """
    point, levels = hidden.point, hidden.point.disturbances[None]
    rest = Waveform.steps(waveform.times[[0, -1]], levels)

    @functools.cache
    def excess(share: float) -> float:
        return final_deviation(point, rest.towards(waveform, share), row, 1.0) - (1 - _SHORT) if share else -1.0

    if hidden.deviation[HIGH, row] <= 1 or hidden.is_long(waveform) or excess(1.0) <= 0:
        return None
    return rest.towards(waveform, scipy.optimize.brentq(excess, 0.0, 1.0, rtol=_SHORT / 2, maxiter=8, disp=False))


def drive_thresholds(found: Incumbents, tests: Iterable[Waveform], rests: list[Array] | None = None) -> list[Waveform]:
    """Maximise the arguments that test signals take near their thresholds, and run and return the resulting histories.

    `rests` are the steady states from which this has been done, where a trip has led to another.
    """
    if not (signals := hidden_signals(found)):
        return []
    (hidden, powers), rests, histories, passing = signals, rests or [found.point.state], [], dict[int, Waveform]()
    try:
        for row, waveform in driven(hidden, powers, tests):
            histories.append(run_past(found, waveform))
            if hidden.deviation[HIGH, row] > 1 or powers[row]:
                _run_on(found, waveform, rests)
            if not powers[row] and (short := _just_short(hidden, row, waveform)):
                run_past(found, short)
            passing |= {} if powers[row] else {row: waveform}
        chain(hidden, passing, lambda x: found.run(x.until(x.duration + found.point.linear.horizon / 4), PASSING))
    except DivergenceError as error:  # it counts only if the plant fails, and not just an argument's own expression
        found.run(error.waveform, PASSING)
    return histories
