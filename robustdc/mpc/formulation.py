"""From a model and a tuning to the parametric quadratic programme (Diangelakis 2017, Eq. 4)."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from robustdc._values import Array, frozen_array, open_range, positive, whole
from robustdc.errors import InputError, suggest
from robustdc.mpc.linear import MARGINAL, LinearModel, spectral_radius
from robustdc.mpc.observer import Observer
from robustdc.mpc.programme import ParametricQP

_MAX_HORIZON, _MAX_ENTRIES = 1000, 10_000_000
_MAX_GROWTH = 1e6  # of an unstable mode over the horizon; the cost holds its square, and rounding would hide the rest


@dataclass(frozen=True, eq=False, kw_only=True)
class Tuning:
    """The horizons, weights and limits of a constrained MPC.

    Each weight multiplies a square, and is a number or one for each channel.

    Parameters
    ----------
    horizon, moves
        The prediction and control horizons, in periods. Inputs are held after the last move.
    output_weight, input_weight, move_weight
        On the distance from the set point, on the inputs' distance from the model's `u0`, and on their changes.
    state_weight
        On the model's states. The last state is weighted by the solution of the Riccati equation.
    weigh_last
        Whether the outputs at the end of the horizon are weighted too.
    limits
        `(low, high)` by the name of an input, an output or a state `x[i]`. An end is a number, `None`, or the name
        of a parameter, which is how a limit depends on the design.
    move_limits
        The same for each input's change in one period.
    soft
        If given, limits on outputs and states may be passed, at this weight on the square of the largest excess.
    """

    horizon: int
    moves: int = 1
    output_weight: Any = 1.0
    input_weight: Any = 0.0
    move_weight: Any = 0.0
    state_weight: Any = 0.0
    weigh_last: bool = True
    limits: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)
    move_limits: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)
    soft: float | None = None

    def __post_init__(self) -> None:
        whole(self.moves, "moves", most=whole(self.horizon, "horizon", most=_MAX_HORIZON))
        if self.soft is not None:
            positive(self.soft, "soft")
        for name, pair in (*self.limits.items(), *self.move_limits.items()):
            known = [None if isinstance(end, str) else end for end in pair] if isinstance(pair, tuple | list) else pair
            open_range(known, f'the MPC\'s limit on "{name}"')


class Prediction:
    """Every predicted quantity as a matrix on `[U, theta, 1]`, with the step on the first axis."""

    def __init__(
        self, model: LinearModel, tuning: Tuning, inputs: Sequence[str], outputs: Sequence[str], measured: Sequence[str]
    ) -> None:
        sizes = {"inputs": (inputs, model.u0), "outputs": (outputs, model.y0), "measured values": (measured, model.w0)}
        for kind, (names, point) in sizes.items():
            if len(names) != len(point):
                raise InputError(f"The model has {len(point)} {kind}, but {len(names)} are named: {list(names)}.")
        if (growth := math.log(max(spectral_radius(model.A), 1))) * tuning.horizon > math.log(_MAX_GROWTH):
            raise InputError(
                f"The model is unstable, and grows more than {_MAX_GROWTH:g} times over the horizon. Use a horizon of "
                f"at most {int(math.log(_MAX_GROWTH) / growth)} periods, or sample faster."
            )
        self._given, self.observer = model, Observer(model, tuning.horizon)
        model = self.observer.model
        self.model, self.tuning, self.inputs, self.outputs = model, tuning, tuple(inputs), tuple(outputs)
        self.states = tuple(f"x[{i}]" for i in range(len(model.A)))
        groups = [self.states, [f"{u}.previous" for u in inputs], measured, outputs, [f"{y}.setpoint" for y in outputs]]
        own = [name for group in groups for name in group]
        for name in {name for name in own if own.count(name) > 1}:
            raise InputError(f'The MPC uses "{name}" twice.')
        ends = [end for pair in (*tuning.limits.values(), *tuning.move_limits.values()) for end in pair]
        #: The parameters that only limits use.
        self.ends = tuple(dict.fromkeys(end for end in ends if isinstance(end, str) and end not in own))
        self.parameters = (*own, *self.ends)
        self.size = tuning.moves * len(inputs)
        width, rows = self.size + len(self.parameters), tuning.horizon * (len(self.states) + len(outputs))
        if (entries := (width + rows) * width) > _MAX_ENTRIES:
            raise InputError(
                f"The MPC's predictions would hold {entries} numbers; the limit is {_MAX_ENTRIES}. "
                "Use a shorter horizon, fewer moves, or a reduced model."
            )
        self._basis = np.eye(self.size + len(self.parameters) + 1)
        plan, x, previous, w, y, setpoint, _ = np.split(self._basis, np.cumsum([self.size, *map(len, groups)]))
        self.u = plan.reshape(tuning.moves, len(inputs), -1)
        self.changes = np.diff(self.u, axis=0, prepend=previous[None])
        self._offsets = self.u - np.outer(model.u0, self._basis[-1])
        one = self._basis[-1]
        measured_offsets = w - np.outer(model.w0, one)
        direct = model.D @ (previous - np.outer(model.u0, one)) + model.F @ measured_offsets
        x = x + self.observer.gain @ (y - np.outer(model.y0, one) - model.C @ x - direct)
        push, mismatch, xs, ys = model.E @ measured_offsets, y - model.C @ x - model.D @ previous, [], []
        for k in range(tuning.horizon):
            x = model.A @ x + model.B @ self._offsets[min(k, tuning.moves - 1)] + push
            xs.append(x)
            ys.append(model.C @ x + model.D @ self.u[min(k + 1, tuning.moves - 1)] + mismatch)
        self.x, self.y = np.array(xs), np.array(ys)
        self._errors = (self.y - setpoint)[: tuning.horizon - (not tuning.weigh_last)]
        self._check_horizon()
        #: The cost is a weighted sum of the squares of these rows.
        self.residuals = np.concatenate([*self._errors, *self._offsets, *self.changes])
        self._limits = self._limit_rows()

    def weights(self, output_weight: Array, input_weight: Array, move_weight: Array) -> Array:
        """Return the weight of each of `residuals`, from those of the channels."""
        moves = self.tuning.moves
        return np.concatenate([*[output_weight] * len(self._errors), *[input_weight] * moves, *[move_weight] * moves])

    def programme(self, output_weight: Any, input_weight: Any, move_weight: Any) -> ParametricQP:
        """Return the programme for these weights."""
        by_output = _weight(output_weight, self.outputs, "output_weight")
        by_input = _weight(input_weight, self.inputs, "input_weight")
        weights = self.weights(by_output, by_input, _weight(move_weight, self.inputs, "move_weight"))
        cost, n = (self.residuals.T * weights) @ self.residuals, self.size
        own = slice(len(self._given.A))  # no input moves the observer's loads
        Q = np.diag(_weight(self.tuning.state_weight, self.states[own], "state_weight"))
        if Q.any():
            try:
                P = scipy.linalg.solve_discrete_are(self._given.A, self._given.B, Q, np.diag(by_input))
            except (np.linalg.LinAlgError, ValueError):
                raise InputError("The Riccati equation has no solution. Give the inputs a weight above zero.") from None
            cost = cost + sum(x.T @ Q @ x for x in self.x[:-1, own]) + self.x[-1, own].T @ P @ self.x[-1, own]
        labels, rows, owners = self._limits
        softened = [name for name in dict.fromkeys(owners) if self.tuning.soft and name not in self.inputs]
        slacks = np.array([[owner == name for name in softened] for owner in owners], dtype=float)
        return ParametricQP(
            np.block(
                [
                    [cost[:n, :n], np.zeros((n, len(softened)))],
                    [np.zeros((len(softened), n)), (self.tuning.soft or 0) * np.eye(len(softened))],
                ]
            ),
            np.pad(cost[:n, n:], ((0, len(softened)), (0, 0))),
            np.hstack([rows[:, :n], -slacks.reshape(len(rows), len(softened))]),
            -rows[:, n:],
            self.parameters,
            self.inputs,
            labels,
        )

    def _limit_rows(self) -> tuple[tuple[str, ...], Array, list[str]]:
        """Return the name of each limit, the row that must not be positive, and the signal that it limits."""
        paths = dict(zip(self.outputs, self.y.swapaxes(0, 1), strict=True))
        paths |= zip((*self.states, *self.inputs), (*self.x.swapaxes(0, 1), *self.u.swapaxes(0, 1)), strict=True)
        changes = dict(zip(self.inputs, self.changes.swapaxes(0, 1), strict=True))
        labels, rows, owners = [], [], []
        for title, limits, known in (
            ("", self.tuning.limits, paths),
            ("the move of ", self.tuning.move_limits, changes),
        ):
            for name in limits.keys() - known.keys():
                raise InputError(
                    f'The MPC has a limit on {title}"{name}", which it does not know. {suggest(name, known)}'
                )
            for name in (name for name in known if name in limits):
                for sign, relation, end in zip((-1, 1), (">=", "<="), limits[name], strict=True):
                    if isinstance(end, str):
                        level, text = self._basis[self.size + self.parameters.index(end)], end
                    elif end is None or math.isinf(end):
                        continue
                    else:
                        level, text = end * self._basis[-1], f"{end:g}"
                    rows += list(sign * (known[name] - level))
                    labels += [f"{title}{name} {relation} {text}"] * len(known[name])
                    owners += [name] * len(known[name])
        return tuple(labels), np.reshape(rows, (len(rows), len(self._basis))), owners

    def _check_horizon(self) -> None:
        effect = np.abs(self._errors[:, :, : len(self.inputs)]).max(axis=0, initial=0.0)
        model, radius = self._given, spectral_radius(self._given.A)
        if radius > 1 - MARGINAL:  # it has no final value, so the response is discounted until it has one
            model = dataclasses.replace(model, A=model.A / (1.1 * radius))
        felt = effect > 1e-12 * np.abs(model.steady_gain[:, : len(self.inputs)])
        for name, acts in zip((*self.inputs, *self.outputs), (*felt.any(axis=0), *felt.any(axis=1)), strict=True):
            if not acts:
                raise InputError(
                    f"The {len(self._errors)} weighted step(s) of the prediction horizon lie inside the dead time of "
                    f'"{name}", so its loop would be open. Lengthen the horizon, or check the model.'
                )


def _weight(value: Any, names: Sequence[str], what: str) -> Array:
    weight = frozen_array(value, what)
    if weight.shape not in ((), (len(names),)) or (weight < 0).any():
        raise InputError(f"{what} must be a number, or one for each of {', '.join(names)}; none may be negative.")
    return np.broadcast_to(weight, len(names))


def formulate(
    model: LinearModel, tuning: Tuning, *, inputs: Sequence[str], outputs: Sequence[str], measured: Sequence[str] = ()
) -> ParametricQP:
    """Return the controller as a quadratic programme in its parameters.

    They are, in order: the model's states `x[i]`; `u.previous` for each input; the measured values; the measured
    outputs; `y.setpoint` for each output; and the names that only limits use. The gap between the measured outputs and
    the model's is held over the horizon, which removes offset. `Observer(model, horizon)` gives the states from one
    sample to the next; for an integrating or unstable model they end with a load for each output.

    Parameters
    ----------
    model, tuning
        The prediction model, and the horizons, weights and limits.
    inputs, outputs, measured
        The names of the model's `u`, `y` and `w`.
    """
    prediction = Prediction(model, tuning, inputs, outputs, measured)
    return prediction.programme(tuning.output_weight, tuning.input_weight, tuning.move_weight)
