"""The start of a run that is not at rest, such as a batch or a start-up."""

from __future__ import annotations

import contextlib
import dataclasses
from functools import cached_property

import numpy as np

from robustdc._values import Array
from robustdc.errors import SimulationError
from robustdc.model.namespace import Namespace
from robustdc.model.problem import structure_of
from robustdc.model.structure import initial_values
from robustdc.simulation.functions import Function
from robustdc.simulation.linear import DECAY
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import LOOSE, simulate
from robustdc.simulation.waveform import Waveform

_TRIAL_INSTANTS = 33


class StartingPoint(OperatingPoint):
    """The state at time zero, in the place of a steady state: `nominal` and all deviations refer to it.

    The loop need not be stable. Its linearisation is discounted until it dies out within the run, and serves only to
    give time scales and units.
    """

    def __init__(self, loop: ClosedLoop, parameters: Array, state: Array, disturbances: Array) -> None:
        if not np.isfinite(np.append(state, loop.signals(state, disturbances, parameters))).all():
            raise SimulationError("the model gives NaN or infinity in the initial state.")
        super().__init__(loop, parameters, state, disturbances, solved=True, unstable=True)
        for jump in loop.jumps:  # they run at time zero, so what they held before is no part of the run
            state = jump(state, disturbances, parameters) if loop.problem.plant.period is None else state
        self.nominal = loop.signals(state, disturbances, parameters)

    @cached_property
    def instability(self) -> str:
        """Nothing: a run of finite length is judged by its limits alone."""
        return ""

    @property
    def _on_every_run(self) -> bool:
        return self.loop.problem.plant.period is not None  # otherwise a profile may jump at time zero

    @cached_property
    def _fastest(self) -> float:
        return max(super()._fastest, DECAY / structure_of(self.loop.problem).duration)

    @cached_property
    def scale(self) -> Array:
        """As at a steady state. A state that nothing moves at first may move later, so then trial runs measure it."""
        linear, guess = super().scale, self.loop.equations.guess
        typical = np.where(guess == 0, np.maximum(np.abs(self.state), 1), self.sizes[: len(guess)])
        if not (faint := linear < 1e-6 * typical).any():
            return linear
        self.scale = np.where(faint, 1e-6 * typical, linear)  # for the trials
        times, travel = np.linspace(0, structure_of(self.loop.problem).duration, _TRIAL_INSTANTS), linear
        for level in np.reshape([(item.low, item.high) for item in self.items], (-1, 2)).T:
            with contextlib.suppress(SimulationError):
                run = simulate(self, Waveform.steps(times, np.tile(level, (len(times) - 1, 1))), LOOSE)
                travel = np.maximum(travel, np.abs(run.states - self.state).max(axis=0))
        return np.where(faint, np.maximum(np.minimum(travel, typical), 1e-9 * typical), linear)

    def _slopes(self, function: Function) -> tuple[Array, Array]:
        values, slopes = super()._slopes(function)
        return values, np.nan_to_num(slopes, posinf=0, neginf=0)  # an empty tank's outflow has an infinite one

    def _linearise(self) -> None:
        super()._linearise()
        linear, slowest = self.linear, DECAY / structure_of(self.loop.problem).duration
        self.discount = discount = max(linear.growth + slowest, 0.0)
        a = (
            linear.A * np.exp(-discount * linear.period)
            if linear.period
            else linear.A - discount * np.eye(len(linear.A))
        )
        self.linear = dataclasses.replace(linear, A=a)

    def _pushes(self) -> list[Array]:
        loop, at = self.loop, (self.state, self.disturbances, self.parameters)
        drift = loop.flow(*at) * (loop.cycle or 1.0) + sum(jump(*at) - self.state for jump in loop.jumps)
        return [*super()._pushes(), np.nan_to_num(self.balanced(self.state + drift), posinf=0, neginf=0)[:, None]]


def initial_state(loop: ClosedLoop, disturbances: Array, parameters: Array, rest: Array | None) -> Array:
    """Return the state at time zero: the problem's `initial`, and otherwise `rest`. A batch has no `rest`."""
    equations = loop.equations
    values = equations.values(equations.guess if rest is None else rest, disturbances, parameters)[0]
    initial = initial_values(loop.problem.initial, Namespace(values))
    if rest is None:
        return equations.started(initial, disturbances, parameters)
    return np.array(equations.states.pack(values | initial), dtype=float)
