"""What must hold and what is minimised, as functions of the signals' ranges in one scenario."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from robustdc._values import Array
from robustdc.errors import ModelError, UnknownNameError
from robustdc.model.objective import STATISTICS, Summary, accepted_range, constraint_value, cost_parts
from robustdc.model.problem import Problem, structure_of
from robustdc.model.structure import Kind
from robustdc.model.variables import Interval
from robustdc.simulation.extremes import HIGH, LOW, SIGNS, all_sides, deviations_of
from robustdc.simulation.operating import OperatingPoint

_SIDES = {"min": LOW, "max": HIGH}
_MADE_UP, _NARROWER = 32, np.linspace(0.9, 0.05, 18)
_ALL_CORNERS = 4  # intervals: of so few, the search runs every corner


@dataclass(frozen=True, eq=False)
class Ranges:
    """The signals in one scenario: all of them at steady state, and how far below and above it the watched ones go."""

    parameters: Array
    nominal: Array
    deviation: Array
    #: `mean` and `end` of every signal, with a second axis if there are several runs, of which the worst counts.
    statistics: Mapping[str, Array] = field(default_factory=dict)
    #: Where the ranges sum up many random runs: the parts of the cost, and the value that meets each limit.
    parts: dict[str, float] | None = None
    values: Array | None = None
    #: What a back-off adds to the value that meets each constraint.
    bias: Array | float = 0.0
    #: How near the loop is to instability, as in `_nearness`.
    nearness: tuple[float, float, float] = (-np.inf, -np.inf, -np.inf)

    @classmethod
    def about(cls, point: OperatingPoint, deviation: Array, statistics: Mapping[str, Array] | None = None) -> Ranges:
        """Return the ranges about an operating point. If nothing moves, the means and end values are its own."""
        if not structure_of(point.loop.problem).moves:
            statistics = {"mean": point.nominal, "end": point.nominal}
        every = {**(statistics or {}), **point.statistics}
        return cls(point.parameters, point.nominal, deviation, every, nearness=_nearness(point))

    @classmethod
    def of_run(cls, point: OperatingPoint, rows: Array, ends: Array, statistics: Mapping[str, Array]) -> Ranges:
        """Return the ranges of one run, in which signals `rows` have the extremes `ends`."""
        origin = point.within(rows, ends)
        return cls.about(origin, deviations_of(origin, rows, ends), statistics)


def _nearness(point: OperatingPoint) -> tuple[float, float, float]:
    """Return a logarithmic barrier on the poles' rates of decay, the least damping negated, and the growth rate.

    A slow tank pins the last, and a ringing pipe the second, while some other pole moves.
    """
    linear = point.linear
    return float(-np.log(np.maximum(-linear.poles.real, 1e-300)).sum()), -linear.damping, linear.growth


@dataclass(frozen=True)
class Limit:
    """One side of a signal's limit or of a constraint. `column` is None for a constraint."""

    name: str
    side: int
    bound: float
    column: int | None
    #: The (side, column) pairs that its value depends on.
    reads: frozenset[tuple[int, int]]

    def __str__(self) -> str:
        return f"{self.name} {'<=' if self.side == HIGH else '>='} {self.bound:.6g}"


@dataclass(frozen=True, eq=False)
class Assessment:
    """The cost by part, and the value that meets each limit with how far it is past it."""

    parts: dict[str, float]
    values: Array
    excess: Array

    @property
    def cost(self) -> float:
        """The sum of the parts."""
        return sum(self.parts.values())


class Specification:
    """The limits and the cost of a problem, and the signals that they watch."""

    def __init__(self, problem: Problem) -> None:
        structure = structure_of(problem)
        self.problem, self._equations = problem, (equations := structure.equations)
        self._summary = Summary(equations, structure.duration)
        #: The statistics that the cost and the constraints read.
        self.statistics: set[str] = set()
        limited = {row for name in problem.limits for row in equations.rows_of(name, "There is a limit on")}
        self._discovered = read = {name: self._discover(name, limited) for name in (None, *problem.constraints)}
        self._bounded = structure.kind is Kind.BOUNDED and structure.moves
        self._searched_sides = set().union(*read.values()) | {
            (name, row) for name, side in _SIDES.items() for row in limited if np.isfinite(structure.bounds[side, row])
        }
        reads = {name: {(_SIDES[x], row) for x, row in pairs if x in _SIDES} for name, pairs in read.items()}
        watched = limited | {row for pairs in reads.values() for _, row in pairs}
        if sum(isinstance(x, Interval) for x in problem.uncertain.values()) > _ALL_CORNERS:
            # A constraint may be flat but near one corner, to which only the extremes of what it reads then lead.
            watched |= {row for name in problem.constraints for _, row in read[name]}
        own = {row for name in problem.plant.states for row in equations.signals.rows[name]}
        #: The watched signals' rows among all signals. A position in this array is a column.
        self.rows = np.array(sorted(watched or own))
        self.names = [equations.signals.labels[row] for row in self.rows]
        columns = {int(row): column for column, row in enumerate(self.rows)}
        sides = {name: frozenset((side, columns[row]) for side, row in pairs) for name, pairs in reads.items()}
        self.cost_reads = sides[None]
        #: The range that a clipped controller output cannot leave, shaped (2, columns).
        self.clips = np.array([equations.ranges.get(name, (-np.inf, np.inf)) for name in self.names]).T
        self.bounds = structure.bounds[:, self.rows]
        self.limits = [
            Limit(name, side, float(self.bounds[side, column]), column, frozenset({(side, column)}))
            for column, name in enumerate(self.names)
            for side in (LOW, HIGH)
            if SIGNS[side] * self.bounds[side, column] < SIGNS[side] * self.clips[side, column]
        ] + [
            Limit(name, side, bound, None, sides[name])
            for name, constraint in problem.constraints.items()
            for side, bound in enumerate(accepted_range(constraint))
            if np.isfinite(bound)
        ]
        #: The sides that each of `scores`, but the last three, depends on.
        self.reads = [
            self.cost_reads,
            *(x.reads for x in self.limits),
            *(frozenset({x}) for x in all_sides(len(columns))),
        ]
        owners = {0: None} | {1 + index: x.name for index, x in enumerate(self.limits) if x.column is None}
        over_time = {
            target: sorted(x for x in read[name] if x[0] in ("mean", "end")) for target, name in owners.items()
        }
        #: For each of `scores` that depends on a whole run: the statistics and rows that it reads.
        self.run_reads = {target: pairs for target, pairs in over_time.items() if pairs}
        #: The rows of the signals whose means those read.
        self.averaged = self.rows_read("mean")
        self._signs = np.array([SIGNS[limit.side] for limit in self.limits])
        self._bounds = np.array([limit.bound for limit in self.limits])

    def rows_read(self, *statistics: str) -> Array:
        """Return the rows of the signals whose "mean" or "end" the cost or a constraint reads."""
        return np.unique([row for x in self.run_reads.values() for name, row in x if name in statistics]).astype(int)

    def ends(self, ranges: Ranges) -> Array:
        """Return the lowest and highest value of each watched signal, shaped (2, columns)."""
        return np.asarray(np.clip(ranges.nominal[self.rows] + np.array(SIGNS)[:, None] * ranges.deviation, *self.clips))

    def assess(self, ranges: Ranges) -> Assessment:
        """Evaluate the cost and every limit."""
        ends = self.ends(ranges)
        parts, own = self._worst_run(ranges, ends) if ranges.parts is None else (ranges.parts, ranges.values)
        pairs = zip(self.limits, np.asarray(own) + ranges.bias, strict=True)
        values = np.array([value if x.column is None else ends[x.side, x.column] for x, value in pairs])
        return Assessment(parts, values, self._signs * (values - self._bounds))

    def _worst_run(self, ranges: Ranges, ends: Array) -> tuple[dict[str, float], Array]:
        """Return the parts of the cost and the value of each constraint, each from the run that is worst for it."""
        if np.ndim(ranges.statistics.get("end", 0)) < 2:
            return self._read(ranges, ends, {})
        pairs = zip(ranges.statistics["mean"].T, ranges.statistics["end"].T, strict=True)
        parts, values = zip(*(self._read(ranges, ends, {"mean": mean, "end": end}) for mean, end in pairs), strict=True)
        dearest = np.argmax([sum(x.values()) for x in parts])  # a NaN counts as the worst
        return parts[dearest], self._signs * np.max(self._signs * np.array(values), axis=0)

    def _read(self, ranges: Ranges, ends: Array, run: Mapping[str, Array]) -> tuple[dict[str, float], Array]:
        """Call the cost and the constraints."""
        extremes = np.full((2, len(ranges.nominal)), np.nan)
        extremes[:, self.rows] = ends
        statistics = {"nominal": ranges.nominal, "min": extremes[LOW], "max": extremes[HIGH], **ranges.statistics}
        s = self._summary.view(ranges.parameters, {**statistics, **run})
        parts, extra = cost_parts(self.problem.cost, s), {}
        self._check_reads(None)
        for name, item in self.problem.constraints.items():
            extra[name] = constraint_value(name, item, s)
            self._check_reads(name)
        return parts, np.array([extra[x.name] if x.column is None else 0.0 for x in self.limits])

    def _check_reads(self, constraint: str | None) -> None:
        """Refuse what the cost or a constraint has just read, if no search is told to look for its worst."""
        read, self._summary.read = self._summary.read, set()
        for statistic, row in read - self._discovered[constraint]:
            if statistic in _SIDES:
                missed = (statistic, row) not in self._searched_sides if self._bounded else row not in self.rows
            else:
                missed = statistic != "nominal" and self._bounded
            if missed:
                name = self._equations.signals.labels[row]
                raise ModelError(f'"{name}.{statistic}" is read on some branches only. Read it before the branch.')

    def scales(self, ranges: Ranges) -> Array:
        """Return for each limit the size of a change that matters: the margin at steady state, or the deviation."""
        moving = self.assess(ranges)
        resting = self.assess(Ranges(ranges.parameters, ranges.nominal, 0 * ranges.deviation, ranges.statistics))
        sizes = [np.abs(resting.excess), np.abs(moving.excess - resting.excess), 1e-3 * np.abs(self._bounds)]
        return np.asarray(np.fmax.reduce(sizes))

    def check_monotone(self, ranges: Ranges) -> None:
        """Refuse a constraint that a wider extreme eases. Extremes are over all runs, so it would hold for the best."""
        excess, sizes = self.assess(ranges).excess, self.scales(ranges)
        sides = sorted({side for limit in self.limits if limit.column is None for side in limit.reads})
        groups = [[side] for side in sides] + [[x for x in sides if x[0] == end] for end in (LOW, HIGH)]  # ties too
        for group, share in itertools.product(filter(None, groups), _NARROWER):
            narrower, side = ranges.deviation.copy(), group[0]
            narrower[tuple(np.transpose(group))] *= share
            eased = self.assess(dataclasses.replace(ranges, deviation=narrower)).excess > excess + 1e-6 * sizes
            for limit in itertools.compress(self.limits, eased):
                read = f"{self.names[side[1]]}.{'max' if side[0] == HIGH else 'min'}"
                raise ModelError(
                    f'The constraint {limit} gets easier the further "{read}" goes. That is the extreme over all runs, '
                    "so only the best run would meet it. Read .end or .integral, which are judged run by run."
                )

    def margins(self, nominal: Array) -> Array:
        """Return the deviation at which each side meets its limit; zero if the cost or a constraint reads the side."""
        margins = np.full(self.bounds.shape, np.inf)
        for limit in (limit for limit in self.limits if limit.column is not None):
            margins[limit.side, limit.column] = SIGNS[limit.side] * (limit.bound - nominal[self.rows[limit.column]])
        for side in self.cost_reads.union(*(limit.reads for limit in self.limits if limit.column is None)):
            margins[side] = 0
        return np.asarray(np.maximum(margins, 0))

    def scores(self, ranges: Ranges) -> Array:
        """Return the cost, each limit's excess, how far out each side goes, and the `nearness`. More is worse."""
        assessment, ends = self.assess(ranges), self.ends(ranges) * [[-1], [1]]
        scores = np.concatenate([[assessment.cost], assessment.excess, ends.ravel(), ranges.nearness])
        return np.nan_to_num(scores, nan=np.inf, posinf=np.inf)

    @cached_property
    def _made_up(self) -> list[tuple[Array, dict[str, Array]]]:
        """Parameters and statistics that lead a function down its branches, and past a logarithm or a division."""
        equations, rng, ranges = (
            self._equations,
            np.random.default_rng(0),
            {**self.problem.decisions, **self.problem.uncertain},
        )
        rest, usual = np.ones(len(equations.signals.labels)), equations.first_parameters
        for name, rows in equations.states.rows.items():
            rest[equations.signals.rows[name]] = equations.guess[rows]
        pairs = zip(equations.parameters.labels, usual, strict=True)
        box = np.reshape([[getattr(ranges[name], end, x) for end in ("low", "high")] for name, x in pairs], (-1, 2)).T
        low, high = np.where(np.isfinite(box), box, usual)
        points = [(usual, rest, factor * (np.abs(rest) + 1e-3)) for factor in (0.0, 0.1, 0.9, 1e3, 1e9)]
        for spread in np.geomspace(0.05, 5, _MADE_UP):
            shares = rng.uniform(-0.3, 1.3, len(usual)).clip(0, 1)
            values = np.where(rest == 0, 0.5, rest) * np.exp(spread * rng.uniform(-1, 1, len(rest)))
            points.append((low + shares * (high - low), values, rng.uniform() * np.abs(values)))
        return [(p, {**dict.fromkeys(STATISTICS, x), "min": x - swing, "max": x + swing}) for p, x, swing in points]

    def _discover(self, constraint: str | None, limited: set[int]) -> set[tuple[str, int]]:
        """Find which statistics of which rows the cost or a constraint reads, by calling it on made-up values.

        If it fails on all of them, as a table may, it is taken to read both sides of the `limited` rows too.
        """
        found, completed = set[tuple[str, int]](), False
        for parameters, statistics in self._made_up:
            s = self._summary.view(parameters, statistics)
            try:
                if constraint is None:
                    cost_parts(self.problem.cost, s)
                else:
                    constraint_value(constraint, self.problem.constraints[constraint], s)
                completed = True
            except ModelError as error:  # the values are made up, so only a wrong name is sure to be a mistake
                if isinstance(error.__cause__, UnknownNameError):
                    raise
            self.statistics |= {statistic for statistic, _ in self._summary.read}
            found |= self._summary.read
        return found if completed else found | set(itertools.product(_SIDES, limited))
