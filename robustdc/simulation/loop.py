"""A problem's closed loop, compiled once for every design."""

from __future__ import annotations

import copy
import math
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.errors import InputError
from robustdc.model.constrained_mpc import MPC
from robustdc.model.controllers import Block
from robustdc.model.equations import Equations
from robustdc.model.foreign import BlackBox
from robustdc.model.namespace import Namespace, call, resolve
from robustdc.model.problem import Problem, structure_of
from robustdc.simulation.functions import Function, Traced
from robustdc.simulation.integrators.base import Integrator
from robustdc.simulation.integrators.compiled import CHEAP_STEP, CompiledIntegrator, step_work, worth_compiling
from robustdc.simulation.integrators.compiler import CompilerError
from robustdc.simulation.integrators.interpreted import InterpretedIntegrator
from robustdc.simulation.integrators.untraced import HoldIntegrator, LsodaIntegrator
from robustdc.simulation.kinks import Kinks
from robustdc.simulation.solving import SolvingJump
from robustdc.simulation.tracing import Tracer
from robustdc.simulation.waveform import on_multiples

_MAX_TICKS = 10_000
_NAMED = 8  # variables, in a message about a state


class ClosedLoop:
    """The flow dz/dt, the jumps of the sampled blocks and the signals, as functions of (z, d, p).

    Each `resting_` twin has the same steady state and is easier to solve for it.
    """

    def __init__(self, problem: Problem, equations: Equations | None = None) -> None:
        self.problem = problem
        self.equations = equations = equations or structure_of(problem).equations
        #: Time runs made so far; a run with its adjoint counts as one.
        self.simulations = 0
        tracer, states = Tracer(equations, _check_points(problem, equations)), len(equations.guess)
        self.flow = tracer.function(equations.rates, states)
        self.resting_flow = tracer.function(equations.rates, states, at_rest=True)
        self.signals = tracer.function(lambda values, _: equations.shown(values), len(equations.signals.labels))
        self._live = self.signals
        if equations.held:
            self._live = tracer.function(
                lambda values, _: equations.signals.pack(values), len(equations.signals.labels)
            )

        def jump(block: Block, at_rest: bool, values: dict[str, Any], _: Any) -> list[Any]:
            return equations.jump(block, values, at_rest=at_rest)

        self.jumps, self.resting_jumps = (
            [
                tracer.function(partial(jump, block, at_rest), states, at_rest=at_rest, trace=block.traceable)
                for block in equations.sampled
            ]
            for at_rest in (False, True)
        )
        for index, block in enumerate(equations.sampled):
            if isinstance(block.law, MPC) and not block.traceable:
                rows = [row for name in block.returns for row in equations.states.rows[name]]
                self.jumps[index] = SolvingJump(block.law, tracer, np.array(rows), states)
        self._tracer, self._own_signals = tracer, True
        #: Whether it has dead times that are only approximated here.
        self.delayed = bool(equations.delays) and problem.plant.period is None
        self.periods = [float(block.period or 0) for block in equations.sampled]
        #: The time after which the pattern of sampling instants repeats; zero for a continuous loop.
        self.cycle = _common_period(self.periods)
        #: Whether every derivative is exact.
        self.exact = all(isinstance(function, Traced) for function in (self.flow, self.signals, *self.jumps))
        #: About how many operations one step of the integrator takes, which is what a search's budget is spent on.
        self.work = step_work(states, self.flow.function.n_instructions() if isinstance(self.flow, Traced) else 0)

    @property
    def note(self) -> str:
        """Why the model runs slower than it might, if it does. It speaks of the compiler once that was tried."""
        causes = {"untraced": self._tracer.obstacle, "uncompiled": self._built[1] if "_built" in vars(self) else ""}
        return " ".join(f"The model runs {how}, which is slower: {why}." for how, why in causes.items() if why)

    @property
    def integrator(self) -> Integrator:
        """The integrator. A small model is compiled at its first run, since many a loop is only solved at rest."""
        return self._built[0]

    @property
    def compiled(self) -> bool:
        """Whether the loop runs as machine code."""
        return isinstance(self.integrator, CompiledIntegrator)

    @cached_property
    def nonsmooth(self) -> bool:
        """Whether the loop has a clip, a minimum or a branch. In an untraced model only the controllers' are known."""
        if any(isinstance(function, Traced) and function.nonsmooth for function in (self.flow, *self.jumps)):
            return True
        return not self.exact and any(getattr(law, "clip", None) for law in self.problem.controllers)

    @cached_property
    def affine(self) -> bool:
        """Whether the dynamics are known to be linear, so that the linearisation holds at every level."""
        return all(isinstance(function, Traced) and function.affine for function in (self.flow, *self.jumps))

    @cached_property
    def linear(self) -> bool:
        """Whether the signals are known to be linear too, so that the linearisation is the loop itself."""
        return self.affine and isinstance(self.signals, Traced) and self.signals.affine

    @cached_property
    def affine_in_disturbances(self) -> bool:
        """Whether only the ends of the disturbances' ranges are known to matter at any one state."""
        return all(isinstance(x, Traced) and x.affine_in_disturbances for x in (self.flow, self.signals, *self.jumps))

    @cached_property
    def kinks(self) -> Kinks:
        """The kinks and steep functions in the traced part of the loop, and where an MPC meets its limits."""
        equations, traced = self.equations, [x for x in (self.flow, self.signals, *self.jumps) if isinstance(x, Traced)]
        first = equations.guess, equations.nominal_disturbances, equations.first_parameters
        traced += filter(None, (jump.kinked(*first) for jump in self.jumps if isinstance(jump, SolvingJump)))
        return Kinks(traced, list(map(len, first)))

    @cached_property
    def timed(self) -> bool:
        """Whether a timer may set off something brief, of which the integrator's error would give no warning."""
        finite = structure_of(self.problem).duration
        return bool(finite) and isinstance(self.flow, Traced) and self.kinks.read_a_clock(self.flow)

    @cached_property
    def phases(self) -> Traced | None:
        """What passes a whole number whenever a timer that repeats may switch."""
        finite = structure_of(self.problem).duration
        return self.kinks.phases(self.flow) if finite and isinstance(self.flow, Traced) else None

    def timer_switches(self, z: Array, d: Array, p: Array) -> Array:
        """Say whether a timer may switch between each row of `z` and `d` and the next."""
        passes = np.zeros(len(z) - 1, dtype=bool)
        if self._timed_marks:
            marks = self._timed_marks.many(z, d, p)
            passes |= (marks[:-1] * marks[1:] < 0).any(axis=1)
        if self.phases:
            passes |= np.diff(np.floor(self.phases.many(z, d, p)), axis=0).any(axis=1)
        return passes

    @cached_property
    def _timed_marks(self) -> Traced | None:
        return self.kinks.landmarks() if self.timed or self.phases else None

    @property
    def traced(self) -> bool:
        """Whether any part of the loop runs as a trace."""
        return bool(self._tracer.twins)

    def trace_mismatch(self, z: Array, d: Array, p: Array, travel: Array, count: int) -> str:
        """Return words for a row of `z` and `d` at which a trace differs from the user's own function, or none.

        It tries `count` rows, from the first to the last, and the first row on each side of each branch. `travel` is
        about how far `z` and `d` move, against which rounding is judged.
        """
        rows = set(np.linspace(0, len(z) - 1, count).astype(int).tolist())
        if self._conditions:
            rows.update((self._conditions.many(z, d, p) != 0).argmax(axis=0).tolist())
        twins = [x.along(z, d, p, travel) for x in self._tracer.twins]
        for row in sorted(rows):
            point = z[row], d[row], p
            goes_on = all(np.isfinite(x.traced(*point)).all() for x in twins)
            if not all(x.agree(point, reached=goes_on) for x in twins):
                labels = *self.equations.disturbances.labels, *self.equations.states.labels
                named = [f"{name} = {x:.6g}" for name, x in zip(labels, (*d[row], *z[row]), strict=True)]
                where = ", ".join([*named[:_NAMED], *["..."] * (len(named) > _NAMED)])
                return f"the model's trace gives other values than the function itself at {where}"
        return ""

    @cached_property
    def _conditions(self) -> Traced | None:
        return self._tracer.conditions()

    def observing(self, signals: Traced) -> ClosedLoop:
        """Return the loop with other signals, which have no labels. It shares this one's integrator."""
        self.integrator  # noqa: B018 - built from the loop's own signals
        other = copy.copy(self)
        other.signals, other._own_signals = signals, False
        vars(other).pop("linear", None)
        return other

    @property
    def watches(self) -> bool:
        """Whether the integrator itself reads the signals, and finds their peaks along its steps."""
        return self.compiled and self._own_signals

    @cached_property
    def opened(self) -> tuple[ClosedLoop, Function]:
        """The loop cut open at its delays, whose outlets are further disturbances; and their inlets and times."""
        delays = self.problem.plant.delays.values()
        loop = ClosedLoop(self.problem, self.equations.without_delays())

        def inlets(values: dict[str, Any], _: Any) -> list[Any]:
            v = Namespace(values)
            return [*(v[x.signal] for x in delays), *(call(resolve, "a delay's time", x.time, v) for x in delays)]

        return loop, loop._tracer.function(inlets, 2 * len(delays))

    def ends_live(self, times: Array) -> Array:
        """Say at which of these ends of segments the held outputs are read anew, with the inputs as they then are.

        That is at the end of a run, which no later sample shows. A simulator's process is read so after every period.
        """
        plant, duration = self.problem.plant, structure_of(self.problem).duration
        if not (self.equations.held and self._own_signals and plant.period):
            return np.zeros(len(times), dtype=bool)
        last = np.isclose(times, duration, rtol=1e-12, atol=0) & (not self.problem.cyclic)
        return np.asarray(on_multiples(times, plant.period) & (last | isinstance(plant.dynamics, BlackBox)))

    def signals_at(self, end: float) -> Function:
        """Return the signals of a history that ends at this time."""
        return self._live if self.equations.held and self.ends_live(np.array([end]))[0] else self.signals

    def read_live(self, z: Array, d: Array, p: Array) -> Array:
        """Return `read` with the held outputs computed anew."""
        return self._live.many(z, d, p) if self._own_signals else self.read(z, d, p)

    def read(self, z: Array, d: Array, p: Array) -> Array:
        """Return the signals for each row of `z` and `d`."""
        return (
            self.integrator.read(z, d, p)
            if isinstance(self.integrator, CompiledIntegrator) and self._own_signals
            else self.signals.many(z, d, p)
        )

    @property
    def _landmarks(self) -> Traced | None:
        """Where the integrator looks for a brief event inside a step, if steps are cheap enough for that."""
        return None if self.linear or self.work > CHEAP_STEP else self.kinks.landmarks()

    @cached_property
    def _built(self) -> tuple[Integrator, str]:
        """The fastest integrator that suits the model, and why the compiler failed, if it did."""
        if not isinstance(self.flow, Traced):
            return LsodaIntegrator(self.flow, len(self.jumps)), ""
        if self.flow.is_zero and not all(isinstance(jump, Traced) for jump in self.jumps):
            return HoldIntegrator(len(self.jumps)), ""
        if not (isinstance(self.signals, Traced) and len(self.equations.guess)):
            return InterpretedIntegrator(self.flow, self.jumps), ""
        if not worth_compiling(self.flow):
            return InterpretedIntegrator(self.flow, self.jumps), "it has over 2,000 states or 200,000 operations"
        try:
            return CompiledIntegrator(self.flow, self.jumps, self.signals, self._landmarks, self.phases), ""
        except CompilerError as error:
            return InterpretedIntegrator(self.flow, self.jumps), str(error)


def _check_points(problem: Problem, equations: Equations) -> list[tuple[Array, Array, Array]]:
    """Return the first guesses, and points spread around them at which to compare a trace with the model."""
    rng = np.random.default_rng(0)
    z, d, p = equations.guess, equations.nominal_disturbances, equations.first_parameters

    def spread(items: list[Any], nominal: Array) -> Array:
        items = [*items, *[None] * (len(nominal) - len(items))]
        low, high = ([getattr(item, end, x) for item, x in zip(items, nominal, strict=True)] for end in ("low", "high"))
        return rng.uniform(low, high)

    parameters = [*problem.decisions.values(), *problem.uncertain.values()]
    return [(z, d, p)] + [
        (
            z + width * rng.uniform(-1, 1, len(z)) * np.where(z == 0, 1, z),
            spread(list(problem.disturbances.values()), d),
            spread(parameters, p),
        )
        for width in (0.001, 0.01, 0.03, 0.1, 0.1, 0.3, 0.3, 0.9, 0.9)
    ]


def _common_period(periods: list[float]) -> float:
    if not periods:
        return 0.0
    shortest = min(periods)
    ratios = [Fraction(period / shortest).limit_denominator(100) for period in periods]
    ticks = math.lcm(*(ratio.numerator for ratio in ratios))
    exact = all(
        math.isclose(ratio, period / shortest, rel_tol=1e-13) for ratio, period in zip(ratios, periods, strict=True)
    )
    if not exact or ticks > _MAX_TICKS:
        raise InputError(
            f"The sampling periods {periods} have no common multiple within {_MAX_TICKS} samples. "
            "Make them multiples of one period."
        )
    return ticks * shortest
