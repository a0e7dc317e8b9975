"""Constrained MPC on a state-space model, as a sampled control law."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from robustdc._values import Array, store
from robustdc.errors import InputError, SimulationError, SolverError
from robustdc.model.namespace import Namespace, Value, named
from robustdc.model.predictive import Predictive, name_list, resolved, varies
from robustdc.mpc import LinearModel, ParametricQP, Tuning
from robustdc.mpc.algebra import weighted_inverse
from robustdc.mpc.formulation import Prediction
from robustdc.mpc.programme import Move, input_slopes, least_distance, solve_unchecked


@dataclass(frozen=True, eq=False)
class MPC(Predictive):
    """Constrained MPC on a linear model that has the design among its inputs (Diangelakis 2017).

    A stable model runs open loop, and its gap to the measurements is held over the horizon. An integrating or unstable
    one is corrected by an `mpc.Observer`. Neither leaves an offset.

    With limits, daqp solves the programme at each sample, and an infeasible one ends the run with an `InfeasibleError`.
    Without any, the law is linear and is compiled with the plant, which is much faster; under a `state_weight`, only if
    the other weights are numbers.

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
        # With a state weight, the gain comes from a Riccati equation, which can only be solved for numbers.
        linear = not (self.limits or self.move_limits or (np.any(self.state_weight) and self._tuned))
        store(self, measured=name_list(self.measured, "measured"), period=self.model.period, _traceable=linear)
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
        return self._programme(resolved(self._weights, Namespace(named(at, "at"))).astype(float))

    def _guesses(self, inputs: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        first = self._first_inputs({**dict(zip(self.inputs, self.model.u0, strict=True)), **inputs})
        # The state may rest at zero, so its guess is what tells the solvers its size.
        size = np.abs(self._prediction.model.B) @ np.array([abs(u) or 1.0 for u in first.values()])
        return first, {self._memory: 0.01 * np.where(size > 0, size, size.max())}

    def _respond(self, v: Namespace) -> Mapping[str, Any]:
        return self._at_rest(v) if self._traceable else self._by_name(self._answer(self._arguments(v)))

    def _at_rest(self, v: Namespace) -> Mapping[str, Any]:
        """The law without its limits, which cannot be infeasible on the way to the steady state."""
        prediction, count = self._prediction, len(self.inputs)
        theta, weights = np.split(self._arguments(v), [len(prediction.parameters)])
        if self._traceable and not np.any(self.state_weight):
            effect, free = np.split(prediction.residuals, [prediction.size], axis=1)
            gain = weighted_inverse(effect, prediction.weights(*self._by_kind(weights)), count)
            u = -gain @ (free @ np.append(theta, 1.0))
        else:
            weights = weights if self._tuned else np.array(self._weights, dtype=float)
            u = least_distance(self._programme(weights)).free[:count] @ np.append(theta, 1.0)
        return self._by_name(self._applied(theta, u))

    def _arguments(self, v: Namespace) -> Array:
        """Return all that the law reads from `v`: the programme's parameters, then the weights."""
        ends = [self._functions.get(name, name) for name in self._prediction.ends]
        values = (*self.inputs, *self.measured, *self.setpoints, *self.setpoints.values(), *ends, *self._weights)
        return np.concatenate([v[self._memory], resolved(values, v)])

    def _answer(self, arguments: Array) -> Array:
        """Solve the programme for these `arguments`. Returns the inputs, then the model's next state."""
        return self._applied(arguments, self._move(arguments).inputs)

    def _move(self, arguments: Array) -> Move:
        names = self._prediction.parameters
        if not np.isfinite(arguments).all():
            name = (*names, "a weight")[min(int(np.argmin(np.isfinite(arguments))), len(names))]
            raise SimulationError(f"{self._label} cannot move, because {name} is not finite.")
        try:
            return solve_unchecked(self._programme(arguments[len(names) :]), arguments[: len(names)])
        except SolverError as error:
            raise SimulationError(f"{self._label} failed: {error}") from None

    @property
    def _weights(self) -> tuple[Value, ...]:
        return (*self.output_weight, *self.input_weight, *self.move_weight)

    @property
    def _tuned(self) -> bool:
        """Whether some weight is a name or a function."""
        return any(map(varies, self._weights))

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
        n, moved = len(self._prediction.states), len(u)
        read = n + moved + len(self.measured)
        x, previous, w, y = (
            theta[:n],
            theta[n : n + moved],
            theta[n + moved : read],
            theta[read:][: len(self.setpoints)],
        )
        return np.concatenate([u, self._prediction.observer.next_state(x, previous, w, y, u)])

    @cached_property
    def _applied_slopes(self) -> list[Array]:
        """The Jacobians of `_applied`, which is affine, by the programme's parameters and by the inputs."""
        count = len(self._prediction.parameters)
        units = np.eye(1 + count + len(self.inputs))[:, 1:]
        values = np.array([self._applied(x[:count], x[count:]) for x in units])
        return np.split((values[1:] - values[0]).T, [count], axis=1)


def in_two_parts(law: MPC) -> tuple[Callable[[Namespace], Array], int, Callable[[Array], Array]]:
    """Return the law as a function that gathers what it reads, the count of that, and a function that solves for it.

    The first can be traced. The second returns the inputs, then the model's next state.
    """
    return law._arguments, len(law._prediction.parameters) + len(law._weights), law._answer


def answer_with_slopes(law: MPC, arguments: Array) -> tuple[Array, Array]:
    """Return what the second of `in_two_parts` does, and its Jacobian by the arguments before the weights."""
    move, (direct, by_inputs) = law._move(arguments), law._applied_slopes
    slopes = input_slopes(law._programme(arguments[direct.shape[1] :]), move.active)
    return law._applied(arguments, move.inputs), direct + by_inputs @ slopes


def room_to_limits(law: MPC, arguments: Array) -> Array:
    """Return how far the unconstrained plan stays inside each limit, at its first and at its last step.

    That is a matrix on what `in_two_parts` gathers, followed by a one. It is for the weights among these `arguments`.
    """
    count = len(law._prediction.parameters)
    weights = np.nan_to_num(arguments[count:], posinf=0)
    programme = law._programme(np.maximum(weights, 1e-9 * weights.max() or 1.0))  # zeros might leave a move free
    labels = list(programme.limits)
    rows = sorted({*map(labels.index, labels), *{label: row for row, label in enumerate(labels)}.values()})
    return np.insert(least_distance(programme).slack[rows], [count] * len(law._weights), 0, axis=1)
