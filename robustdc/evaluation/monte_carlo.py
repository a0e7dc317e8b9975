"""Random runs of one design, made in batches."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from robustdc._values import Array
from robustdc.errors import InputError, OperatingError, SteadyStateError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import Scenario
from robustdc.evaluation.specification import Ranges
from robustdc.evaluation.statistics import SHARES, Population, exact_at, time_table
from robustdc.model.uncertain import coverage_of
from robustdc.simulation.extremes import SIGNS, chord_error, extremes, time_statistics
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.profiles import ProfileRun, run_profiles
from robustdc.simulation.runs import ROUGH, WORKING, Run
from robustdc.simulation.settling import check_both_sides
from robustdc.simulation.troughs import UnresolvedError, check_troughs

_BATCH = 64
#: If the usual instants miss one of the cost's means by this share of its spread in a batch's first run, all its runs
#: are read more closely. The cost's own sampling error is larger. A constraint's means are always read so.
_COST_ERROR = 2e-2
_MAX_NUMBERS = 50_000_000
#: For a share of time, a run is read more finely until its signals lie within this share of their range of the chords.
_FINENESS, _CHORDS = (2, 4, 8, 16), 2e-3


def check_count(compiled: CompiledProblem, count: int, option: str) -> None:
    """Refuse `count` runs if their draws and statistics would not fit in memory. `option` is what sets the count."""
    levels = len(SHARES) if compiled.problem.chance.share == "time" else 2
    each = len(compiled.structure.distributions) + (levels + 2) * len(compiled.spec.rows) + len(compiled.spec.limits)
    if count * each > _MAX_NUMBERS:
        raise InputError(
            f"{count} random runs would hold {count * each} numbers; the limit is {_MAX_NUMBERS}. "
            f"Lower {option} to {_MAX_NUMBERS // each} or less."
        )


def values_of(compiled: CompiledProblem, shares: Array) -> Array:
    """Turn points of the unit cube into draws: the uncertain parameters, then the random terms of the profiles."""
    shares = shares.clip(1e-12, 1 - 1e-12)
    return np.column_stack(
        [law.at(column) for law, column in zip(compiled.structure.distributions, shares.T, strict=True)]
    )


def drawn_scenario(compiled: CompiledProblem, scenario: Scenario, draw: Array) -> Scenario:
    """Return the scenario with the parameters of one draw."""
    return dataclasses.replace(scenario, drawn=tuple(draw[: len(compiled.uncertainty.random)].tolist()))


def drawn_run(
    compiled: CompiledProblem, point: OperatingPoint, draw: Array, close: bool, averaged: Array | None = None
) -> ProfileRun:
    """Return the run of one draw. A `close` run is more exact, for verification. `averaged` is for `run_profiles`."""
    terms, rows = draw[len(compiled.uncertainty.random) :], compiled.spec.rows
    if not close:
        return run_profiles(point, rows, ROUGH, drawn=terms, averaged=averaged)
    over_time = compiled.problem.chance.share == "time"
    zooms = 0 if over_time or point.loop.watches else 2  # on the peaks, unless the integrator finds them
    run = partial(run_profiles, point, rows, WORKING, drawn=terms, rounds=zooms, exact=True, averaged=averaged)
    for fineness in _FINENESS:  # the loop may oscillate where its linearisation does not
        found = run(fineness=fineness, bursts=over_time)
        if not over_time or chord_error(found.run, rows, found.corners) < _CHORDS:
            break
    check_troughs(point, found.run, found.waveform)
    return found


def _point_of_draw(
    compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario, near: Array, close: bool
) -> OperatingPoint:
    """Return the operating point. For a verdict the first guesses choose among steady states, as in a replay."""
    if close:
        with contextlib.suppress(SteadyStateError):
            return compiled.operating_point(design, scenario)
    return compiled.operating_point(design, scenario, near)


@dataclass(frozen=True, eq=False)
class Sample:
    """One row for each draw, which is NaN where the loop does not work."""

    #: By name, the parts of the cost.
    parts: dict[str, Array]
    #: The value that meets each limit.
    values: Array
    #: Shaped (draws, levels, columns): each signal's lowest and highest value, or its level at each of `SHARES`.
    levels: Array
    #: Shaped (draws, 2, columns): each signal's mean and variance over time.
    moments: Array
    failures: list[str]

    @classmethod
    def joined(cls, samples: Sequence[Sample]) -> Sample:
        """Return the samples one after the other."""
        names = dict.fromkeys(name for sample in samples for name in sample.parts)
        parts = {name: np.concatenate([x.parts.get(name, 0 * x.levels[:, 0, 0]) for x in samples]) for name in names}
        arrays = [np.concatenate([getattr(x, name) for x in samples]) for name in ("values", "levels", "moments")]
        return cls(parts, arrays[0], arrays[1], arrays[2], [message for x in samples for message in x.failures])

    def picked(self, runs: Array) -> Sample:
        """Return some of the rows."""
        parts = {name: values[runs] for name, values in self.parts.items()}
        return Sample(parts, self.values[runs], self.levels[runs], self.moments[runs], [])

    def populations(self, compiled: CompiledProblem) -> list[Population]:
        """Return each side of each watched signal, the low sides first; then each side of each constraint."""
        found = []
        for sign in SIGNS:
            for column in range(self.levels.shape[2]):
                levels = np.nan_to_num(sign * self.levels[:, :: -int(sign), column], nan=np.inf, posinf=np.inf)
                means, variances = self.moments[:, :, column].T
                over_time = Population(levels, sign * means, variances)
                found.append(over_time if levels.shape[1] > 2 else Population.of_runs(levels[:, 0]))
        pairs = zip(compiled.spec.limits, self.values.T, strict=True)
        return found + [Population.of_runs(SIGNS[x.side] * values) for x, values in pairs if x.column is None]

    def cost(self, risk: float = 0.0) -> dict[str, float]:
        """Return the expected parts over the runs that work, and `risk` standard deviations of their sum."""
        working = np.isfinite(self.levels[:, 0, 0])
        parts = {name: float(values[working].mean()) for name, values in self.parts.items()}
        total = np.sum(list(self.parts.values()), axis=0)[working]
        return parts | ({"spread of the cost": risk * float(total.std())} if risk else {})


def places(compiled: CompiledProblem) -> list[int]:
    """Return where each limit stands among `Sample.populations`."""
    columns, limits = len(compiled.spec.rows), compiled.spec.limits
    first = 2 * columns - sum(limit.column is not None for limit in limits)
    return [first + i if x.column is None else x.side * columns + x.column for i, x in enumerate(limits)]


def tails(compiled: CompiledProblem) -> Array:
    """Return the share of each of `Sample.populations` that may lie past its limit."""
    names = 2 * compiled.spec.names + [limit.name for limit in compiled.spec.limits if limit.column is None]
    return np.array([1 - coverage_of(compiled.problem.chance, name) for name in names])


def statistics(compiled: CompiledProblem, populations: Sequence[Population]) -> Array:
    """Return what must stay inside the limits: a quantile of each population, or its mean plus some deviations."""
    sigmas, pairs = compiled.problem.chance.sigmas, zip(populations, tails(compiled), strict=True)
    return np.array([item.moments(sigmas) if sigmas else item.quantile(tail) for item, tail in pairs])


def as_ranges(
    compiled: CompiledProblem, parameters: Array, nominal: Array, reach: Array, parts: dict[str, float]
) -> Ranges:
    """Return `statistics` in the form of an envelope about the nominal steady state."""
    spec = compiled.spec
    deviation = reach[: 2 * len(spec.rows)].reshape(2, -1) - np.outer(SIGNS, nominal[spec.rows])
    values = np.array([SIGNS[limit.side] for limit in spec.limits]) * reach[places(compiled)]
    return Ranges(parameters, nominal, deviation, {"mean": nominal, "end": nominal}, parts, values)


#: A design, a scenario, its draws, a state near its steady state, and the number of runs that may fail.
Order = tuple[Mapping[str, float], Scenario, Array, Array, int]


def run_draws(
    compiled: CompiledProblem, orders: Sequence[Order], *, close: bool = False
) -> list[Sample | OperatingError]:
    """Return a sample for each order, or an error if too many of a batch's runs fail."""
    cuts = [range(0, len(order[2]), _BATCH) for order in orders]
    jobs = [
        (design, scenario, draws[first : first + _BATCH], near, spare, close)
        for (design, scenario, draws, near, spare), firsts in zip(orders, cuts, strict=True)
        for first in firsts
    ]
    results, samples = iter(compiled.map(run_batch, jobs)), list[Sample | OperatingError]()
    for firsts in cuts:
        batches = [next(results) for _ in firsts]
        errors = [item for item in batches if isinstance(item, OperatingError)]
        samples.append(errors[0] if errors else Sample.joined([item for item in batches if isinstance(item, Sample)]))
    return samples


def run_batch(
    compiled: CompiledProblem,
    design: Mapping[str, float],
    scenario: Scenario,
    draws: Array,
    near: Array,
    spare: int,
    close: bool,
) -> Sample:
    """Return the sample of a few draws, or raise an error if more than `spare` of their runs fail."""
    spec, over_time = compiled.spec, compiled.problem.chance.share == "time"
    rows, count, point = spec.rows, len(draws), None
    levels = np.full((count, len(SHARES) if over_time else 2, len(rows)), np.nan)
    sample = Sample({}, np.full((count, len(spec.limits)), np.nan), levels, levels[:, :2].copy(), [])
    averaged = spec.averaged if close and len(spec.averaged) else None
    for index, draw in enumerate(draws):
        own = drawn_scenario(compiled, scenario, draw)
        try:
            point = _point_of_draw(compiled, design, own, near, close) if point is None or own.drawn else point
            ends, more = np.tile(point.nominal[rows], (2, 1)), {"mean": point.nominal, "end": point.nominal}
            table, moments = ends[:1], ends * [[1], [0]]
            if compiled.structure.moves:
                run, _, corners = drawn_run(compiled, point, draw, close, averaged)
                ends, more = extremes(run, rows, corners), time_statistics(run, corners)
                if averaged is not None and not index and _needless(compiled, point, draw, run, more["mean"]):
                    averaged = None
                table, moments = time_table(run, rows, ends) if over_time else (ends, moments)
                table = exact_at(table, run, rows, spec.bounds) if over_time and close else table
            elif close:
                check_both_sides(point)
            found = spec.assess(Ranges.of_run(point, rows, ends, more))
            if not np.isfinite([found.cost, *found.values]).all():
                raise OperatingError("the cost or a constraint is not finite (NaN or infinity).")
        except UnresolvedError:  # it is no fault of the loop
            raise
        except OperatingError as error:
            sample.failures.append(f"in a random run{compiled.uncertainty.describe(own)}, {error}")
            if len(sample.failures) > spare:
                raise OperatingError(sample.failures[0]) from None
            continue
        sample.values[index], levels[index] = found.values, table.clip(*spec.clips)
        sample.moments[index] = moments
        for name, value in found.parts.items():
            sample.parts.setdefault(name, np.zeros(count))[index] = value
    return sample


def _needless(compiled: CompiledProblem, point: OperatingPoint, draw: Array, resolved: Run, means: Array) -> bool:
    """Say whether only the cost reads means, and the usual instants give those of a `resolved` run that moves them."""
    if any(name == "mean" for target, reads in compiled.spec.run_reads.items() if target for name, _ in reads):
        return False
    run, _, corners = drawn_run(compiled, point, draw, close=True)
    spread = np.diff(resolved.times) @ np.abs(resolved.end - means) / resolved.times[-1]
    errors = np.abs(time_statistics(run, corners)["mean"] - means)
    return bool((errors < _COST_ERROR * spread)[compiled.spec.averaged].all())
