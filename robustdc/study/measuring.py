"""Evaluate an envelope at one design and scenario, on the sides that matter."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from robustdc._values import Array
from robustdc.envelopes.archive import Archive
from robustdc.envelopes.base import Envelope
from robustdc.envelopes.profiles import Peaks
from robustdc.errors import OperatingError, SimulationError
from robustdc.study.bench import Bench
from robustdc.study.hunting import BRIEF, WATCHED, Failure, Quest, hunt, rooms
from robustdc.study.sampling import Job, Sampling
from robustdc.study.scenarios import Scenario
from robustdc.study.targets import Measurement, Ranges

#: A side whose guide uses less than this share of its room is left to the guide during a search.
_RELEVANT = 0.3
_FIRST_ROUNDS = 3  # of a hunt that starts with nothing known


def measure_all(bench: Bench, envelope: Envelope | Sampling, jobs: Sequence[Job]) -> list[Measurement | OperatingError]:
    """Return `measure` for each job, as one batch."""
    if isinstance(envelope, Sampling):
        return envelope.measure(bench, jobs)
    return _hunted(bench, jobs, bench.map(measure, [(envelope, *job) for job in jobs]))


def measure(
    bench: Bench,
    envelope: Envelope,
    design: Mapping[str, float],
    scenario: Scenario,
    near: Measurement | None,
    mode: str,
) -> Measurement:
    """Evaluate the envelope at one design and scenario.

    The modes are `full` (every side), `search` (the sides that matter), `rest` (the sides that `near`, at this same
    design, left out), `frozen` (with the choices made at `near`), `guide` (the guide alone) and `anchored` (the guide,
    scaled to agree with `near` there).
    """
    if mode == "frozen" and near and isinstance(near.frozen, Peaks) and near.frozen.slopes:
        return _extrapolated(near, near.frozen.slopes, bench.parameters(design, scenario))
    if mode == "rest" and near and isinstance(near.frozen, Archive):  # a hunt looks at every side
        return near
    point, rows = bench.operating_point(design, scenario, near.state if near else None), bench.targets.rows
    growth = float(point.linear.poles.real.max())
    if not bench.problem.disturbances:
        still = np.zeros((2, len(rows)))
        ends = {"mean": point.nominal, "end": point.nominal}
        return Measurement(Ranges(point.parameters, point.nominal, still, ends), point.state, growth, still)
    guide = envelope.guide(point, rows) if envelope.guided else None
    if guide is not None and mode in ("guide", "anchored"):
        deviation = guide
        if mode == "anchored" and near is not None and near.guide is not None:
            truth = near.ranges.deviation
            ratio = np.divide(truth, near.guide, out=np.ones_like(truth), where=near.guide > 0.1 * truth)
            deviation = np.maximum(truth + ratio * (guide - near.guide), 0)
        return Measurement(Ranges(point.parameters, point.nominal, deviation), point.state, growth, guide)
    wanted, frozen = np.ones((2, len(rows)), dtype=bool), None
    if mode == "frozen" and near is not None and near.wanted is not None:
        wanted, frozen = near.wanted, near.frozen
    elif mode == "search":
        wanted = _sides_that_matter(bench, point.nominal[rows], guide)
    elif mode == "rest" and near is not None and near.wanted is not None:
        wanted = ~near.wanted
    if mode == "search" and near is not None:
        reach = envelope.resume(point, rows, wanted, near.frozen)
    else:
        reach = envelope.reach(point, rows, wanted, frozen)
    deviation = np.where(wanted, reach.deviation, near.ranges.deviation) if mode == "rest" and near else reach.deviation
    ranges = Ranges(point.parameters, point.nominal, deviation, reach.statistics)
    return Measurement(ranges, point.state, growth, guide, wanted, reach.frozen, reach.rivals)


def _extrapolated(near: Measurement, slopes: Mapping[str, Array], parameters: Array) -> Measurement:
    """Return a measurement moved along its analytical sensitivities, so that only the cost is left to difference."""
    old, step = near.ranges, (parameters - near.ranges.parameters)[: slopes["nominal"].shape[1]]
    known = {"nominal": old.nominal, "deviation": old.deviation, **old.statistics}
    new = {name: known[name] + np.tensordot([step, step**2 / 2], slope, 2) for name, slope in slopes.items()}
    return dataclasses.replace(near, ranges=Ranges(parameters, new.pop("nominal"), new.pop("deviation"), new))


def _sides_that_matter(bench: Bench, nominal: Array, guide: Array | None) -> Array:
    wanted = np.zeros((2, len(nominal)), dtype=bool)
    for side in bench.targets.cost_reads:
        wanted[side] = True
    for limit in bench.targets.limits:
        for side in limit.reads:
            if guide is None or limit.column is None:
                wanted[side] = True
            else:  # a guide of nearly nothing says nothing: the effect may have no slope at rest
                room = (limit.bound - nominal[limit.column]) * (2 * limit.side - 1)
                wanted[side] |= not 1e-6 * room < guide[side] < _RELEVANT * room
    return wanted


def _hunted(
    bench: Bench, jobs: Sequence[Job], results: list[Measurement | OperatingError]
) -> list[Measurement | OperatingError]:
    """Return the measurements, with a hunt made for each new one that asks for it by holding an archive."""
    asking = {
        index: result
        for index, (job, result) in enumerate(zip(jobs, results, strict=True))
        if job[3] in ("search", "full") and isinstance(result, Measurement) and isinstance(result.frozen, Archive)
    }
    quests = {i: Quest(*jobs[i][:2], x.state, rooms(bench, x.ranges.nominal), x.frozen) for i, x in asking.items()}
    while quests:
        archives, earlier, quests = hunt(bench, list(quests.values()), BRIEF, 0), quests, {}
        for (index, quest), archive in zip(earlier.items(), archives, strict=True):
            if isinstance(archive, Failure):
                results[index] = SimulationError(archive.message)
            elif archive.rounds < _FIRST_ROUNDS:
                quests[index] = dataclasses.replace(quest, archive=archive)
            else:
                results[index] = _filled(bench, asking[index], quest, archive)
    return results


def _filled(bench: Bench, asking: Measurement, quest: Quest, archive: Archive) -> Measurement:
    point = bench.operating_point(quest.design, quest.scenario, quest.state)
    highest = np.reshape([archive.highest((s, c)) for s, c in np.ndindex(quest.rooms.shape)], quest.rooms.shape)
    wanted = highest >= WATCHED * quest.rooms
    reach = archive.reach(point, bench.targets.rows, wanted, asking.ranges.deviation)
    ranges = dataclasses.replace(asking.ranges, deviation=reach.deviation)
    return dataclasses.replace(asking, ranges=ranges, wanted=wanted, frozen=archive, rivals=reach.rivals)
