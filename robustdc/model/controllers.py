"""Feedback laws, continuous or sampled."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from robustdc._values import finite, frozen_array, open_range, positive, store
from robustdc.errors import InputError
from robustdc.model.namespace import Namespace, Value, named, resolve


class ControlLaw(ABC):
    """What the simulation needs of any controller.

    A continuous law gives its outputs and the time derivatives of its states. A sampled law runs at whole multiples
    of `period` and gives its outputs, which are then held, and the next values of its states.
    """

    period: float | None
    #: False for a sampled law that must run on numbers, such as one that calls a solver.
    _traceable = True

    @property
    @abstractmethod
    def _label(self) -> str:
        """How messages name this controller."""

    @abstractmethod
    def _guesses(self, inputs: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return first guesses of the outputs and of the states, given those of the plant's `inputs`."""

    @abstractmethod
    def _respond(self, v: Namespace) -> Mapping[str, Any]:
        """Return an entry for each output and each state."""

    def _at_rest(self, v: Namespace) -> Mapping[str, Any]:
        """Like `_respond`, in a form that has the same steady state and is easier to solve."""
        return self._respond(v)

    def _at_start(self, v: Namespace) -> Mapping[str, Any]:
        """Return the states that do not begin a batch at their first guesses."""
        return {}

    def _ranges(self) -> dict[str, tuple[float, float]]:
        """Return the range of each output that is clipped."""
        return {}

    def _constants(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        """Return what the law adds to the namespace as constants, given the plant's `inputs`."""
        return {}


@dataclass(frozen=True)
class Block:
    """A part of the loop that updates its own entries of the state: the plant or a controller."""

    label: str
    respond: Callable[[Namespace], Mapping[str, Any]]
    at_rest: Callable[[Namespace], Mapping[str, Any]]
    #: The first guess of each name that it returns.
    returns: Mapping[str, Any]
    period: float | None
    traceable: bool = True
    #: For a controller: the law, which of those names are its outputs, their clips, and the constants that it adds.
    law: ControlLaw | None = None
    outputs: tuple[str, ...] = ()
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    constants: Mapping[str, Any] = field(default_factory=dict)


def block_of(law: ControlLaw, inputs: Mapping[str, Any]) -> Block:
    """Return a controller as a part of the loop, given the first guesses of the plant's inputs."""
    outputs, states = law._guesses(inputs)
    parts = tuple(outputs), law._ranges(), law._constants(inputs)
    return Block(law._label, law._respond, law._at_rest, outputs | states, law.period, law._traceable, law, *parts)


def starting_states(law: ControlLaw, v: Namespace) -> Mapping[str, Any]:
    """Return the states of a controller that follow from the plant's at the start of a batch."""
    return law._at_start(v)


def label_of(law: ControlLaw) -> str:
    """Return how messages name a controller."""
    return law._label


@dataclass(frozen=True, eq=False)
class PI(ControlLaw):
    """A PI controller: `u = bias + gain * (e + integral(e) / reset)`, with `e = setpoint - measurement`.

    `measurement`, `setpoint`, `gain` and `reset` may each be a number, a name or a function of `v`. For a cascade, let
    the outer controller drive a new name and use that name as the inner one's set point.

    Parameters
    ----------
    measurement
        The controlled signal.
    output
        The plant input that is driven, or a new name.
    setpoint, gain
        The gain is negative where more output lowers the measurement.
    reset
        The integral time; `None` for proportional control only.
    bias
        The output at zero error without integral action, and its first guess with it. By default the value in the
        plant's `inputs`, or zero for a new name.
    clip
        `(low, high)` of the output, with `None` for an open end.
    anti_windup
        While the output is clipped, let the integral track it: `True` with the reset time as time constant, or a
        time constant of your own. `False` lets the integral run on.
    period
        The sampling period; `None` for continuous control.
    """

    measurement: Value
    output: str
    _: KW_ONLY
    setpoint: Value
    gain: Value
    reset: Value | None
    bias: float | None = None
    clip: tuple[float | None, float | None] | None = None
    anti_windup: bool | float = True
    period: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.output, str):
            raise InputError(f"A controller's output must be a name, not {self.output!r}.")
        checks = {"measurement": finite, "setpoint": finite, "gain": finite, "reset": positive, "derivative": positive}
        for name, check in checks.items():
            value = getattr(self, name, 1.0)
            if not (isinstance(value, str) or callable(value) or (value is None and name == "reset")):
                check(value, f"The {name} of {self._label}")
        if self.bias is not None:
            finite(self.bias, f"The bias of {self._label}")
        if self.period is not None:
            positive(self.period, f"The period of {self._label}")
        if not isinstance(self.anti_windup, bool):
            positive(self.anti_windup, f"The anti-windup time of {self._label}")
        self._ranges()

    @property
    def _label(self) -> str:
        measured = f' of "{self.measurement}"' if isinstance(self.measurement, str) else ""
        return f'the {type(self).__name__} controller{measured} by "{self.output}"'

    def _ranges(self) -> dict[str, tuple[float, float]]:
        return {} if self.clip is None else {self.output: open_range(self.clip, f"the clip of {self._label}")}

    def _guesses(self, inputs: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        bias = inputs.get(self.output, 0.0) if self.bias is None else self.bias
        if np.ndim(bias):
            raise InputError(f'"{self.output}" is an array, but {self._label} drives one number.')
        return {self.output: bias}, {} if self.reset is None else {f"{self.output}.integral": bias}

    def _constants(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        # With integral action, the integral state carries the bias.
        return {f"{self.output}.bias": self._guesses(inputs)[0][self.output]} if self.reset is None else {}

    def _respond(self, v: Namespace) -> Mapping[str, Any]:
        gain, measured = resolve(self.gain, v), resolve(self.measurement, v)
        error = resolve(self.setpoint, v) - measured
        lead, updates = self._derivative_action(v, measured)
        if self.reset is None:
            return {self.output: self._clipped(v[f"{self.output}.bias"] + gain * (error + lead)), **updates}
        name, reset = f"{self.output}.integral", resolve(self.reset, v)
        rate = gain * error / reset
        integral = v[name] if self.period is None else v[name] + rate * self.period
        wanted = integral + gain * (error + lead)
        output = self._clipped(wanted)
        pull = 0.0
        if self.clip is not None and self.anti_windup:
            tracking = reset if self.anti_windup is True else self.anti_windup
            pull = (output - wanted) / (tracking if self.period is None else np.maximum(tracking, self.period))
        return {
            self.output: output,
            name: rate + pull if self.period is None else integral + pull * self.period,
            **updates,
        }

    def _at_rest(self, v: Namespace) -> Mapping[str, Any]:
        if self.reset is None:
            return self._respond(v)
        # With the loop closed ideally, a large gain or a clip cannot throw Newton's method off.
        name, measured = f"{self.output}.integral", resolve(self.measurement, v)
        error = resolve(self.setpoint, v) - measured
        step = error if self.period is None else v[name] + resolve(self.gain, v) * error
        return {self.output: v[name], name: step, **self._derivative_action(v, measured)[1]}

    def _derivative_action(self, v: Namespace, measured: Any) -> tuple[Any, dict[str, Any]]:
        return 0.0, {}

    def _clipped(self, value: Any) -> Any:
        low, high = self.clip or (None, None)
        value = value if low is None else np.maximum(value, low)
        return value if high is None else np.minimum(value, high)


@dataclass(frozen=True, eq=False, kw_only=True)
class PID(PI):
    """A `PI` controller with filtered derivative action on the measurement.

    Parameters
    ----------
    derivative
        The derivative time: a number, a name or a function of `v`, above zero.
    filter_ratio
        The derivative time divided by the time constant of its filter.
    """

    derivative: Value
    filter_ratio: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        positive(self.filter_ratio, f"The filter ratio of {self._label}")

    def _guesses(self, inputs: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        outputs, states = super()._guesses(inputs)
        return outputs, {**states, f"{self.output}.filter": 0.0}

    def _at_start(self, v: Namespace) -> Mapping[str, Any]:
        return {f"{self.output}.filter": resolve(self.measurement, v)}

    def _derivative_action(self, v: Namespace, measured: Any) -> tuple[Any, dict[str, Any]]:
        name, derivative = f"{self.output}.filter", resolve(self.derivative, v)
        lag = derivative / self.filter_ratio
        slope = (measured - v[name]) / (lag + (self.period or 0.0))  # a backward difference when sampled
        return -derivative * slope, {name: slope if self.period is None else v[name] + slope * self.period}


@dataclass(frozen=True, eq=False)
class Controller(ControlLaw):
    """The user's own control law.

    Parameters
    ----------
    law
        Takes `v` and returns one dict with an entry for each output and each state. For a state it is the time
        derivative, or the next value if the law is sampled. The law must keep no memory outside `states`.
    outputs
        The names that are driven, or a dict of their first guesses.
    states
        First guesses of the controller's own states, by name.
    period
        The sampling period; `None` for a continuous law. Sampled outputs are held.
    """

    law: Callable[[Any], Mapping[str, Any]]
    outputs: Mapping[str, Any] | list[str] | tuple[str, ...]
    _: KW_ONLY
    states: Mapping[str, Any] = field(default_factory=dict)
    period: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.law):
            raise InputError("The first argument of Controller must be a function of v.")
        outputs = dict.fromkeys(self.outputs) if isinstance(self.outputs, list | tuple) else self.outputs
        states = {name: frozen_array(x, f'"{name}" in states') for name, x in named(self.states, "states").items()}
        store(self, outputs=named(outputs, "outputs"), states=states)
        if self.period is not None:
            positive(self.period, f"The period of {self._label}")

    @property
    def _label(self) -> str:
        return "the controller of " + ", ".join(f'"{name}"' for name in self.outputs)

    def _guesses(self, inputs: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        given = named(self.outputs, "outputs")
        return {name: inputs.get(name, 0.0) if x is None else x for name, x in given.items()}, dict(self.states)

    def _respond(self, v: Namespace) -> Mapping[str, Any]:
        return self.law(v)
