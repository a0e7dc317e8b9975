"""Identified models as plants, whose uncertain parameters cover the models' confidence regions."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.errors import InputError
from robustdc.identification import Identification, RobustFIR, UncertainStateSpace
from robustdc.identification.identified import by_input
from robustdc.identification.region import Box
from robustdc.model.variables import Interval

#: With more uncertain parameters, a search over them would take minutes and could not be trusted to be complete.
MAX_PARAMETERS = 60


@dataclass(frozen=True, eq=False)
class _Output:
    """One output: `x' = A x + B w` and `y = level + C x + D w`, where `w` is made of the inputs' past deviations.

    `system` holds `[[A, B], [C, D]]` as a box of flat vectors. `taps` gives the input and the lag of each entry of `w`.
    """

    name: str
    system: Box
    order: int
    taps: Sequence[tuple[int, int]]
    level: float
    level_error: float = 0.0
    #: If not zero, `y` is a rate of change, and this is the time over which each sample of it acts.
    summed_over: float = 0.0

    @property
    def parameters(self) -> list[str]:
        return [f"{self.name}.error{number + 1}" for number in range(len(self.system.directions))]

    def uncertain(self) -> dict[str, Interval]:
        """Return the ranges of the parameters. One unit of an error is the radius of the confidence region."""
        ranges = dict(zip(self.parameters, zip(self.system.low, self.system.high, strict=True), strict=True))
        if self.level_error:
            ranges[f"{self.name}.offset"] = -self.level_error, self.level_error
        return {name: Interval(low, high, 0.0) for name, (low, high) in ranges.items()}

    def states(self) -> dict[str, Any]:
        """Return the states at rest."""
        filters = {f"{self.name}.state": np.zeros(self.order)} if self.order else {}
        return filters | ({f"{self.name}.sum": 0.0} if self.summed_over else {})

    def respond(self, v: Any, past: Sequence[Sequence[Any]]) -> tuple[dict[str, Any], Any]:
        """Return the next states and the output, given each input's deviations from now backwards."""
        known = [*(v[f"{self.name}.state"] if self.order else ()), *(past[index][lag] for index, lag in self.taps)]
        errors = [1.0, *(v[name] for name in self.parameters)]
        matrices = np.vstack([self.system.nominal, self.system.directions]).T.reshape(self.order + 1, len(known), -1)
        *following, y = (
            sum(_weighted(entry, errors) * x for entry, x in zip(row, known, strict=True) if entry.any())
            for row in matrices
        )
        y = y + self.level + (v[f"{self.name}.offset"] if self.level_error else 0.0)
        states = {f"{self.name}.state": np.array(following)} if self.order else {}
        if self.summed_over:
            y = states[f"{self.name}.sum"] = v[f"{self.name}.sum"] + self.summed_over * y
        return states, y


class _Sampled:
    """The outputs behind one shift register for each input, which holds its deviations from `centre`."""

    def __init__(self, centre: Mapping[str, float], outputs: Sequence[_Output]) -> None:
        self._centre, self._outputs = dict(centre), outputs
        taps = [tap for output in outputs for tap in output.taps]
        self._lags = {name: max(lag for index, lag in taps if index == place) for place, name in enumerate(centre)}

    def states(self) -> dict[str, Any]:
        registers = {f"{name}.past": np.zeros(count) for name, count in self._lags.items() if count}
        return registers | {name: x for output in self._outputs for name, x in output.states().items()}

    def step(self, v: Any) -> dict[str, Any]:
        past = self._past(v)
        registers = {f"{name}.past": np.array(x[:-1]) for name, x in zip(self._lags, past, strict=True) if x[1:]}
        return registers | {name: x for output in self._outputs for name, x in output.respond(v, past)[0].items()}

    def read(self, v: Any) -> dict[str, Any]:
        past = self._past(v)
        return {output.name: output.respond(v, past)[1] for output in self._outputs}

    def _past(self, v: Any) -> list[list[Any]]:
        return [[v[name] - self._centre[name], *(v[f"{name}.past"] if n else ())] for name, n in self._lags.items()]


def identified_plant(model: Any, at: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of the `Plant` that stands for an identified model."""
    model = Identification.load(model) if isinstance(model, str | os.PathLike) else model
    notes, units = [], {}
    if isinstance(model, Identification):
        given = by_input(at, model.inputs, "at")
        centre = dict.fromkeys(model.inputs, 0.0) | given | dict(model.operating_point)
        outputs = [_from_family(model, index, np.array([*centre.values()])) for index in range(len(model.outputs))]
        period, units = model.sample_time, {"time": model.time_unit} if model.time_unit != "time units" else {}
        notes = [note for note in model.notes if note.startswith(("Assumed:", "Doubtful:"))]
    elif isinstance(model, RobustFIR):
        centre = {f"u{index}": 0.0 for index in range(model.coefficients.shape[1])}
        outputs, period = [_from_fir(model, index) for index in range(len(model.offset))], model.dt
    elif isinstance(model, UncertainStateSpace):
        centre, outputs, period = {"u0": 0.0}, [_from_polytope(model)], model.dt
    else:
        raise InputError(
            "Plant.from_identified takes what identify, fit_state_space or fit_fir returned, or the path of a saved "
            f"model, not {type(model).__name__}."
        )
    uncertain = {name: item for output in outputs for name, item in output.uncertain().items()}
    if len(uncertain) > MAX_PARAMETERS:
        raise InputError(
            f"The model's uncertainty takes {len(uncertain)} parameters; the limit is {MAX_PARAMETERS}. "
            "Use identify with a lower order, or with only the inputs and outputs that the loops need."
        )
    sampled = _Sampled(centre, outputs)
    scope = (
        f"The plant is a linear model fitted to data, and read every {period:g}. The verdict is on the models in its "
        "confidence region, with the dead times as fitted and without noise."
    )
    return {
        "dynamics": sampled.step,
        "states": sampled.states(),
        "inputs": centre | by_input(at, list(centre), "at"),
        "outputs": sampled.read,
        "constants": dict.fromkeys(uncertain, 0.0),
        "period": period,
        "units": units,
        "uncertain": uncertain,
        "notes": [scope, *notes],
    }


def _from_family(model: Identification, index: int, centre: Array) -> _Output:
    """Realise the transposed basis, which all inputs share. The weights of the inputs are its columns of `B`."""
    name, family = model.outputs[index], model.families[index]
    poles, b = family.basis.doubled().matrices()
    order, count = len(b), len(family.delays)

    def system(weights: Array) -> Array:
        columns = [
            np.append(row, 0.0) if delay else np.append(poles.T @ row, b @ row)
            for delay, row in zip(family.delays, weights.reshape(count, order), strict=True)
        ]
        return np.column_stack([np.zeros((order + 1, order)), *columns]).ravel()

    def doubled(weights: Array) -> Array:
        return np.concatenate([weights, 0 * weights], axis=-1).reshape(-1, count * order)

    # Each input's weights are in its own unit, which must not decide what counts as rounding.
    sizes = np.repeat([1 / (model.amplitudes[x] or 1.0) for x in model.inputs], order)
    gains = np.kron(np.eye(count), np.linalg.solve(np.eye(order) - poles, b))
    axes = family.axes.reshape(len(family.axes), -1)
    box = Box.around(doubled(family.nominal)[0] / sizes, doubled(family.members) / sizes, axes / sizes, gains * sizes)
    nominal = system(box.nominal * sizes) + np.pad(np.vstack([poles.T, b]), ((0, 0), (0, count))).ravel()
    directions = np.array([system(row * sizes) for row in box.directions]).reshape(-1, len(nominal))
    return _Output(
        name,
        Box(nominal, directions, box.low, box.high),
        order,
        [(place, max(delay - 1, 0)) for place, delay in enumerate(family.delays)],
        float(model.offsets[index] + family.gains()[0] @ centre),
        model.offset_errors[index] if model.offset_errors else 0.0,
        model.sample_time if name in model.integrating else 0.0,
    )


def _from_fir(model: RobustFIR, index: int) -> _Output:
    """Give each uncertain coefficient a parameter. The tail counts as one more lag."""
    h = np.pad(model.coefficients[index], ((0, 0), (0, 1)))
    widths = np.column_stack([model.uncertainty[index], model.tail[index]]).ravel()
    places = np.flatnonzero(widths)
    directions = (places[:, None] == np.arange(h.size)) * widths
    box = Box(h.ravel(), directions, -np.ones(len(places)), np.ones(len(places)))
    return _Output(f"y{index}", box, 0, [(place, lag) for place, lag in np.ndindex(h.shape)], model.offset[index])


def _from_polytope(model: UncertainStateSpace) -> _Output:
    """Enclose the vertices in a box along their principal axes."""
    nominal, *vertices = (np.block([[x.A, x.B], [x.C, x.D]]).ravel() for x in (model.nominal, *model.vertices))
    steps = np.array(vertices) - nominal
    scale = np.abs(steps).max(axis=0)
    moving = scale > 0
    principal = np.linalg.svd(steps[:, moving] / scale[moving], full_matrices=False)[2]
    places = steps[:, moving] / scale[moving] @ principal.T
    directions = np.zeros((len(principal), len(nominal)))
    directions[:, moving] = principal * scale[moving]
    box = Box(nominal, directions, places.min(axis=0, initial=0), places.max(axis=0, initial=0))
    return _Output("y0", box, model.order, [(0, 0)], 0.0)


def _weighted(weights: Array, values: Sequence[Any]) -> Any:
    """Return a weighted sum without its zero terms, which would make an output seem to answer an input at once."""
    return sum(weight * value for weight, value in zip(weights.tolist(), values, strict=True) if weight)
