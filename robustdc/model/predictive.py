"""Model predictive controllers, as sampled control laws."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from robustdc._values import Array, finite, positive, store, whole
from robustdc.errors import InputError, SimulationError, SolverError
from robustdc.model.controllers import ControlLaw
from robustdc.model.namespace import Namespace, Value, named, resolve
from robustdc.mpc import LinearModel, ParametricQP, StepModel, Tuning
from robustdc.mpc.algebra import weighted_inverse
from robustdc.mpc.formulation import Prediction
from robustdc.mpc.steps import check_horizon, move_gain, settling_samples

_MAX_MEMORY = 600


class Predictive(ControlLaw):
    """What the predictive controllers share: several set points, several inputs, and weights that may be decisions."""

    setpoints: Mapping[str, Value]
    inputs: Sequence[str]

    @property
    def label(self) -> str:
        return "the MPC of " + ", ".join(f'"{name}"' for name in self.inputs)

    @property
    def _memory(self) -> str:
        return f"{self.inputs[0]}.model"

    def _check_channels(self, *weights: str) -> None:
        """Check the names, and give each of the `weights` one entry for each channel."""
        store(self, setpoints=named(self.setpoints, "setpoints"), inputs=_names(self.inputs, "inputs"))
        if not self.setpoints or not self.inputs:
            raise InputError("An MPC needs at least one set point and one input.")
        for name, value in self.setpoints.items():
            if not _varies(value):
                finite(value, f'The set point of "{name}"')
        for kind in weights:
            names, given = self.setpoints if kind == "output_weight" else self.inputs, getattr(self, kind)
            entries = tuple(given) if isinstance(given, list | tuple | np.ndarray) else (given,) * len(names)
            if len(entries) != len(names) or any(not _varies(x) and finite(x, kind) < 0 for x in entries):
                raise InputError(
                    f"{kind} needs one entry, or one for each of {', '.join(names)}; none may be negative."
                )
            store(self, **{kind: entries})

    def _first_inputs(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        for name in self.inputs:
            if np.ndim(inputs.get(name, 0.0)):
                raise InputError(f'"{name}" is an array, but each input of {self.label} is one number.')
        return {name: inputs.get(name, 0.0) for name in self.inputs}


@dataclass(frozen=True, eq=False)
class MPC(Predictive):
    """Constrained MPC on a linear model that has the design among its inputs (Diangelakis 2017).

    The model runs open loop, and its gap to the measurements is held over the horizon, which removes offset. With
    limits, daqp solves the programme at each sample, and an infeasible one ends the run with an `InfeasibleError`.
    Without any, the law is linear and is compiled with the plant, which is much faster.

    Set points, weights and the ends of limits may each be a number, a name or a function of `v`.

    Parameters
    ----------
    model
        Its period is the controller's. Its state is the signal `u.model`, where `u` is the first input.
    setpoints
        By the name of each controlled signal, in the order of the model's outputs.
    inputs
        The names that are driven, in the order of the model's inputs.
    measured
        The names of the measured disturbances and decisions that are the model's `w`.
    horizon, moves, output_weight, input_weight, move_weight, state_weight, weigh_last, limits, move_limits, soft
        As for `mpc.Tuning`.
    """

    model: LinearModel
    setpoints: Mapping[str, Value]
    inputs: Sequence[str]
    _: KW_ONLY
    horizon: int
    moves: int = 1
    measured: Sequence[str] = ()
    output_weight: Any = 1.0
    input_weight: Any = 0.0
    move_weight: Any = 0.0
    state_weight: Any = 0.0
    weigh_last: bool = True
    limits: Mapping[str, tuple[Value | None, Value | None]] = field(default_factory=dict)
    move_limits: Mapping[str, tuple[Value | None, Value | None]] = field(default_factory=dict)
    soft: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, LinearModel):
            raise InputError(f"The model of an MPC must be an mpc.LinearModel, not {type(self.model).__name__}.")
        self._check_channels("output_weight", "input_weight", "move_weight")
        store(self, limits=named(self.limits, "limits"), move_limits=named(self.move_limits, "move_limits"))
        linear = not (self.limits or self.move_limits or np.any(self.state_weight))
        store(self, measured=_names(self.measured, "measured"), period=self.model.period, traceable=linear)
        self._prediction  # noqa: B018 - building it checks the sizes, the limits and the horizon

    @cached_property
    def _functions(self) -> dict[str, Value]:
        """The ends of limits that are functions, under the names that they have as parameters."""
        return {}

    @cached_property
    def _last(self) -> dict[bytes, ParametricQP]:
        """The programme for the weights last used; they stay the same all through a run."""
        return {}

    @cached_property
    def _prediction(self) -> Prediction:
        def with_names(limits: Mapping[str, Any], kind: str) -> dict[str, Any]:
            result = dict(limits)
            for name, pair in limits.items():
                if isinstance(pair, tuple | list) and len(pair) == 2:
                    ends = dict(zip((f"{name}.{kind}low", f"{name}.{kind}high"), pair, strict=True))
                    self._functions.update({key: end for key, end in ends.items() if callable(end)})
                    result[name] = tuple(key if callable(end) else end for key, end in ends.items())
            return result

        tuning = Tuning(
            horizon=self.horizon,
            moves=self.moves,
            state_weight=self.state_weight,
            weigh_last=self.weigh_last,
            limits=with_names(self.limits, ""),
            move_limits=with_names(self.move_limits, "move_"),
            soft=self.soft,
        )
        return Prediction(self.model, tuning, self.inputs, list(self.setpoints), self.measured)

    def programme(self, at: Mapping[str, Any] | None = None) -> ParametricQP:
        """Return the quadratic programme, for `mpc.explicit_law`. `at` gives the decisions that the weights name."""
        return self._programme(_resolved(self._weights, Namespace(named(at, "at"))).astype(float))

    def guesses(self, inputs: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        first = self._first_inputs({**dict(zip(self.inputs, self.model.u0, strict=True)), **inputs})
        # The state may rest at zero, so its guess is what tells the solvers its size.
        size = np.abs(self.model.B) @ np.array([abs(u) or 1.0 for u in first.values()])
        return first, {self._memory: 0.01 * np.where(size > 0, size, size.max())}

    def respond(self, v: Namespace) -> Mapping[str, Any]:
        return self.at_rest(v) if self.traceable else self._by_name(self.answer(self.arguments(v)))

    def at_rest(self, v: Namespace) -> Mapping[str, Any]:
        """The law without its limits, which cannot be infeasible on the way to the steady state."""
        prediction, count = self._prediction, len(self.inputs)
        theta, weights = np.split(self.arguments(v), [len(prediction.parameters)])
        if self.traceable:
            effect, free = np.split(prediction.residuals, [prediction.size], axis=1)
            gain = weighted_inverse(effect, prediction.weights(*self._by_kind(weights)), count)
            u = -gain @ (free @ np.append(theta, 1.0))
        else:
            u = self._programme(weights)._reduced.free[:count] @ np.append(theta, 1.0)
        return self._by_name(self._applied(theta, u))

    @property
    def argument_count(self) -> int:
        """The length of `arguments`."""
        return len(self._prediction.parameters) + len(self._weights)

    def arguments(self, v: Namespace) -> Array:
        """Return all that the law reads from `v`: the programme's parameters, then the weights."""
        ends = [self._functions.get(name, name) for name in self._prediction.ends]
        values = (*self.inputs, *self.measured, *self.setpoints, *self.setpoints.values(), *ends, *self._weights)
        return np.concatenate([v[self._memory], _resolved(values, v)])

    def answer(self, arguments: Array) -> Array:
        """Solve the programme for these `arguments`. Returns the inputs, then the model's next state."""
        names = self._prediction.parameters
        if not np.isfinite(arguments).all():
            name = (*names, "a weight")[min(int(np.argmin(np.isfinite(arguments))), len(names))]
            raise SimulationError(f"{self.label} cannot move, because {name} is not finite.")
        theta = arguments[: len(names)]
        try:
            return self._applied(theta, self._programme(arguments[len(names) :])._solve(theta).inputs)
        except SolverError as error:
            raise SimulationError(f"{self.label} failed: {error}") from None

    @property
    def _weights(self) -> tuple[Value, ...]:
        return (*self.output_weight, *self.input_weight, *self.move_weight)

    def _by_kind(self, weights: Array) -> list[Array]:
        return np.split(weights, np.cumsum([len(self.setpoints), len(self.inputs)]))

    def _by_name(self, answer: Array) -> dict[str, Any]:
        return {**dict(zip(self.inputs, answer, strict=False)), self._memory: answer[len(self.inputs) :]}

    def _programme(self, weights: Array) -> ParametricQP:
        if (programme := self._last.get(key := weights.tobytes())) is None:
            self._last.clear()
            programme = self._last[key] = self._prediction.programme(*self._by_kind(weights))
        return programme

    def _applied(self, theta: Array, u: Array) -> Array:
        model, n = self.model, len(self.model.A)
        w = theta[n + len(u) : n + len(u) + len(self.measured)]
        return np.concatenate([u, model.A @ theta[:n] + model.B @ (u - model.u0) + model.E @ (w - model.w0)])


@dataclass(frozen=True, eq=False)
class StepMPC(Predictive):
    """Unconstrained MPC on a step response with an uncertain gain: dynamic matrix control (Chawankul 2005).

    The `frequency` method bounds the swings over the model's gain uncertainty, and requires robust stability under it.

    Parameters
    ----------
    model
        An `mpc.StepModel`, or a function of `v` that returns the one for the design.
    setpoints, inputs
        As for `MPC`.
    period, horizon, moves
        The sampling period, and the prediction and control horizons in periods.
    move_weight, output_weight
        A number, a name or a function of `v`, or one for each channel. Both enter the cost squared.
    memory
        The number of step coefficients. By default they span the dead time, eight time constants and the horizon. It
        must be given if the model is a function.
    covers
        Uncertain parameters whose effect the gain uncertainty already describes. The `frequency` method keeps them
        nominal, so as not to count them twice; the verification still searches them.
    """

    model: StepModel | Callable[[Any], StepModel]
    setpoints: Mapping[str, Value]
    inputs: Sequence[str]
    _: KW_ONLY
    period: float
    horizon: int
    moves: int = 1
    move_weight: Any = 0.0
    output_weight: Any = 1.0
    memory: int | None = None
    covers: Sequence[str] = ()

    def __post_init__(self) -> None:
        self._check_channels("output_weight", "move_weight")
        store(self, period=positive(self.period, f"The period of {self.label}"), covers=_names(self.covers, "covers"))
        whole(self.moves, "moves", most=whole(self.horizon, "horizon"))
        memory = self.memory
        if not callable(self.model):
            model = self.model_at(Namespace({}))
            check_horizon(model, self.period, self.horizon)
            memory = settling_samples(model, self.period) + self.horizon if memory is None else memory
        elif memory is None:
            raise InputError(
                f"The model of {self.label} is a function, so give memory: the samples it takes to settle."
            )
        if whole(memory, "memory", least=self.horizon + 1) * len(self.setpoints) > _MAX_MEMORY:
            raise InputError(
                f"The step response takes {memory} samples for each output, and the limit is {_MAX_MEMORY} in all. "
                "Sample more slowly, or use MPC with a state-space model."
            )
        store(self, _samples=memory)

    _samples = 0

    def model_at(self, v: Namespace) -> StepModel:
        """Return the model for the design in `v`."""
        model = self.model(v) if callable(self.model) else self.model
        shape = len(self.setpoints), len(self.inputs)
        if not isinstance(model, StepModel) or model.gain.shape != shape:
            raise InputError(f"The model of {self.label} must be an mpc.StepModel whose gain has the shape {shape}.")
        return model

    def guesses(self, inputs: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        return self._first_inputs(inputs), {self._memory: np.zeros((self._samples - 1, len(self.setpoints)))}

    def respond(self, v: Namespace) -> Mapping[str, Any]:
        # The state is the change that past moves will still bring after 1, 2, ... periods. The source keeps the
        # predicted outputs themselves, whose common level is a mode that nothing observes and nothing brings to rest.
        model, coming = self.model_at(v), v[self._memory]
        gain = move_gain(
            model,
            period=self.period,
            horizon=self.horizon,
            moves=self.moves,
            move_weight=_resolved(self.move_weight, v),
            output_weight=_resolved(self.output_weight, v),
        )
        error = _resolved(list(self.setpoints.values()), v) - _resolved(list(self.setpoints), v)
        move = gain.reshape(len(self.inputs), -1) @ (error - coming[: self.horizon]).ravel()
        ahead = np.concatenate([coming, coming[-1:]]) + model.coefficients(self.period, self._samples) @ move
        applied = _resolved(self.inputs, v) + move
        return {**dict(zip(self.inputs, applied, strict=True)), self._memory: ahead[1:] - ahead[0]}


def _varies(value: Any) -> bool:
    return isinstance(value, str) or callable(value)


def _resolved(values: Sequence[Value], v: Namespace) -> Array:
    return np.array([resolve(value, v) for value in values])


def _names(names: Any, what: str) -> tuple[str, ...]:
    listed = (names,) if isinstance(names, str) else names
    if (
        not isinstance(listed, list | tuple)
        or not all(isinstance(x, str) for x in listed)
        or len({*listed}) < len(listed)
    ):
        raise InputError(f"{what} must be a list of different names, not {names!r}.")
    return tuple(listed)
