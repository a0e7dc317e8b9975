"""The proof of a whole problem at one design: every limit and every constraint, in every realisation."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array
from robustdc.enclosure.certificate import CellRanges, Certificate, cell_ranges
from robustdc.enclosure.constraints import TracedConstraint, traced_constraint
from robustdc.enclosure.failures import NoProofError, NotCoveredError
from robustdc.enclosure.model import model_of
from robustdc.enclosure.proving import Outcome, enclose, outcome_of, require_same_branch
from robustdc.enclosure.settings import Settings
from robustdc.enclosure.splitting import hull
from robustdc.errors import SteadyStateError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import Scenario, describe
from robustdc.simulation.extremes import SIGNS
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.steady import steady_state

#: The points for each interval, besides its ends, at which the loop must be found to rest on the proved branch.
_BRANCH_POINTS = 8
#: The states within the proved ranges at which the trace is compared with the function: in all, and at least in a cell.
_TRACE_POINTS, _LEAST_IN_A_CELL = 64, 2


@dataclass(frozen=True, eq=False)
class Claim:
    """What must be proved in one realisation.

    Attributes
    ----------
    low, high
        The ends of the parameter vector.
    rows
        The watched signals, then any others that a constraint reads.
    constraints, obstacle
        Those that could be traced, and why another could not.
    """

    compiled: CompiledProblem
    low: Array
    high: Array
    rows: list[int]
    constraints: Mapping[str, TracedConstraint]
    obstacle: str

    @classmethod
    def of(cls, compiled: CompiledProblem, design: Mapping[str, float], realisation: int) -> Claim:
        """Return the claim for a design."""
        corners = (Scenario(realisation, (end,) * compiled.uncertainty.dimension) for end in (0.0, 1.0))
        low, high = (compiled.parameters(design, corner) for corner in corners)
        constraints, obstacle = {}, ""
        for name in compiled.problem.constraints:
            try:
                constraints[name] = traced_constraint(compiled.problem, name, low, high)
            except NotCoveredError as error:
                obstacle = str(error)
        watched = compiled.spec.rows.tolist()
        others = {row for constraint in constraints.values() for row in constraint.rows} - set(watched)
        return cls(compiled, low, high, [*watched, *sorted(others)], constraints, obstacle)

    @property
    def limits(self) -> Array:
        """The signals' limits that no clip guarantees, shaped (2, rows)."""
        limits = np.array([[-np.inf], [np.inf]]).repeat(len(self.rows), axis=1)
        for limit in (limit for limit in self.compiled.spec.limits if limit.column is not None):
            limits[limit.side, limit.column] = limit.bound
        return limits

    def watched(self, ranges: Array) -> Array:
        """Return the watched signals' part of `ranges`, within their clips."""
        spec = self.compiled.spec
        return np.asarray(np.clip(ranges[:, : len(spec.rows)], *spec.clips))

    def reach(self, cell: CellRanges) -> Array:
        """Return for each limit a value that it cannot pass in a cell, signed so that more is worse."""
        others = slice(len(self.compiled.spec.rows), None)
        moving, resting = (np.hstack([self.watched(x), x[:, others]]) for x in (cell.moving, cell.resting))
        clipped = CellRanges(cell.low, cell.high, moving, resting)
        ends = {name: constraint.over(clipped, self.rows) for name, constraint in self.constraints.items()}
        values = []
        for limit in self.compiled.spec.limits:
            pair = ends.get(limit.name, (-np.inf, np.inf)) if limit.column is None else moving[:, limit.column]
            values.append(SIGNS[limit.side] * pair[limit.side])
        return np.array(values)


@dataclass(frozen=True, eq=False)
class Judgement:
    """How the search for a proof ended, for `share` of the disturbances' ranges.

    `ranges` are those of the watched signals over all realisations, if each has them. `reason` says why the limits
    and constraints are not proved, and is empty if they are.
    """

    outcome: Outcome
    share: float
    ranges: Array | None
    reason: str
    work: float

    @property
    def holds(self) -> bool:
        """Whether every limit and constraint is proved."""
        return self.ranges is not None and not self.reason


def judge(
    compiled: CompiledProblem,
    design: Mapping[str, float],
    settings: Settings,
    *,
    share: float = 1.0,
    places: Sequence[Mapping[str, float]] = (),
    to_limits: bool = True,
    tighten: bool = True,
) -> Judgement:
    """Try to prove a design. The realisations share the budget.

    Parameters
    ----------
    compiled, design
        The problem, and its continuous decisions.
    settings, share, tighten
        As for `enclose`.
    places
        Further values of the uncertain parameters at which to confirm that the loop rests on the proved branch.
    to_limits
        Whether cells are halved where that may prove a limit.
    """
    count, work = len(compiled.uncertainty.realisations), 0.0
    certificates: list[Certificate] = []
    outcome, reason = Outcome.ENCLOSED, ""
    try:
        for realisation in range(count):
            claim = Claim.of(compiled, design, realisation)
            allowed = dataclasses.replace(settings, budget=(settings.budget - work) / (count - realisation))
            box, limits = (claim.low, claim.high), claim.limits if to_limits else None
            bound = enclose(
                compiled.loop, *box, claim.rows, share=share, limits=limits, settings=allowed, tighten=tighten
            )
            work += bound.work
            if not bound.certificate:
                where = "" if bound.outcome is Outcome.NOT_COVERED else _naming(compiled, realisation)
                return Judgement(bound.outcome, share, None, bound.reason + where, work)
            certificates.append(bound.certificate)
            if claim.obstacle:
                outcome, reason = Outcome.NOT_COVERED, claim.obstacle
            elif not reason and (missed := _missed(claim, bound.certificate)):
                reason = missed + _naming(compiled, realisation)
        _confirm_branches(compiled, design, certificates, places)
        _confirm_trace(compiled.loop, certificates)
    except NoProofError as error:
        return Judgement(outcome_of(error), share, None, str(error), work)
    watched = len(compiled.spec.rows)
    ranges = claim.watched(hull([certificate.ranges[:, :watched] for certificate in certificates]))
    return Judgement(outcome, share, ranges, reason, work)


def _naming(compiled: CompiledProblem, realisation: int) -> str:
    """Return words such as `, in the realisation at k = 2`, or nothing if there is only one."""
    first, own = (compiled.uncertainty.realisations[index] for index in (0, realisation))
    differing = {name for other in compiled.uncertainty.realisations for name in own if other[name] != first[name]}
    return f", in the realisation{describe({x: own[x] for x in own if x in differing})}" if differing else ""


def _missed(claim: Claim, certificate: Certificate) -> str:
    """Return which limits and constraints the certificate does not prove, or nothing."""
    whole = CellRanges(claim.low, claim.high, certificate.ranges, certificate.ranges)
    cells = cell_ranges(claim.compiled.loop, certificate) if claim.constraints else [whole]
    pairs = zip(claim.compiled.spec.limits, np.max([claim.reach(cell) for cell in cells], axis=0), strict=True)
    missed = [f"{x} (it reaches {SIGNS[x.side] * y:.7g})" for x, y in pairs if not y <= SIGNS[x.side] * x.bound]
    return f"the bound is too wide to show {' and '.join(missed)}" if missed else ""


def _confirm_branches(
    compiled: CompiledProblem,
    design: Mapping[str, float],
    certificates: Sequence[Certificate],
    places: Sequence[Mapping[str, float]],
) -> None:
    """Raise `NoProofError` if a run would start from a steady state that the certificates do not cover."""
    uncertainty, loop = compiled.uncertainty, compiled.loop
    sampled = map(uncertainty.values, uncertainty.sample(_BRANCH_POINTS, 0)) if uncertainty.dimension else ()
    lows, highs = np.array([x.low for x in certificates]), np.array([x.high for x in certificates])
    for values in dict.fromkeys(tuple(x[name] for name in uncertainty.names) for x in (*sampled, *places)):
        parameters = np.array([*design.values(), *values])
        try:
            state = steady_state(loop, loop.equations.nominal_disturbances, parameters)
        except SteadyStateError:
            where = describe(dict(zip(uncertainty.names, values, strict=True)))
            raise NoProofError(f"no steady state was found{where}") from None
        for index in np.flatnonzero(((lows <= parameters) & (parameters <= highs)).all(axis=1)).tolist():
            require_same_branch(loop, certificates[index], parameters, state)


def _confirm_trace(loop: ClosedLoop, certificates: Sequence[Certificate]) -> None:
    """Raise `NoProofError` if the trace is found to differ from the user's function within the proved ranges."""
    cells, rng = [(x.share, cell) for x in certificates for cell in x.cells], np.random.default_rng(0)
    count = max(_TRACE_POINTS // len(cells), _LEAST_IN_A_CELL)

    def within(low: Array, high: Array) -> Array:
        shares = rng.uniform(-0.25, 1.25, (count, len(low))).clip(0, 1)  # a third of them at an end
        return np.asarray(low + shares * (high - low))

    for share, cell in cells:
        z, d = cell.state + within(*cell.bounds[:, : len(cell.state)]), within(*model_of(loop).disturbances(share))
        travel = np.ptp(np.hstack([z, d]), axis=0)
        if mismatch := loop.trace_mismatch(z, d, within(cell.low, cell.high)[0], travel, count):
            raise NoProofError(mismatch)
