"""The linear part of a loop, continuous or sampled, and its peak-to-peak gains at every time."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.enclosure import gains
from robustdc.enclosure.failures import NoProofError
from robustdc.enclosure.gains import Grid

#: A function departs from its chord over a step Δ by at most this times Δ sqrt(Δ ∫f″²): the norm of Green's function.
_CHORD = 1 / math.sqrt(48)


@dataclass(frozen=True)
class Grids:
    """The grid over the whole past, and for a sampled loop the halving of each time between two sampling instants."""

    past: Grid
    between: tuple[tuple[int, ...], ...] = ()


@dataclass(frozen=True)
class Instant:
    """The parts that run at one sampling instant, in their order, and the time until the next instant."""

    parts: tuple[int, ...]
    wait: float


def instants(periods: list[float], cycle: float) -> tuple[Instant, ...]:
    """Return the sampling instants of one cycle. Part `k` has the period `periods[k - 1]`."""
    due = defaultdict(list)
    for part, period in enumerate(periods, start=1):
        runs = round(cycle / period)
        for run in range(runs):
            due[Fraction(run, runs)].append(part)
    times = sorted(due)
    spans = itertools.pairwise([*times, Fraction(1)])
    return tuple(Instant(tuple(due[start]), float(end - start) * cycle) for start, end in spans)


@dataclass(frozen=True, eq=False)
class _Stage:
    """A sampling instant, or the time from one to the next.

    It takes the state through `transition`, and adds pieces of response with these `gramians`, each caused by one of
    the inputs `causes`. At each of its phases the outputs are `rows` times the state at its start, plus at most
    `direct` times the inputs' peaks, plus at most `slack` times the peaks of the states at its start.
    """

    transition: Array
    gramians: Array
    causes: Array
    outputs: Array
    rows: Array
    direct: Array
    slack: Array


@dataclass(frozen=True, eq=False)
class LinearPart:
    """`A x + B u` is the rate of each state that part 0 writes, and the next value of each that a sampled part writes.

    The outputs are `C x + D u`, and the first of them are the states. Those that part 0 reads count at all times, and
    the others just before their part runs. The last inputs, one to each state's equation, are so small that a rough
    gain will do for them.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    writers: Array
    readers: Array
    instants: tuple[Instant, ...]

    def grids(self, resolution: float) -> Grids:
        """Return grids in whose steps no lasting mode turns by more than `resolution` radians."""
        if not self.instants:
            return Grids(gains.decay_grid(np.linalg.eigvals(self.A), resolution))
        flows = {wait: scipy.linalg.expm(self._flow * wait) for wait in {instant.wait for instant in self.instants}}
        cycle = np.eye(len(self.A))
        for instant in self.instants:
            cycle = flows[instant.wait] @ self._jumps[instant.parts].transition @ cycle
        if not np.isfinite(cycle).all():
            raise NoProofError(gains.UNSTABLE)
        multipliers = np.linalg.eigvals(cycle).astype(complex)
        poles = np.log(np.where(np.abs(multipliers) < 1e-12, 1e-12, multipliers))
        # Feedback shapes the response between samples too. A held value that is overwritten unread is no mode of it.
        modes = multipliers[np.argsort(np.abs(multipliers))][np.count_nonzero(~cycle.any(axis=0)) :]
        pace = np.abs(modes - 1).max(initial=0.0) / sum(instant.wait for instant in self.instants)
        moving = np.append(np.linalg.eigvals(self._flow), 1j * pace * self._flow.any())
        between = tuple(gains.interval_grid(moving, resolution, instant.wait).counts for instant in self.instants)
        return Grids(gains.decay_grid(poles, resolution, discrete=True), between)

    def work(self, grids: Grids) -> float:
        """Return the units of work that `gains` takes."""
        n, inputs = self.B.shape
        if not self.instants:
            return 200 + gains.sum_work(len(self.C), n, inputs, grids.past.counts)
        steps = [sum(counts) for counts in grids.between]
        flowing = int(self.B[self.writers == 0, :-n].any(axis=0).sum())
        pieces = sum(count * flowing + inputs for count in steps)
        always = int(np.count_nonzero(self.readers == 0))
        rows = [(count + 1) * always for count in steps] + [n + len(self.C) - always] * len(steps)
        return sum(500 + 40 * len(steps) + gains.sum_work(count, n, pieces, grids.past.counts) for count in rows)

    def gains(self, grids: Grids) -> Array:
        """Return gains shaped (phases, outputs, inputs), which are upper bounds whatever the grids.

        If each input stays within ± its peak, no output passes the largest over the phases of gains times peaks.
        """
        forward = all(sum(counts) > 0 and min(counts) >= 0 for counts in (grids.past.counts, *grids.between))
        if not (forward and 0 < grids.past.first < math.inf and len(grids.between) == len(self.instants)):
            raise NoProofError("the grids do not suit the loop")
        if not self.instants:
            change, gramians = gains.first_step(self.A, self.B, grids.past.first)
            found = (gains.total_bounds(self.C, change, gramians, grids.past.counts) + np.abs(self.D))[None]
        else:
            stages = []
            for instant, counts in zip(self.instants, grids.between, strict=True):
                stages += [self._jumps[instant.parts], self._between(instant.wait, counts)]
            ending_with = [stages[k + 1 :] + stages[: k + 1] for k in range(-1, len(stages) - 1)]
            pairs = [(stage, before) for stage, before in zip(stages, ending_with, strict=True) if stage.outputs.any()]
            found = np.concatenate([self._stage_gains(stage, before, grids.past) for stage, before in pairs])
        if not np.isfinite(found).all():
            raise NoProofError("the gains of the linearised loop are beyond the range of floating point")
        return found * (1 + gains.ALLOWANCE)

    def _stage_gains(self, stage: _Stage, cycle: list[_Stage], past: Grid) -> Array:
        """Return the gains at the phases of `stage`, which follows endless repeats of `cycle`."""
        n, inputs = self.B.shape
        transition, gramians, causes = np.eye(n), [], []
        for earlier in reversed(cycle):
            gramians.append(gains.carried(transition, earlier.gramians))
            causes.append(earlier.causes)
            transition = transition @ earlier.transition
        rows = np.vstack([np.eye(n), stage.rows.reshape(-1, n)])
        pieces = gains.total_bounds(rows, transition - np.eye(n), np.concatenate(gramians), past.counts)
        total = pieces @ np.eye(inputs)[np.concatenate(causes)]
        found = np.zeros((len(stage.rows), *self.D.shape))
        found[:, stage.outputs] = total[n:].reshape(stage.direct.shape) + stage.direct + stage.slack @ total[:n]
        return found

    @cached_property
    def _flow(self) -> Array:
        return self.A * (self.writers == 0)[:, None]

    @cached_property
    def _jumps(self) -> dict[tuple[int, ...], _Stage]:
        return {parts: self._jump(parts) for parts in {instant.parts for instant in self.instants}}

    def _jump(self, parts: tuple[int, ...]) -> _Stage:
        """Join the parts that run at one instant, since they all see the same disturbances."""
        transition, driven = np.eye(len(self.A)), np.zeros_like(self.B)
        rows, direct = self.C.copy(), self.D.copy()
        for part in parts:
            read, written = self.readers == part, self.writers == part
            rows[read] = self.C[read] @ transition
            direct[read] += self.C[read] @ driven
            transition[written] = self.A[written] @ transition
            driven[written] = self.A[written] @ driven + self.B[written]
        outputs, causes = np.isin(self.readers, parts), np.flatnonzero(driven.any(axis=0))
        rows, direct = rows[None, outputs], np.abs(direct[None, outputs])
        return _Stage(transition, gains.pulses(driven[:, causes]), causes, outputs, rows, direct, np.zeros_like(rows))

    def _between(self, wait: float, counts: tuple[int, ...]) -> _Stage:
        """Follow the flow from one instant to the next, with a phase at each edge of a grid.

        At a time τ an output is `r(τ) x + ∫ r(σ) B u`, with `r(τ) = C exp(A τ)`. The peak of the first term is convex
        in `r`. So between two edges the bound passes the larger of theirs by no more than `r` and `∫|r B|` depart from
        their chords.
        """
        n, a, outputs = len(self.A), self._flow, self.readers == 0
        b, c = self.B * (self.writers == 0)[:, None], self.C[outputs]
        inputs = b.shape[1]
        grid = Grid(wait / sum(count << level for level, count in enumerate(counts)), counts)
        change, first = gains.first_step(a, np.hstack([b, np.eye(n)]), grid.first)
        edges, pieces, inside, bends = [np.eye(n)[None]], [], [np.zeros((1, len(c), inputs))], []
        for transitions, gramians in gains.levels(change, first, counts):
            starts, driven, free = transitions[:-1], gramians[:inputs], gramians[inputs:]
            edges.append(transitions[1:])
            pieces.append(gains.carried(starts[:, None], driven))
            inside.append(gains.step_bounds(c @ starts, driven))
            bent = gains.step_bounds(c @ a @ starts, driven), gains.step_bounds(c @ a @ a @ starts, free)
            bends.append(np.concatenate(bent, axis=2))
        departures = np.pad(np.concatenate(bends) * _CHORD * grid.lengths[:, None, None], [(1, 1), (0, 0), (0, 0)])
        departures = np.maximum(departures[1:], departures[:-1])
        direct = np.cumsum(np.concatenate(inside), axis=0) + np.abs(self.D[outputs]) + departures[:, :, :inputs]
        acting, by_step = np.flatnonzero(b.any(axis=0)), np.concatenate(pieces)
        fine, rough = acting[acting < inputs - n], acting[acting >= inputs - n]
        gramians = np.concatenate([by_step[:, fine].reshape(-1, n, n), len(by_step) * by_step[:, rough].sum(axis=0)])
        causes, transitions = np.concatenate([np.tile(fine, len(by_step)), rough]), np.concatenate(edges)
        return _Stage(transitions[-1], gramians, causes, outputs, c @ transitions, direct, departures[:, :, inputs:])
