"""The closed loop as functions of flat vectors, written once for numbers and for traced symbols.

`z` holds the states of the plant and the controllers and the held outputs of sampled controllers, `d` the
disturbances, and `p` the decisions and uncertain parameters.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from robustdc._values import Array, positive, whole
from robustdc.errors import InputError, ModelError, SimulationError, suggest
from robustdc.model import implicit
from robustdc.model.controllers import Block, ControlLaw, block_of, label_of, starting_states
from robustdc.model.delays import DelayLine
from robustdc.model.feedthrough import moved_by_both
from robustdc.model.foreign import BlackBox
from robustdc.model.namespace import Namespace, Watched, call, expect_keys, resolve
from robustdc.model.plant import Plant

_MAX_STATES = 5000  # the Jacobians are dense
_GENTLE = 30  # the share by which a simulator's variables are moved to probe its outputs
#: Every variable by name, and what the continuous controllers returned.
Values = tuple[dict[str, Any], dict[str, Any]]


class Layout:
    """Where named scalars and arrays lie in one flat vector."""

    def __init__(self, examples: Mapping[str, Any]) -> None:
        self.shapes = {name: np.shape(value) for name, value in examples.items()}
        self.rows: dict[str, range] = {}
        #: One per entry: `T` for a scalar, `x[3]` for an element.
        self.labels: list[str] = []
        for name, shape in self.shapes.items():
            first = len(self.labels)
            self.labels += [f"{name}[{','.join(map(str, i))}]" for i in np.ndindex(shape)] if shape else [name]
            self.rows[name] = range(first, len(self.labels))

    def unpack(self, vector: Array) -> dict[str, Any]:
        """Return the named pieces of `vector`; arrays are copies."""
        return {
            name: vector[rows.start : rows.stop].reshape(shape).copy()
            if (shape := self.shapes[name])
            else vector[rows.start]
            for name, rows in self.rows.items()
        }

    def pack(self, values: Mapping[str, Any]) -> list[Any]:
        """Return the entries in order, with zeros for the names that `values` leaves out."""
        flat: list[Any] = []
        for name, shape in self.shapes.items():
            value = values.get(name)
            if name not in values:
                flat += [0.0] * len(self.rows[name])
            elif not shape and isinstance(value, float):
                flat.append(value)
            elif (array := np.asarray(value)).shape == shape or (not shape and array.size == 1):
                flat += list(array.ravel())
            else:
                raise ModelError(f'The value returned for "{name}" has the shape {array.shape}; expected {shape}.')
        return flat


class Equations:
    """The plant and its controllers, joined and checked at their first guesses.

    A plant in discrete time has its next states as soon as a period begins. An output that reads both them and an input
    would mix two samples, so if signals are wanted `at_samples`, its value at the sample is held in `z`, and shown.
    """

    def __init__(
        self,
        plant: Plant,
        controllers: Sequence[ControlLaw],
        disturbances: Mapping[str, float],
        decisions: Mapping[str, float],
        uncertain: Mapping[str, float],
        choices: Mapping[str, Any],
        *,
        at_samples: bool = True,
    ) -> None:
        self._plant, self._controllers, self.choices = plant, controllers, choices
        self.decisions, self.uncertain = list(decisions), list(uncertain)
        parameters = {**decisions, **uncertain}
        given = {**disturbances, **parameters}
        states = dict(plant.states)
        whole(sum(map(np.size, states.values())), "The number of states", least=0, most=_MAX_STATES)
        driven: dict[str, str] = {}
        #: Outputs of continuous controllers, with their first guesses: they are functions of `z`, not part of it.
        self.actuated: dict[str, Any] = {}
        self.constants = {**plant.constants, **plant.inputs}
        self.ranges: dict[str, tuple[float, float]] = {}
        blocks = [block_of(law, plant.inputs) for law in controllers]
        for block in blocks:
            for name, guess in block.returns.items():
                if name in driven or name in states or name in given or name in choices:
                    other = driven.get(name, "a state" if name in states else "a decision, disturbance or parameter")
                    advice = "A controller drives an input." if name in plant.states else "Rename or remove one."
                    raise InputError(f'"{name}" belongs both to {block.label} and to {other}. {advice}')
                driven[name] = block.label
                (self.actuated if block.period is None and name in block.outputs else states)[name] = guess
            self.ranges.update(block.ranges)
            self.constants.update(block.constants)
        for name in plant.states.keys() & {*given, *self.constants, *choices}:
            raise InputError(f'"{name}" is a state and also an input, constant, decision or disturbance. Rename one.')
        for name in plant.algebraic.keys() & {*states, *driven, *given, *self.constants, *choices, *plant.delays}:
            raise InputError(f'The algebraic variable "{name}" has the name of another variable. Rename one.')
        boxed = isinstance(plant.dynamics, BlackBox)
        label = "the simulator" if boxed else "the plant's dynamics"
        returns = {**plant.states, **plant.algebraic}
        self._own = Block(label, plant.dynamics, plant.dynamics, returns, plant.period, not boxed)
        self.delays = [DelayLine(name, delay, plant.period) for name, delay in plant.delays.items()]
        for name in plant.delays.keys() & {*states, *driven, *given, *self.constants, *choices}:
            raise InputError(f'The delay "{name}" has the name of another variable. Give it a new name.')
        self._laws = [block for block in blocks if block.period is None]
        #: In the order in which they run when their instants coincide.
        self.sampled = [block for block in (*blocks, self._own) if block.period is not None]
        self.constants = {
            name: np.asarray(x)[()] for name, x in self.constants.items() if name not in given and name not in driven
        } | dict(choices)
        self.actuated = {name: np.asarray(x, dtype=float)[()] for name, x in self.actuated.items()}
        #: First guesses of all that may be defined implicitly: those outputs, and the plant's algebraic variables.
        self.implicit = self.actuated | {name: x[()] for name, x in plant.algebraic.items()}
        states |= self._delays_at_rest({**self.constants, **given, **states, **self.implicit})
        self.states, self.disturbances, self.parameters = Layout(states), Layout(disturbances), Layout(parameters)
        self.guess = np.array(self.states.pack(states), dtype=float)
        self.nominal_disturbances = np.array(list(disturbances.values()), dtype=float)
        self.first_parameters = np.array(list(parameters.values()), dtype=float)
        #: The names that the plant and the controllers read at the first guesses.
        self.read: set[str] = set()
        #: The signals that are shown as they were at the last sample, and the states that hold them.
        self.held: dict[str, str] = {}
        self.signals = self._check_at_guesses(blocks)
        self._check_solvable()
        if at_samples and plant.period is not None and (mixed := self._mixed(blocks)):
            self.held = {name: f"{name}.sampled" for name in mixed}
            states |= {self.held[name]: value for name, value in mixed.items()}
            self.states = Layout(states)
            self.guess = np.array(self.states.pack(states), dtype=float)
            self.signals = self._check_at_guesses(blocks)

    def shown(self, values: Mapping[str, Any]) -> list[Any]:
        """Return the signals."""
        return self.signals.pack({**values, **{name: values[held] for name, held in self.held.items()}})

    def _mixed(self, blocks: Sequence[Block]) -> dict[str, Any]:
        """Return the first values of the variables that are computed from both states and inputs."""
        z, d, p = self.guess, self.nominal_disturbances, self.first_parameters
        driven = [row for block in blocks for name in block.returns for row in self.states.rows.get(name, ())]
        inputs = [*driven, *range(len(z), len(z) + len(d))]
        known = self._given(z, d, p, {}).keys()

        def computed(x: Array) -> dict[str, Any]:
            values = self.values(*np.split(x, [len(z), len(z) + len(d)]))[0]
            return {name: np.asarray(y, dtype=float)[()] for name, y in values.items() if name not in known}

        most = np.inf if self._own.traceable else _GENTLE
        others = sorted(set(range(len(z))) - set(driven))
        return moved_by_both(computed, np.concatenate([z, d, p]), inputs, others, most=most)

    def values(self, z: Array, d: Array, p: Array, *, at_rest: bool = False) -> Values:
        """Return every variable, and what the continuous controllers returned; NaN where the equations have no root."""
        swept = self.swept(z, d, p, self.implicit, _equal, at_rest)
        if swept and not self._plant.algebraic:
            return swept
        layout = Layout(self.implicit)
        guess = np.array(layout.pack(swept[0] if swept else self.implicit), dtype=float)
        root = implicit.solve(partial(self._residual, z, d, p, at_rest), guess)
        return self.given(z, d, p, layout.unpack(root), at_rest)

    def swept(
        self, z: Array, d: Array, p: Array, first: Mapping[str, Any], settled: Callable[[Any, Any], bool], at_rest: bool
    ) -> Values | None:
        """Return `values` with the algebraic variables as in `first`; or None if the controllers close a direct loop.

        Outputs and controllers feed each other, so they are swept from `first` until `settled(before, after)` holds for
        every controller output.
        """
        values = self._given(z, d, p, first)
        v, returned = Namespace(values), {}
        for _ in range(len(self._laws) + 2):
            before = {name: values[name] for name in self.actuated}
            self._add_outputs(values, v)
            for block in self._laws:
                answer = call(block.at_rest if at_rest else block.respond, block.label, v)
                returned.update(answer)
                values.update({name: answer[name] for name in answer if name in before})
            if all(settled(before[name], values[name]) for name in before):
                return values, returned
        return None

    def given(self, z: Array, d: Array, p: Array, unknowns: Mapping[str, Any], at_rest: bool) -> Values:
        """Return `values` with the `implicit` variables as in `unknowns`, whether or not they solve their equations."""
        values = self._given(z, d, p, unknowns)
        self._add_outputs(values, v := Namespace(values))
        answers = (call(block.at_rest if at_rest else block.respond, block.label, v) for block in self._laws)
        return values, {name: x for answer in answers for name, x in answer.items()}

    def residuals(self, values: dict[str, Any], returned: Mapping[str, Any]) -> list[Any]:
        """Return what the `implicit` variables make zero, in their order."""
        own = call(self._own.respond, self._own.label, Namespace(values)) if self._plant.algebraic else {}
        return Layout(self.implicit).pack({**own, **{name: values[name] - returned[name] for name in self.actuated}})

    def _residual(self, z: Array, d: Array, p: Array, at_rest: bool, unknowns: Array) -> Array:
        values = self.given(z, d, p, Layout(self.implicit).unpack(unknowns), at_rest)
        return np.array(self.residuals(*values), dtype=float)

    def _check_solvable(self) -> None:
        """Refuse algebraic equations that do not fix their variables at the first guesses."""
        point, layout = (self.guess, self.nominal_disturbances, self.first_parameters), Layout(self.implicit)
        with np.errstate(all="ignore"):
            if not self._plant.algebraic and self.swept(*point, self.implicit, _equal, False):
                return
            residual, guess = partial(self._residual, *point, False), np.array(layout.pack(self.implicit), dtype=float)
            if (index := implicit.undetermined(residual, guess)) is not None:
                raise ModelError(
                    f'The algebraic equations do not determine "{layout.labels[index]}" at the first guesses: they are '
                    "singular, or of an index above 1. Solve for it from an equation that holds it, differentiating a "
                    "constraint on the states if need be; or, if only its guess is at fault, give another."
                )
            if not np.isfinite(layout.pack(self.values(*point)[0])).all():
                names = ", ".join(f'"{name}"' for name in self._plant.algebraic or self.actuated)
                raise ModelError(f"No solution for {names} was found from the first guesses. Give closer ones.")

    def started(self, initial: Mapping[str, Any], d: Array, p: Array) -> Array:
        """Return `z` with these states. The controllers are at their bias, and each delay is full of its inlet."""
        states = self.states.unpack(self.guess) | dict(initial)
        for _ in self.delays:  # an algebraic variable may read one, and feed the next
            values = self.values(np.array(self.states.pack(states), dtype=float), d, p)[0] | self.actuated
            states |= self._delays_at_rest(values) | dict(initial)
        v = Namespace(self.values(np.array(self.states.pack(states), dtype=float), d, p)[0])
        for law in self._controllers:
            states |= call(starting_states, label_of(law), law, v)
        states |= {held: v[name] for name, held in self.held.items()}
        return np.array(self.states.pack(states | dict(initial)), dtype=float)

    def without_delays(self) -> Equations:
        """Return the equations with each delay's outlet as a further disturbance. Other states keep their places."""
        return self._again(dataclasses.replace(self._plant, delays={}), [*self._plant.delays])

    def unheld(self) -> Equations:
        """Return the equations with each output as a function of the states and the inputs that it meets."""
        return self._again(self._plant, []) if self.held else self

    def _again(self, plant: Plant, further: Sequence[str]) -> Equations:
        first = self._given(self.guess, self.nominal_disturbances, self.first_parameters, {})
        groups = [*self.disturbances.labels, *further], self.decisions, self.uncertain
        disturbances, decisions, uncertain = ({name: first[name] for name in names} for names in groups)
        return Equations(plant, self._controllers, disturbances, decisions, uncertain, self.choices, at_samples=False)

    def rates(self, values: dict[str, Any], returned: Mapping[str, Any]) -> list[Any]:
        """Return dz/dt, which is zero for the entries that sampled blocks hold."""
        if self._own.period is None:
            returned = {**returned, **call(self._own.respond, self._own.label, Namespace(values))}
            returned |= self._delayed(Namespace(values))
        return self.states.pack(returned)

    def jump(self, block: Block, values: dict[str, Any], *, at_rest: bool = False) -> list[Any]:
        """Return `z` just after a sampled block has run."""
        answer = call(block.at_rest if at_rest else block.respond, block.label, Namespace(values))
        if block is self._own:
            answer = {**answer, **self._delayed(Namespace(values)), **{x: values[y] for y, x in self.held.items()}}
        return self.states.pack({**values, **answer})

    def _delayed(self, v: Namespace) -> dict[str, Any]:
        return {name: x for line in self.delays for name, x in call(line.respond, line.label, v).items()}

    def _delays_at_rest(self, known: Mapping[str, Any]) -> dict[str, Any]:
        """Return first guesses of the delays' states. A delayed output may itself read a delay, so this sweeps."""
        guesses = {name: x for line in self.delays for name, x in line.filled(known.get(line.delay.signal, 1)).items()}
        for _ in self.delays:
            values = {name: x[()] if isinstance(x, np.ndarray) else x for name, x in {**known, **guesses}.items()}
            with np.errstate(all="ignore"):
                self._add_outputs(values, v := Namespace(values))
            for line in self.delays:
                guesses |= line.filled(call(resolve, line.label, line.delay.signal, v))
        return guesses

    def _given(self, z: Array, d: Array, p: Array, unknowns: Mapping[str, Any]) -> dict[str, Any]:
        return {
            **self.constants,
            **self.parameters.unpack(p),
            **self.disturbances.unpack(d),
            **self.states.unpack(z),
            **unknowns,
        }

    def _add_outputs(self, values: dict[str, Any], v: Namespace) -> list[str]:
        outputs = self._plant.outputs or {}
        if not callable(outputs):
            for name, function in outputs.items():
                values[name] = call(function, f'the output "{name}"', v)
            return list(outputs)
        returned = call(outputs, "the plant's outputs", v)
        if not isinstance(returned, Mapping):
            raise ModelError(f"The plant's outputs must return a dict by name, not {type(returned).__name__}.")
        values.update(returned)
        return list(returned)

    def _check_at_guesses(self, blocks: Sequence[Block]) -> Layout:
        """Call each of the user's functions once, and return the layout of all signals."""
        values = self._given(self.guess, self.nominal_disturbances, self.first_parameters, self.implicit)
        taken, v = set(values), Watched(values, self.read)
        with np.errstate(all="ignore"):
            for name in self._add_outputs(values, v):
                if name in taken:
                    raise InputError(f'The output "{name}" has the name of another variable. Rename one.')
                _check_numbers(values[name], f'The output "{name}"')
            for block in (*blocks, self._own):
                title = block.label[0].upper() + block.label[1:]
                try:
                    answer = call(block.respond, block.label, v)
                except SimulationError:  # first guesses need not lie within a controller's limits
                    answer = call(block.at_rest, block.label, v)
                expect_keys(answer, block.returns, title)
                for name, value in answer.items():
                    _check_numbers(value, f'{title}: the value for "{name}"')
                first = Layout(block.returns).pack(answer)
            # Tracing checks this for other models.
            if not self._own.traceable and first != Layout(self._own.returns).pack(self._own.respond(v)):
                raise ModelError(
                    "The simulator gives different values for the same arguments. It must start from the states in v "
                    "each time, with no random numbers and no memory of its own."
                )
            for line in self.delays:
                positive(call(resolve, line.label, line.delay.time, v), f"The time of {line.label}")
            self._delayed(v)
        fixed = self.constants.keys() - (self._plant.inputs.keys() - self.choices.keys())
        return Layout({name: value for name, value in values.items() if name not in fixed})

    def rows_of(self, name: str, what: str) -> range:
        """Return the rows among the signals of a name such as `T`, `x` or `x[3]`."""
        if name in self.signals.rows:
            return self.signals.rows[name]
        if name in self.signals.labels:
            row = self.signals.labels.index(name)
            return range(row, row + 1)
        raise InputError(f'{what} "{name}", which is not a signal of the problem. {suggest(name, self.signals.rows)}')


def _equal(before: Any, after: Any) -> bool:
    if isinstance(after, float):
        return bool(before == after or after != after)
    return np.array_equal(before, after, equal_nan=True)


def _check_numbers(value: Any, what: str) -> None:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiub":
        raise ModelError(f"{what} is not a real number or an array of them: {value!r}.")
    if not np.isfinite(array).all():
        raise ModelError(
            f"{what} is not finite (NaN or infinity) at the first guesses. Look for a division by zero or the root or "
            "logarithm of a negative number, or give other guesses."
        )
