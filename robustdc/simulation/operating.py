"""The loop at one design and one value of the uncertain parameters."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.errors import SimulationError, SteadyStateError, UnstableError
from robustdc.lmi.polytope import powers_of_two
from robustdc.model.disturbances import Bounded
from robustdc.model.problem import structure_of
from robustdc.simulation.between_samples import BetweenSamples
from robustdc.simulation.delay_loop import DelayLoop
from robustdc.simulation.functions import Function, Traced
from robustdc.simulation.integrators.base import Frame
from robustdc.simulation.linear import LinearLoop
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.steady import steady_state, typical_sizes
from robustdc.simulation.waveform import distinct, on_multiples

#: A plant that turns by less than this many radians from one sample to the next runs nearly straight between them.
_SLOW_PLANT = 0.5
_SWAY = 0.003  # of a signal's reach: what moves between the samples may add to it unnoticed
#: The fewest steps over the duration of a loop with a timer, at a tolerance of 1e-6.
_TIMED_STEPS = 1000
_RINGS = 10  # a mode's frequency over its decay


class OperatingPoint:
    """A steady state with its linearisation.

    Raises `SteadyStateError` where there is none, and `UnstableError` unless it is stable or `unstable` allows that.
    `near` is a nearby state to start from, or the steady state itself if it is `solved`. `disturbances` are the values
    that are held, by default the nominal ones.
    """

    #: Statistics of the signals that no run changes.
    statistics: Mapping[str, Array] = MappingProxyType({})
    #: The rate by which `linear` dies out faster than the loop does.
    discount = 0.0

    def __init__(
        self,
        loop: ClosedLoop,
        parameters: Array,
        near: Array | None = None,
        disturbances: Array | None = None,
        *,
        solved: bool = False,
        unstable: bool = False,
    ) -> None:
        self.loop, self.parameters = loop, parameters
        self.disturbances = loop.equations.nominal_disturbances if disturbances is None else disturbances
        self.state = near if solved and near is not None else steady_state(loop, self.disturbances, parameters, near)
        #: A positive magnitude for each state and disturbance.
        self.sizes = typical_sizes(loop, self.state)
        self._linearise()
        if not loop.exact:  # differences need steps that suit states which rest at zero
            self.sizes[: len(self.state)] = np.maximum(np.abs(self.state), self.scale)
            self._linearise()
        if not unstable and self.instability:
            raise UnstableError(self.instability)
        if not unstable and self._unstable_pole:
            raise SimulationError("the loop is stable, but not with any approximation of its dead time that was tried.")

    def _slopes(self, function: Function) -> tuple[Array, Array]:
        return function.linearise(self.state, self.disturbances, self.parameters, self.sizes)

    def _linearise(self) -> None:
        loop, n = self.loop, len(self.state)
        self._flow = self._slopes(loop.flow)[1]
        #: Every signal at rest.
        self.nominal, seen = self._slopes(loop.signals)
        self._seen, self._jumps = seen, [self._slopes(jump)[1] for jump in loop.jumps]
        model = self._over_one_cycle(self._jumps) if loop.cycle else self._flow
        broken = ~(np.isfinite(self.nominal) & np.isfinite(seen).all(axis=1))
        if broken.any() or not np.isfinite(model).all():
            name = f'"{loop.equations.signals.labels[np.argmax(broken)]}"' if broken.any() else "the model"
            raise SteadyStateError(f"{name} or its slope is not finite at the steady state. Look for a root of zero.")
        # Balancing alone leaves one-way couplings in the user's units, so scale by size first.
        sizes = self.sizes[:n]
        a = model[:, :n] * sizes / sizes[:, None]
        scale = powers_of_two(a)
        a = a * scale / scale[:, None]
        self._balance = scale = scale * sizes
        self.linear = LinearLoop(a, model[:, n:] / scale[:, None], seen[:, :n] * scale, seen[:, n:], loop.cycle)

    @cached_property
    def _unstable_pole(self) -> str:
        poles = self.linear.poles
        worst = poles[np.argmax(poles.real)]
        if worst.real < -1e-12 * np.abs(poles).max():
            return ""
        if abs(worst) <= 1e-12 * np.abs(poles).max():
            return "zero: some state integrates, and nothing brings it back"
        return f"{worst.real:.3g}" + (f" ± {abs(worst.imag):.3g}i" if worst.imag else "")

    @cached_property
    def instability(self) -> str:
        """Why the steady state is not stable, with the true dead times where that is known; empty if it is."""
        if self.loop.delayed and (roots := self.delay_loop.unstable_roots()) is not None:
            return f"the closed loop is unstable with its true dead time: {roots}." if roots else ""
        pole = self._unstable_pole
        return f"the closed loop is unstable, with an eigenvalue at {pole}." if pole else ""

    @cached_property
    def delay_loop(self) -> DelayLoop:
        """The linearisation with the true dead times."""
        return DelayLoop(self.loop, self.state, self.disturbances, self.parameters, self.sizes, self.linear.poles)

    @cached_property
    def between_samples(self) -> BetweenSamples | None:
        """The linearisation between the samples, unless the disturbances may as well be held there.

        They may not if the plant or a quicker controller has time to move to and fro within the cycle, if small such
        moves add up, if a sample can mislead a controller, or if their own holds are out of step with the cycle.
        """
        cycle, periods = self.loop.cycle, self.loop.periods
        if not cycle:
            return None
        slow = cycle == min(periods) and self._fastest * cycle < _SLOW_PLANT
        swaying = slow and self._sways()
        if slow and not (swaying or self._misleading or self._out_of_step):
            return None
        units = np.append(self._balance, np.ones(len(self.disturbances)))
        flow, *jumps = (x * units / self._balance[:, None] for x in (self._flow, *self._jumps))
        return BetweenSamples(
            self.linear,
            flow,
            jumps,
            self._seen * units,
            self.loop.periods,
            misleading=self._misleading,
            swaying=swaying,
        )

    def _sways(self) -> bool:
        """Say whether a slow plant gains from moves to and fro between two samples, which the controller never sees.

        They add up where the pulse response, taken to be straight over a cycle, changes its sign within one.
        """
        linear, n = self.linear, len(self.state)
        free = [isinstance(item, Bounded) and (item.hold or 0) < linear.period for item in self.items]
        if not any(free) or linear.growth >= 0:
            return False
        tilt = linear.period * self._flow[:, :n] @ (linear.B * self._balance[:, None]) / self._balance[:, None]
        both = dataclasses.replace(linear, B=np.hstack([linear.B, tilt]), D=np.hstack([0 * linear.D] * 2))
        lags = linear.period * np.unique(np.round(linear.lags / linear.period))
        pulses = np.abs(np.diff(both.step_response(lags, np.arange(len(linear.C))), axis=0))
        means, tilts = (x[..., free] for x in np.split(pulses, 2, axis=2))
        gains = np.maximum(tilts / 2 - means, 0) ** 2 / (tilts + 1e-300)
        return bool((gains.sum(axis=0) > _SWAY * means.sum(axis=0) + 1e-12 * means.max(initial=0)).any())

    @property
    def _out_of_step(self) -> bool:
        """Whether some disturbance's hold is neither a multiple of the loop's cycle nor a whole fraction of it."""
        ratios = (item.hold / self.loop.cycle for item in self.items if isinstance(item, Bounded) and item.hold)
        return any(abs((whole := max(x, 1 / x)) - round(whole)) > 1e-9 * whole for x in ratios)

    @property
    def _misleading(self) -> bool:
        """Whether a sampled block reads a bounded disturbance that also drives the plant, or another signal."""
        return any(
            isinstance(item, Bounded)
            and (self._flow[:, column].any() or np.count_nonzero(self._seen[:, column]) > 1)
            and any(x[:, column].any() for x in self._jumps)
            for column, item in enumerate(self.items, start=len(self.state))
        )

    @cached_property
    def items(self) -> list[Any]:
        """The disturbances, each with the value that is held here as its nominal one."""
        pairs = zip(self.loop.problem.disturbances.values(), self.disturbances.tolist(), strict=True)
        return [
            dataclasses.replace(item, nominal=min(max(x, item.low), item.high))
            if isinstance(item, Bounded) and x != item.nominal
            else item
            for item, x in pairs
        ]

    @cached_property
    def lags(self) -> Array:
        """Times from zero that resolve the loop's answer to a step, between the samples too."""
        between = self.between_samples
        return self.linear.lags if between is None else distinct(np.append(self.linear.lags, between.lags))

    @cached_property
    def modes(self) -> Array:
        """The poles of the loop, and those of its plant between the samples, which sampling would alias."""
        between = self.between_samples
        return self.linear.poles if between is None else np.append(self.linear.poles, between.poles)

    @cached_property
    def quickest(self) -> float:
        """The shortest time constant."""
        return float(1 / np.abs(self.modes).max())

    def watching(self, slopes: Array) -> OperatingPoint:
        """Return this point with a linearisation whose signals have these slopes by the states and disturbances."""
        self.scale  # noqa: B018 - the copy keeps it
        other, n = copy.copy(self), len(self.state)
        other.linear = dataclasses.replace(self.linear, C=slopes[:, :n] * self._balance, D=slopes[:, n:])
        other._seen = slopes
        for name in ("between_samples", "lags"):
            vars(other).pop(name, None)
        return other

    def observing(self, signals: Traced) -> OperatingPoint:
        """Return this point with other signals. One that has no finite slope here is given none."""
        values, slopes = self._slopes(signals)
        other = self.watching(np.nan_to_num(slopes, posinf=0, neginf=0))
        other.loop, other.nominal = self.loop.observing(signals), values
        return other

    @property
    def travel(self) -> Array:
        """About how far each state and each disturbance moves."""
        return np.append(self.scale, [x.high - x.low for x in self.items])

    @property
    def travel_of_signals(self) -> Array:
        """About how far the states and the disturbances move each signal."""
        return np.asarray(np.abs(self._seen) @ self.travel)

    def moved_to(self, state: Array, disturbances: Array) -> OperatingPoint:
        """Return this point with its runs beginning in another state, and with the disturbances at these values."""
        self.scale  # noqa: B018 - the copy keeps it
        moved = copy.copy(self)
        moved.state, moved.disturbances = state, disturbances
        vars(moved).pop("items", None)
        return moved

    @property
    def _on_every_run(self) -> bool:
        return not self.loop.problem.cyclic

    def within(self, rows: Array, ends: Array) -> OperatingPoint:
        """Return the point from which to measure a run in which signals `rows` have the extremes `ends`.

        It is this one. But if the runs need not pass it, as a cycle need not, `nominal` moves into the run's range.
        """
        if self._on_every_run:
            return self
        other = self.moved_to(self.state, self.disturbances)
        other.statistics, other.nominal = {"nominal": self.nominal, **self.statistics}, self.nominal.copy()
        other.nominal[rows] = np.clip(self.nominal[rows], *ends)
        return other

    def with_ranges(self, multiple: float) -> OperatingPoint:
        """Return this point with its bounded disturbances' ranges and rates that many times as wide."""
        other = self.moved_to(self.state, self.disturbances)
        other.items = [
            dataclasses.replace(
                x, low=y + multiple * (x.low - y), high=y + multiple * (x.high - y), rate=x.rate and multiple * x.rate
            )
            for x, y in zip(self.items, self.disturbances.tolist(), strict=True)
        ]
        return other

    def _over_one_cycle(self, jumps: list[Array]) -> Array:
        """Return the Jacobian of the state one cycle later, starting just before the sampled blocks run."""
        loop, sizes = self.loop, self.sizes
        n, identity = len(self.state), np.eye(len(sizes))
        ticks = distinct(np.concatenate([np.arange(round(loop.cycle / t) + 1) * t for t in loop.periods]))
        generator = np.vstack([self._flow, 0 * identity[n:]]) * sizes / sizes[:, None]
        if not np.isfinite(generator).all():
            return self._flow
        total, steps = identity, {}
        due = np.transpose([on_multiples(ticks[:-1], period) for period in loop.periods])
        with np.errstate(all="ignore"):
            for running, stride in zip(due, np.diff(ticks), strict=True):
                kind = (running.tobytes(), f"{stride:.9e}")  # most ticks of a cycle are alike
                if kind not in steps:
                    steps[kind] = scipy.linalg.expm(generator * stride) / sizes * sizes[:, None]
                    for index in np.flatnonzero(running)[::-1]:
                        steps[kind] = steps[kind] @ np.vstack([jumps[index], identity[n:]])
                total = steps[kind] @ total
        return total[:n]

    def balanced(self, states: Array) -> Array:
        """Return states as deviations from rest in the coordinates of `linear`."""
        return np.asarray((states - self.state) / self._balance)

    @cached_property
    def scale(self) -> Array:
        """About how far the disturbances move each state: the unit in which integration errors are judged."""
        loop, linear, n = self.loop, self.linear, len(self.state)
        items, pushes = loop.problem.disturbances, self._pushes()
        speeds = np.geomspace(np.abs(linear.poles).min(), np.abs(linear.poles).max(), 5)
        ringing = linear.poles[linear.poles.imag > -linear.poles.real].imag[:10]
        rates = 1j * np.concatenate([[0], speeds, ringing])
        travel = np.abs(linear.state_response(rates, np.hstack(pushes))).max(axis=(0, 2), initial=0) * self._balance
        travel = np.maximum(travel, 1e-5 * np.abs(self.state))
        unmoved = travel <= 1e-12 * self._balance
        if travel[
            unmoved
        ].any():  # a state that rests at zero has no size of its own, so tell small units from rounding
            spread = np.abs(linear.state_response(rates, np.eye(n))).max(axis=0) @ np.abs(linear.A)
            unmoved &= travel <= 1e-10 * self._balance * (spread @ ((np.abs(self.state) + travel) / self._balance))
        typical = typical_sizes(loop, self.state)[:n]
        travel = np.where(unmoved, 1e-3 * typical, travel)
        typical = np.where(loop.equations.guess == 0, np.maximum(typical, 1), typical)
        if (faint := travel < 1e-6 * typical).any() and items:  # it may be driven only far from here
            far = self._driven_from_afar(travel, rates)
            travel = np.where(faint & (far > 1e5 * travel), 1e-3 * np.minimum(far, typical), travel)
        return travel

    def _pushes(self) -> list[Array]:
        """Return columns of what drives the states of `linear`."""
        items = list(self.loop.problem.disturbances.values())
        pushes = [self.linear.B * [item.high - item.low for item in items] / 2]
        for index, item in enumerate(() if self.linear.period else items):  # secants, for effects with no slope at rest
            for end in (item.low, item.high):
                d = np.where(np.arange(len(items)) == index, end, self.disturbances)
                pushes.append(np.nan_to_num(self.loop.flow(self.state, d, self.parameters) / self._balance)[:, None])
        return pushes

    def _driven_from_afar(self, travel: Array, rates: Array) -> Array:
        """Return how far the plant's rates at scattered states and disturbances would move each state."""
        rng, items = np.random.default_rng(0), self.loop.problem.disturbances.values()
        states = self.state + travel * rng.uniform(-2, 2, (64, len(travel)))
        levels = rng.uniform([x.low for x in items], [x.high for x in items], (64, len(items)))
        pushes = np.nan_to_num(self.loop.flow.many(states, levels, self.parameters), posinf=0, neginf=0).clip(
            -1e99, 1e99
        )
        pushes *= (self.linear.period or 1.0) / self._balance
        return np.asarray(np.abs(self.linear.state_response(rates, pushes.T)).max(axis=(0, 2)) * self._balance)

    @cached_property
    def _fastest(self) -> float:
        flow = self._flow[:, : len(self.state)]
        return float(np.abs(np.linalg.eigvals(flow) if self.loop.cycle else self.linear.poles).max())

    @cached_property
    def _ringing(self) -> float:
        poles = self.linear.poles
        return float(poles.imag[poles.imag > -_RINGS * poles.real].max(initial=0))

    def frame(self, tolerance: float) -> Frame:
        """Return what an integrator needs to know."""
        steps = _TIMED_STEPS * (1e-6 / tolerance) ** 0.2
        longest = structure_of(self.loop.problem).duration / steps if self.loop.timed else np.inf
        speeds = self._fastest, tolerance, longest, self._ringing
        return Frame(self.parameters, self.state, self.scale, self.sizes, *speeds)
