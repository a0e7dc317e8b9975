"""An FMU as a plant: a function of its states, inputs and parameters, which is checked to depend on nothing else."""

from __future__ import annotations

import contextlib
import math
import os
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from robustdc._values import frozen_array, positive
from robustdc.errors import InputError, ModelError, suggest
from robustdc.model.fmu_file import FMUFile, Variable, read_fmu
from robustdc.model.fmu_instance import FMUError, Instance
from robustdc.model.foreign import BlackBox

#: Times after the start at which the model must be the same: at its defaults, and at every other set of parameters.
_LATER = np.geomspace(1e-3, 1e8, 100).tolist()
_LATER_IN_BRIEF = (0.7391, 1e5 * np.pi)
#: The moves of the probes, as shares of each value. A small one goes from the last probe, which shows a dead band.
_WIDTHS = (0.0, 0.1, 0.001, 0.5, 0.001, 0.5, 0.02, 0.9, 0.001, 0.9, 0.02)
_STEPS = 25  # of a co-simulation, from each probe
#: The share of a value's size that an FMU's own solver may get wrong, in model exchange and in co-simulation.
_NOISE, _STEP_NOISE = 1e-7, 1e-5
_CO_SIMULATED = "The FMU is co-simulated, so the verdict rests on its own solver, whose error is not checked."
_SCALARS = {float, np.float64}


class _Point(NamedTuple):
    """Flat lists, in the order of the file's variables."""

    parameters: list[float]
    states: list[float]
    inputs: list[float]


class _Model:
    """The FMU as a function of a point. A copy in another process loads the FMU anew, when it is first called."""

    def __init__(self, file: FMUFile, start: _Point | None = None, parent: str | None = None, owner: int = 0) -> None:
        self.file, self._lock = file, threading.RLock()
        # A worker unpacks inside the folder of the process that sent it, which clears up even if the worker is killed.
        self._parent, self._owner = parent, owner
        self._instance: Instance | None = None
        #: The parameters with which the instance is initialised, and the last answer of model exchange.
        self._ready: list[float] | None = None
        self._last: tuple[_Point, list[float]] | None = None
        self.start = start or self._defaults()

    def __reduce__(self) -> tuple[Any, ...]:
        home = (self._instance.folder, self._instance.pid) if self._instance else (self._parent, self._owner)
        return _Model, (self.file, self.start, *home)

    def dynamics(self, v: Any, duration: float | None = None) -> dict[str, Any]:
        """Return the time derivatives, or in co-simulation the states one period later."""
        return _by_name(self.file.states, self._answer(self._point(v)))

    def outputs(self, v: Any) -> dict[str, Any]:
        """Return the outputs."""
        point = self._point(v)
        if self.file.period is None:
            return _by_name(self.file.outputs, self._answer(point)[len(point.states) :])
        with self.running() as instance:
            self.restart(instance, point, self.file.times[0])
            return _by_name(self.file.outputs, instance.get(self.file.outputs))

    @contextlib.contextmanager
    def running(self) -> Iterator[Instance]:
        """Give this process's instance to one thread, and turn its failures into `FMUError`."""
        from fmpy.fmi1 import FMICallException

        with self._lock:
            if self._instance is None:
                nested = self._parent and self._owner != os.getpid() and os.access(self._parent, os.W_OK)
                self._instance = Instance(self.file, self._parent if nested else None)
            try:
                yield self._instance
            except BaseException as error:
                self._ready = None
                if isinstance(error, FMICallException):
                    raise FMUError(" ".join([str(error), *self._instance.messages])) from None
                raise

    def restart(self, instance: Instance, point: _Point, time: float) -> None:
        """Initialise the model. In model exchange that is always at the first guesses, so the point leaves no trace."""
        file, self._ready = self.file, None
        if file.period is None:
            instance.restart(time, (*file.parameters, *file.inputs), point.parameters + self.start.inputs)
            return
        instance.restart(time, (*file.parameters, *file.states, *file.inputs), [x for part in point for x in part])
        if name := _differing(file.states, point.states, instance.get(file.states), 1e-12 * np.abs(point.states)):
            raise ModelError(
                f'{file.name} does not let its state "{name}" be set. Give that state a fixed start value, or export '
                "the FMU for model exchange."
            )

    def respond(self, instance: Instance, point: _Point, time: float) -> list[float]:
        """Return the derivatives or the next states, and then the outputs. Model exchange must be initialised."""
        if self.file.period is None:
            return instance.rates(time, point.states, point.inputs) + instance.get(self.file.outputs)
        self.restart(instance, point, time)
        return instance.step(point.inputs) + instance.get(self.file.outputs)

    def _answer(self, point: _Point) -> list[float]:
        if (last := self._last) and last[0] == point:
            return last[1]
        with self.running() as instance:
            start = self.file.times[0]
            if self._ready != point.parameters:  # other parameters may wake a source that varies with time
                _check_times(self, instance, [point], _LATER_IN_BRIEF)
                self.restart(instance, point, start)
            self._last = point, self.respond(instance, point, start)
            self._ready = point.parameters
            return self._last[1]

    def _point(self, v: Any) -> _Point:
        point = _Point(_flat(self.file.parameters, v), _flat(self.file.states, v), _flat(self.file.inputs, v))
        if not math.isfinite(sum(map(sum, point))):  # compiled code may loop for ever on these
            raise FMUError("a value is not finite")
        return point

    def _defaults(self) -> _Point:
        with self.running() as instance:
            instance.restart(self.file.times[0], (), ())
            return _Point(*map(instance.get, (self.file.parameters, self.file.states, self.file.inputs)))


def fmu_plant(path: Any, guesses: Mapping[str, Any], outputs: Any, period: float | None) -> dict[str, Any]:
    """Return the fields of the `Plant` that stands for an FMU."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Plant.from_fmu takes the path of an FMU, not {type(path).__name__}.")
    outputs = [outputs] if isinstance(outputs, str) else outputs
    if not isinstance(outputs, list | tuple) or not all(isinstance(name, str) for name in outputs):
        raise InputError(f"outputs must be a list of the FMU's variables, by name, not {outputs!r}.")
    file = read_fmu(path, outputs, None if period is None else positive(period, "The FMU's period"))
    groups = file.parameters, file.states, file.inputs
    try:
        model = _Model(file)
        values = _by_name([x for group in groups for x in group], [x for part in model.start for x in part])
        for name, guess in guesses.items():
            if name not in values:
                raise InputError(
                    f'guesses has "{name}", which is no state, input or parameter. {suggest(name, values)}'
                )
            if (guess := frozen_array(guess, f'The guess of "{name}"')).shape != np.shape(values[name]):
                raise InputError(f'The guess of "{name}" must have the shape {np.shape(values[name])}.')
            values[name] = guess
        model.start = _Point(*(_flat(group, values) for group in groups))
        _probe(model)
    except FMUError as error:
        raise ModelError(f"{file.name} fails at its start values: {error} Other guesses may help.") from None
    constants, states, inputs = ({x.name: values[x.name] for x in group} for group in groups)
    return {
        "dynamics": model.dynamics if file.period is None else BlackBox(model.dynamics, file.period),
        "states": states,
        "inputs": inputs,
        "outputs": model.outputs if file.outputs else None,
        "constants": constants,
        "period": file.period,
        "units": {x.name: x.unit for group in (*groups, file.outputs) for x in group if x.unit},
        "notes": [_CO_SIMULATED] if file.period else [],
    }


def _probe(model: _Model) -> None:
    """Refuse a model that remembers its past or changes with time, as far as points around the start show it."""
    rng, file = np.random.default_rng(0), model.file
    points: list[_Point] = []
    for width in _WIDTHS:
        base = points[-1] if 0 < width < 0.1 else model.start
        moved = ([x + width * rng.uniform(-1, 1) * (x or 1.0) for x in part] for part in base[1:])
        point = _Point(model.start.parameters, *moved)
        try:
            with model.running() as instance:
                model.restart(instance, point, file.times[0])
                model.respond(instance, point, file.times[0])
        except FMUError as error:
            if not width:
                raise
            failure = error  # the point is made up, and may lie outside the model's range
        else:
            points.append(point)
    if len(points) == 1:
        raise ModelError(f"{file.name} does not take other states and inputs than its start values: {failure}")
    with model.running() as instance:
        _check_times(model, instance, points, [0.0, 0.0])
        _check_times(model, instance, points, sorted([*_LATER, *np.linspace(0, np.ptp(file.times), 41).tolist()]))
    for point in points if file.period else ():
        with contextlib.suppress(FMUError), model.running() as instance:
            _check_run(model, instance, point, [other.inputs for other in points])


def _check_times(model: _Model, instance: Instance, points: Sequence[_Point], delays: Sequence[float]) -> None:
    """Visit the points in turn, again and again, and refuse an answer that differs from that of a fresh start."""
    file, start, first = model.file, model.file.times[0], []
    for point in points:
        model.restart(instance, point, start)
        first.append(model.respond(instance, point, start))
    noise = (_STEP_NOISE if file.period else _NOISE) * np.abs(np.nan_to_num(first, posinf=0, neginf=0)).max(axis=0)
    for delay in delays:
        for point, expected in zip(points, first, strict=True):
            found = model.respond(instance, point, start + delay)
            if name := _differing((*file.states, *file.outputs), expected, found, noise):
                raise _changing(file, name) if delay else _remembering(file, name)
            if file.period is None:
                instance.accept()


def _check_run(model: _Model, instance: Instance, point: _Point, inputs: Sequence[list[float]]) -> None:
    """Refuse a co-simulation whose unbroken run differs from its steps, each restarted from the states alone."""
    file, count, run = model.file, len(point.states), []
    model.restart(instance, point, file.times[0])
    with contextlib.suppress(FMUError):
        for index in range(_STEPS):
            point = point._replace(inputs=inputs[index // 3 % len(inputs)])
            run.append((point, after := instance.step(point.inputs) + instance.get(file.outputs)))
            point = point._replace(states=after[:count])
    run = [(point, after) for point, after in run if np.isfinite(after).all()]
    # A slow state hardly moves in a step, so what it may get wrong goes by its motion, and little by its size.
    path = np.array([after for _, after in run]).reshape(len(run), count + sum(x.size for x in file.outputs))
    noise = _NOISE * np.abs(path).max(axis=0, initial=0) + 1e-3 * np.abs(np.diff(path, axis=0)).max(axis=0, initial=0)
    for point, after in run:
        stepped = model.respond(instance, point, file.times[0])[:count]
        model.restart(instance, point._replace(states=after[:count]), file.times[0])
        if name := _differing((*file.states, *file.outputs), after, stepped + instance.get(file.outputs), noise):
            raise _remembering(file, name)


def _remembering(file: FMUFile, name: str) -> ModelError:
    return ModelError(
        f'{file.name} has a hidden memory: "{name}" depends on more than the states that the FMU lists, or its own '
        "solver is too coarse. Make that memory a continuous state, or give a dead time in delays=."
    )


def _changing(file: FMUFile, name: str) -> ModelError:
    return ModelError(
        f'In {file.name}, "{name}" changes with time at the same states and inputs, but a plant must not. Make what '
        "varies an input of the FMU, and give that as a disturbance; give a dead time in delays=."
    )


def _differing(variables: Sequence[Variable], one: Sequence[float], other: Sequence[float], noise: Any) -> str:
    """Return the name of the first variable whose two values differ by more than the noise, if there is one."""
    if one == other:
        return ""
    with np.errstate(all="ignore"):
        apart = (np.abs(np.subtract(one, other)) > noise) | (np.isnan(one) != np.isnan(other))
    return str(np.repeat([x.name for x in variables], [x.size for x in variables])[apart][0]) if apart.any() else ""


def _flat(variables: Sequence[Variable], v: Any) -> list[float]:
    values = [v[x.name] for x in variables]
    if not _SCALARS.issuperset(map(type, values)) or any(x.shape for x in variables):
        for x, value in zip(variables, values, strict=True):
            if np.shape(value) != x.shape:
                raise ModelError(f'The FMU\'s "{x.name}" has the shape {x.shape}, and not {np.shape(value)}.')
        values = [number for value in values for number in np.ravel(value).tolist()]
        if not all(isinstance(number, float | int) for number in values):
            raise TypeError("an FMU is compiled code, which takes only numbers")
    return list(map(float, values))


def _by_name(variables: Sequence[Variable], flat: Sequence[float]) -> dict[str, Any]:
    values, first = {}, 0
    for x in variables:
        values[x.name] = np.reshape(flat[first : first + x.size], x.shape) if x.shape else flat[first]
        first += x.size
    return values
