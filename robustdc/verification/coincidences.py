"""The parameter values at which two times or frequencies of a loop coincide. A screen can step over those."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from robustdc._values import Array
from robustdc.errors import OperatingError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import Scenario
from robustdc.model.structure import Kind
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.profiles import forcing_frequencies, given_waveform, spectral_lines
from robustdc.simulation.waveform import distinct
from robustdc.worst_case import levels
from robustdc.worst_case.settings import SearchSettings

_BESIDE = 0.003  # of a sampling period
_CURVED = 129  # points that follow a curved dead time to well within that
_QUARTERS = np.pi / 2 * np.arange(1, 7)  # radians
_SHARP, _TUNED = 5, 1e-5  # a mode's frequency over its decay; of an interval
_ALIASED, _LINES, _PULSES = 3, 4, 16  # modes; lines of a spectrum; brief pulses of the given profiles


def resonances(compiled: CompiledProblem, design: Mapping[str, float], near: Scenario) -> list[Scenario]:
    """Return where, along each interval from `near`, a frequency of the forcing passes a mode that rings.

    Those are a given profile's; in a nonlinear loop also their harmonics and their halves, which are pumped; and
    those at which a hold or a sampling period is a whole number of quarter periods. A profile's aliases count for
    damped modes too, since a slow loop's whole band is narrow beside the sampling frequency.
    The first scenario on the way in which the loop does not work is returned too.
    """
    failed: list[Scenario] = []
    shares, harmonics = (
        np.linspace(0, 1, SearchSettings.simulated).tolist(),
        [1] if compiled.loop.affine else [0.5, 1, 2, 3],
    )

    @functools.cache
    def linearised(axis: int, share: float) -> OperatingPoint | None:
        try:
            point = compiled.operating_point(design, scenario := _moved(near, axis, share))
        except OperatingError:
            failed.append(scenario)
            return None
        if compiled.structure.kind is Kind.PROFILE and not compiled.loop.affine:  # the modes move with the level
            given = given_waveform(compiled.problem, point.parameters)[0]
            point = levels.continued(point, given.lengths @ (given.start + given.end) / (2 * given.duration)) or point
        return point

    @functools.cache
    def lines(axis: int) -> Array:
        """Return the highest lines of the spectrum, and the highest that some mode passes along this interval."""
        found = spectral_lines(compiled.problem, compiled.parameters(design, near))
        points = filter(None, (linearised(axis, share) for share in shares))
        below = np.array([np.greater.outer(np.outer(harmonics, found), _ringing(x)).sum(axis=2) for x in points])
        met = found[(below != below[:1]).any(axis=(0, 1))] if len(below) else found
        return np.union1d(found[:_LINES], met[:_LINES])

    def passed(axis: int, share: float) -> tuple[int, int]:
        if (point := linearised(axis, share)) is None:
            return -1, -1
        forcing = np.outer(harmonics, np.append(lines(axis), forcing_frequencies(compiled.problem, point.parameters)))
        holds = np.unique([*compiled.loop.periods, *(item.hold for item in point.items if item.hold)])
        direct = np.greater.outer(np.append(forcing, np.outer(_QUARTERS, 1 / holds)), _ringing(point)).sum()
        return int(direct), _aliases_below(point, forcing.ravel())

    def between(kind: int, axis: int, low: float, high: float) -> Iterator[Scenario]:
        if passed(axis, low)[kind] == passed(axis, high)[kind]:
            return
        middle = (low + high) / 2
        if high - low < _TUNED:
            yield _moved(near, axis, middle)
        else:
            yield from between(kind, axis, low, middle)
            yield from between(kind, axis, middle, high)

    found: list[Scenario] = []
    for axis, span in itertools.product(range(len(near.position)), itertools.pairwise(shares)):
        found += [*between(0, axis, *span), *itertools.islice(between(1, axis, *span), 2 * _ALIASED)]
    return [*failed[:1], *found]


def _ringing(point: OperatingPoint) -> Array:
    return np.asarray(point.modes.imag[point.modes.imag > -_SHARP * point.modes.real])


def _aliases_below(point: OperatingPoint, forcing: Array) -> int:
    """Count the frequencies below these that sampling folds onto one of the loop's slowest modes."""
    poles = point.linear.poles[point.linear.poles.imag >= 0]
    poles = poles[np.argsort(-poles.real)[:_ALIASED]]
    lines = np.where(poles.imag > -poles.real, poles.imag, np.abs(poles))
    lines = lines[lines * point.linear.period < np.pi]  # a held value is no mode
    beside = np.add.outer(forcing, np.append(lines, -lines)).clip(0)
    return int(np.floor(np.multiply.outer(beside, np.unique(point.loop.periods) / (2 * np.pi))).sum())


def _moved(near: Scenario, axis: int, share: float) -> Scenario:
    return dataclasses.replace(near, position=(*near.position[:axis], share, *near.position[axis + 1 :]))


def sampling_edges(compiled: CompiledProblem, design: Mapping[str, float], near: Scenario) -> list[Scenario]:
    """Return scenarios to either side of each whole number of samples in a dead time, nearest to `near` first.

    In a continuous loop they are at each whole number of holds, where a move and the echo of another can meet.
    """
    point = compiled.operating_point(design, near)
    holds = [item.hold for item in point.items if item.hold and item.hold > 2 * point.quickest]
    unit, beside = min(compiled.loop.periods or holds, default=0), [_BESIDE, -_BESIDE] if compiled.loop.cycle else [0]

    def edges(low: float, high: float) -> Array:
        return np.asarray(unit * np.add.outer(np.arange(np.ceil(low / unit), high / unit), beside).ravel())

    return _with_dead_times(compiled, design, near, edges, _BESIDE * unit) if unit else []


def meetings(compiled: CompiledProblem, design: Mapping[str, float], near: Scenario) -> list[Scenario]:
    """Return where a dead time brings one brief pulse of the given profiles onto another.

    A pulse is brief if a screen of the dead time's range could step over it.
    """
    corners = given_waveform(compiled.problem, compiled.parameters(design, near))[1]
    lengths, middles = np.diff(corners), (corners[:-1] + corners[1:]) / 2

    def gaps(low: float, high: float) -> Array:
        brief = middles[lengths < 2 * (high - low) / SearchSettings.screened_by_runs]
        if len(brief) > _PULSES:  # a table of samples has no pulses to tell apart
            return np.zeros(0)
        apart = np.subtract.outer(brief, brief)
        return distinct(apart[(low < apart) & (apart < high)])

    return _with_dead_times(compiled, design, near, gaps, lengths.min() / 10)


def _with_dead_times(
    compiled: CompiledProblem,
    design: Mapping[str, float],
    near: Scenario,
    within: Callable[[float, float], Array],
    accuracy: float,
) -> list[Scenario]:
    """Return where, along each interval from `near`, a dead time has one of the lengths `within` its range there."""

    def times_at(axis: int, shares: Array) -> Array:
        points = (compiled.operating_point(design, _moved(near, axis, x), unstable=True) for x in shares.tolist())
        return np.transpose([x.delay_loop.times for x in points])

    found = []
    for axis, own in enumerate(near.position):
        table = times_at(axis, shares := np.linspace(0, 1, 5))
        if np.abs(np.diff(table, 2)).max() > accuracy:  # as the time that a belt takes is a curve of its speed
            table = times_at(axis, shares := np.linspace(0, 1, _CURVED))
        for times in (x for x in table if np.ptp(x) > accuracy):
            order = times.argsort()
            places = np.interp(within(times.min(), times.max()), times[order], shares[order])
            found += [(abs(x - own), _moved(near, axis, x)) for x in places.tolist()]
    return list(dict.fromkeys(scenario for _, scenario in sorted(found, key=lambda pair: pair[0])))
