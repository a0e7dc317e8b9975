"""Levels at which the disturbances may be held: the steady state continued over their box, with its stability."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustdc._values import Array
from robustdc.errors import SimulationError, SteadyStateError
from robustdc.evaluation.scenarios import describe
from robustdc.simulation.extremes import SIGNS, Side
from robustdc.simulation.linear import DECAY
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import DivergenceError
from robustdc.simulation.steady import nearby_steady_state
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import admissible, excitations
from robustdc.worst_case.candidate import UnsettledError
from robustdc.worst_case.frank_wolfe import ascend, final_deviation
from robustdc.worst_case.horizon import still_rising
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.linear import LinearWorstCase
from robustdc.worst_case.settings import settings_for

_EXTENSIONS = 6
_HALVINGS = 3
_SLOWER = 3  # a long step of the nominal memory leaves such a state 2 % short
_STAIRS = 64
_LOOKS = 96  # at each half of a held level: enough to catch the crests of a steady oscillation in both
_PEAK = "level at a steady peak"
_EDGE = 0.01  # a damping ratio


@dataclass(frozen=True, eq=False)
class Survey:
    """The steady states that were reached, the last of each ray, and the levels on the way to which one was lost."""

    points: list[OperatingPoint]
    ends: list[OperatingPoint]
    lost: list[Array]

    def memory(self, nominal: OperatingPoint) -> float:
        """Return the loop's memory at the end of a ray, if that is much longer than at the nominal level."""
        usual = excitations.memory(nominal)
        calm = [excitations.memory(x) for x in self.ends if not x.instability and x.linear.damping > _EDGE]
        return min(max((x for x in calm if x > _SLOWER * usual), default=usual), 1e3 * usual)


def at_level(near: OperatingPoint, level: Array, parameters: Array | None = None) -> OperatingPoint | None:
    """Return the steady state, stable or not, next to a known one; None past a fold, or where a valve runs out."""
    parameters = near.parameters if parameters is None else parameters
    if (state := nearby_steady_state(near.loop, level, parameters, near.state)) is None:
        return None
    try:
        return OperatingPoint(near.loop, parameters, state, level, solved=True, unstable=True)
    except SteadyStateError:
        return None


def continued(point: OperatingPoint, level: Array) -> OperatingPoint | None:
    """Return `at_level` for a level that is reached in several steps."""
    held: OperatingPoint | None = point
    for step in np.linspace(point.disturbances, level, 5)[1:]:
        held = held and at_level(held, step)
    return held


def survey(point: OperatingPoint, rng: np.random.Generator) -> Survey:
    """Follow the steady state from the nominal disturbances to the corners of their box, and along each axis."""
    settings, found = settings_for(point.loop), Survey([], [], [])
    if point.loop.affine or not point.items:
        return found
    corners, ends = (
        excitations.corners(point.items, rng, settings.corners),
        np.array([(x.low, x.high) for x in point.items]),
    )
    axes = np.vstack([np.where(np.eye(len(ends)), side, point.disturbances) for side in ends.T])
    for target in np.unique(np.vstack([corners, axes]), axis=0):
        last, share, full = point, 0.0, 1 / settings.levels_per_ray
        stride = full
        while share < 1 and stride >= full / 2**_HALVINGS and (target != point.disturbances).any():
            level = (
                target if share + stride >= 1 else point.disturbances + (share + stride) * (target - point.disturbances)
            )
            if held := at_level(last, level):
                last, share = held, share + stride
                found.points.append(held)
            else:
                stride /= 2
        if last is not point:
            found.ends.append(last)
        if share < 1 and stride < full:
            found.lost.append(target)
    return found


def stability_margins(point: OperatingPoint) -> Array:
    """Return the least damping ratio and the slowest rate of decay. The second is all that a fold shows of itself."""
    return np.array([point.linear.damping, -point.linear.growth]) if not point.instability else np.full(2, -np.inf)


def try_held(found: Incumbents, surveyed: Survey) -> None:
    """Hold the levels at which the steady state is lost or unstable, to see where the loop goes instead."""
    unstable = sorted((x for x in surveyed.points if x.instability), key=lambda x: -x.linear.growth)
    for held in (
        unstable[:1] + unstable[1:][-1:]
        if len(unstable) < 3
        else [unstable[0], unstable[len(unstable) // 2], unstable[-1]]
    ):
        hold_unstable(found, held)
    for level in surveyed.lost:
        hold(found, level)
        _wind_up(found, level)


def unreached(found: Incumbents, surveyed: Survey, steps: Mapping[tuple[float, ...], Array]) -> list[Array]:
    """Return levels whose steady states no run has reached, given the states that `steps` to some levels led to.

    A state may fill there for far longer than the nominal loop remembers, or a step may tip the plant elsewhere.
    """
    point, wanting = found.point, {}
    bars = (1 + found.settings.horizon_gain) * found.deviation + 1e-9 * np.abs(point.nominal[found.rows])
    for held in (x for x in surveyed.ends if not x.instability):
        beyond = (np.outer(SIGNS, (held.nominal - point.nominal)[found.rows]) / (bars + 1e-300)).max(initial=0)
        slow = held.linear.horizon > _SLOWER * excitations.memory(point)
        state = steps.get(tuple(held.disturbances.tolist()))
        if beyond > 1 or slow or (state is not None and not _arrived(point, held, state)):
            wanting[held] = beyond, held.linear.horizon
    return [x.disturbances for x in sorted(wanting, key=wanting.__getitem__, reverse=True)[: found.settings.peaks]]


def visit(found: Incumbents, level: Array, corners: Array) -> None:
    """Settle at a level, and then leave it for each corner."""
    point, memory = found.point, excitations.memory(found.point)
    held = continued(point, level)
    if held and held.instability:
        hold_unstable(found, held)
    elif not held:
        hold(found, level)
    calm = held and not held.instability and held.linear.damping > _EDGE
    dwells, levels = _way_to(found, held) if held and calm else (np.array([memory]), level[None])
    for corner in corners:
        found.run(excitations.history(point.items, np.append(dwells, memory), np.vstack([levels, corner])), _PEAK)


def _way_to(found: Incumbents, held: OperatingPoint) -> tuple[Array, Array]:
    """Return dwells and levels that end in a stable steady state: a step, or failing that slower and slower stairs."""
    point, memory = found.point, excitations.memory(found.point)
    dwell = max(memory, min(excitations.memory(held), 1e4 * memory))
    step = np.array([dwell]), held.disturbances[None]
    stairs = np.linspace(point.disturbances, held.disturbances, _STAIRS + 1)[1:]
    slower = [(np.append(np.full(_STAIRS - 1, x / _STAIRS), x), stairs) for x in dwell * 4.0 ** np.arange(_EXTENSIONS)]
    for way in [step, *slower[: _patience(found)]]:
        if _arrived(point, held, found.run(excitations.history(point.items, *way), _PEAK).states[-1]):
            return way
    return step


def _patience(found: Incumbents) -> int:
    """Return how many runs, each four times as long, a suspicion is worth. A sampled loop pays for every sample."""
    loop = found.point.loop
    if not found.settings.rare_kinds or (loop.periods and not (loop.compiled and loop.exact)):
        return 2
    samples = sum(2 * excitations.memory(found.point) / period for period in set(loop.periods))
    return int(np.clip(1 + np.log(found.settings.longest_run / (samples or 1.0)) / np.log(4), 2, _EXTENSIONS))


def _arrived(point: OperatingPoint, held: OperatingPoint, state: Array) -> bool:
    return bool((np.abs(state - held.state) <= 0.02 * (np.abs(held.state - point.state) + point.scale)).all())


def hold(found: Incumbents, level: Array) -> None:
    """Hold one level until the signals stop drifting: the loop may be much slower there than at the nominal.

    A state that drifts unseen, such as a sump that will spill, is followed too. It may drift for ever and do no harm.
    """
    point, rows, duration = found.point, found.rows, 2 * excitations.memory(found.point)
    for done in range(1, 1 + _EXTENSIONS):
        waveform = excitations.history(point.items, np.array([duration]), level[None])
        run = found.run(waveform.split(np.linspace(0, duration, 2 * _LOOKS + 1)), "long step")
        values, late = np.vstack([run.start[:1, rows], run.end[:, rows]]), run.times > duration / 2 * (1 + 1e-9)
        drift = np.maximum(values[late].max(0) - values[~late].max(0), values[~late].min(0) - values[late].min(0))
        drifting = drift > 1e-4 * found.deviation.sum(axis=0) + 1e-9 * np.abs(point.nominal[rows])
        # A steady oscillation, seen at scattered phases, shows no net travel, and hardly a new extreme.
        travelling = np.abs(values[-1] - values[late][0]) > 0.5 * np.abs(np.diff(values[late], axis=0)).sum(axis=0)
        drifting &= travelling | (drift > 0.05 * np.ptp(values, axis=0))
        moves = np.diff(run.states[late[1:]], axis=0)
        filling = np.abs(moves.sum(axis=0)) > 0.9 * np.abs(moves).sum(axis=0) + 0.01 * point.scale
        if not (drifting.any() or (filling.any() and done < _patience(found))):
            return
        duration *= 4
    name = point.loop.equations.signals.labels[rows[np.argmax(drifting)]]
    message = f'"{name}" does not settle under a constant disturbance: it still drifts at t = {run.times[-1]:.4g}.'
    raise UnsettledError(message, waveform)


def hold_unstable(found: Incumbents, held: OperatingPoint) -> None:
    """Hold a level at which the steady state is unstable. That is a failure, unless the loop is seen to stay bounded.

    The nominal steady state itself is left by a step, and its instability is always a failure.
    """
    point, linear, nominal = found.point, held.linear, held is found.point
    level = np.array([item.high for item in point.items]) if nominal else held.disturbances
    where = describe(dict(zip(point.loop.problem.disturbances, level.tolist(), strict=True))).removeprefix(" at ")
    message = held.instability if nominal else f"with {where} held, {held.instability}"
    ringing = max(np.abs(linear.poles.imag[linear.poles.real >= min(linear.growth, 0)]).max(), 1e-300)
    longest = 2 * np.pi * found.settings.most_periods / ringing
    growing = DECAY / linear.growth if linear.growth > 0 else np.inf
    duration, sizes = excitations.memory(held) - linear.horizon + min(growing, linear.horizon), [np.inf]
    # A switch leaves its steady state at once, and the slow states that it drives must still have time to settle.
    duration = min(duration if nominal else max(duration, excitations.memory(point) / 8), longest)
    runner = Incumbents(point, found.rows, found.margins, exact=True) if point.loop.delayed else found
    for _ in range(_EXTENSIONS):
        waveform = excitations.history(point.items, np.array([duration]), level[None])
        try:
            run = runner.run(waveform.split(duration * np.sqrt(np.linspace(0, 1, 1000))), "long step")
        except SimulationError:
            break
        late = (run.states[run.times[1:] > 0.75 * duration] - held.state) / point.scale
        sizes.append(float(np.sqrt(np.square(late).mean(axis=0)).max()))
        if not nominal and duration > 2 * growing and abs(sizes[-1] - sizes[-2]) < 0.1 * sizes[-1] > 1e-4:
            if np.ptp(late, axis=0).max() > 0.1 * sizes[-1]:
                found.notes.append(f"With {where} held, the loop oscillates for ever, at a bounded amplitude.")
            for side, candidate in runner.candidates().items() if runner is not found else ():
                found.keep(side, candidate)
            return
        if (runner.far_broken() and sizes[-1] > 2 * sizes[-2]) or 2 * duration > longest:
            break
        duration *= 2
    raise UnsettledError(message, waveform, None if nominal else level)


def _wind_up(found: Incumbents, level: Array) -> None:
    """Hold a level for longer and longer before a full reversal, since a state that no limit watches may drift."""
    point, duration = found.point, excitations.memory(found.point)
    opposite, before = np.array([item.low + item.high for item in point.items]) - level, None
    for _ in range(_EXTENSIONS):
        waveform = excitations.history(point.items, np.full(2, duration), np.array([level, opposite]))
        values = found.run(waveform, "long step").table()[1][:, found.rows]
        span = np.ptp(values, axis=0)
        if found.far_broken() or (before is not None and (span <= (1 + found.settings.horizon_gain) * before).all()):
            return
        rises, before, duration = span - (span if before is None else before), span, 4 * duration
    for side in found.candidates():
        still_rising(found, side, rises[side[1]])


class LevelStarts:
    """Starts for an ascent from the linearisations at held levels, which have gains and time scales of their own."""

    def __init__(self, found: Incumbents, surveyed: Survey) -> None:
        self._found = found
        stable = [x for x in surveyed.points if not x.instability and x.linear.growth < 0]
        if len(stable) < len(surveyed.points):  # at the edge of a bounded oscillation, a linearisation says nothing
            stable = [x for x in stable if x.linear.damping > _EDGE]
        least = [min(stable, key=lambda x: stability_margins(x)[kind]) for kind in (0, 1)] if stable else []
        self._points = list(dict.fromkeys([*least, *(x for x in surveyed.ends if x in stable)]))
        self._linear: dict[OperatingPoint, LinearWorstCase] = {}

    @cached_property
    def _promises(self) -> Array:
        """What each level's linearisation expects of each side, without regard to holds and rate limits."""
        found, promises = self._found, []
        for held in self._points:
            weights = np.diff(held.linear.step_response(held.linear.lags, found.rows), axis=0)
            free = [dataclasses.replace(item, hold=None, rate=None) for item in held.items]
            reach = sum(admissible.linear_reach(x, held.linear.lags, weights[..., i]) for i, x in enumerate(free))
            promises.append(reach + np.outer(SIGNS, (held.nominal - found.point.nominal)[found.rows]))
        return np.array(promises)

    def ascend(self, side: Side, to_beat: float) -> None:
        """Settle at each of the most promising levels, and ascend from the critical profile there."""
        found, settings = self._found, self._found.settings
        if not self._points or found.unit is None:
            return
        (row, sign), promises = found.aim(side), self._promises[:, side[0], side[1]]
        for index in np.argsort(-promises)[: settings.level_starts]:
            held, bar = self._points[index], max(found.deviation[side], to_beat)
            if promises[index] < settings.level_promise * bar or found.far_broken(side):
                return
            found.tried["critical profile at a held level"] += 1
            settling = admissible.in_step(excitations.memory(held) + excitations.memory(found.point), found.unit)
            approach = excitations.history(found.point.items, np.array([settling]), held.disturbances[None])
            offset = sign * (held.nominal - found.point.nominal)[row]
            try:
                start = max(self._starts(held, side), key=lambda x: final_deviation(held, x, row, sign))
                waveform, deviation = ascend(held, start, row, sign, settings.steps, bar - offset)
            except DivergenceError as error:  # it counts only if it does from the nominal steady state too
                waveform, deviation = error.waveform.merged(), np.inf
            if deviation + offset > (1 + settings.refinement_gain) * found.deviation[side]:
                found.run(approach.then(waveform), "critical profile at a held level")

    def _starts(self, held: OperatingPoint, side: Side) -> Iterator[Waveform]:
        """Yield the critical profile, a smaller one that stays near the level, and it with each disturbance held."""
        if held not in self._linear:
            self._linear[held] = LinearWorstCase(held, self._found.rows)
        profile = self._linear[held].profile(*side)
        still = Waveform.steps(profile.times, np.tile(held.disturbances, (len(profile.start), 1)))
        yield from (profile, still.towards(profile, 0.2))
        for kept in np.eye(len(held.items), dtype=bool) if len(held.items) > 1 else ():
            yield Waveform(
                profile.times, *(np.where(kept, still.start, x) for x in (profile.start, profile.end))
            ).merged()
