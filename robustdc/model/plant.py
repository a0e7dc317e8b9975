"""The process model."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from robustdc._values import frozen_array, positive, store
from robustdc.errors import InputError
from robustdc.model.delays import Delay
from robustdc.model.foreign import BlackBox, control_plant
from robustdc.model.namespace import named
from robustdc.model.variables import Interval


@dataclass(frozen=True, eq=False)
class Plant:
    """A process model, written as a plain NumPy function of the namespace `v`.

    Parameters
    ----------
    dynamics
        Takes `v` and returns the time derivative of each state, by name.
    states
        First guesses of the steady state, by name. A state may be an array.
    inputs
        First guesses of the inputs. An input that nothing drives keeps this value.
    outputs
        Derived signals: one function of `v` that returns a dict, or a dict of functions, each of which may read the
        outputs before it. `dynamics` and the controllers can read them all.
    constants
        Named numbers or arrays. A decision, disturbance or uncertain parameter of the same name takes the place of
        a constant or an input.
    delays
        A `Delay` for each new name, such as that of a measurement that comes late.
    period
        If given, the model is in discrete time: `dynamics` returns each state one period later, with the inputs held.
    algebraic
        First guesses of variables that are defined implicitly. Under each such name `dynamics` returns a residual,
        which the variable makes zero at all times. The system must have index 1.
    units
        Units by name, which a `Problem` adopts unless it gives its own.
    uncertain
        An `Interval` for each constant that the model itself knows only so well. A `Problem` adds them to its own.
    notes
        What the reader of any result must know about the model.
    """

    dynamics: Callable[[Any], Mapping[str, Any]]
    states: Mapping[str, Any]
    inputs: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    outputs: Callable[[Any], Mapping[str, Any]] | Mapping[str, Callable[[Any], Any]] | None = None
    constants: Mapping[str, Any] = field(default_factory=dict)
    delays: Mapping[str, Delay] = field(default_factory=dict)
    period: float | None = None
    algebraic: Mapping[str, Any] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    uncertain: Mapping[str, Interval] = field(default_factory=dict)
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        if type(self.dynamics).__module__.startswith("control."):
            raise InputError("Wrap a python-control system in Plant.from_control(system), not in Plant(...).")
        if not callable(self.dynamics):
            raise InputError("The first argument of Plant must be a function of v that returns the time derivatives.")
        for kind in ("states", "inputs", "constants", "algebraic"):
            values = named(getattr(self, kind), kind)
            store(self, **{kind: {name: frozen_array(x, f'"{name}" in {kind}') for name, x in values.items()}})
        if not self.states:
            raise InputError("A plant needs at least one state.")
        if self.outputs is not None and not callable(self.outputs):
            store(self, outputs=named(self.outputs, "outputs"))
            for name, function in self.outputs.items():
                if not callable(function):
                    raise InputError(f'The output "{name}" must be a function of v, not {function!r}.')
        if self.period is not None:
            store(self, period=positive(self.period, "The plant's period"))
        store(self, delays=named(self.delays, "delays"), units=read_units(self.units))
        for name, delay in self.delays.items():
            if not isinstance(delay, Delay):
                raise InputError(f'"{name}" in delays must be a Delay, such as Delay("T", 0.5), not {delay!r}.')
        store(self, uncertain=named(self.uncertain, "uncertain"))
        for name, item in self.uncertain.items():
            if not isinstance(item, Interval):
                raise InputError(f'"{name}" in a plant\'s uncertain must be an Interval, not {item!r}.')
        if not isinstance(self.notes, list | tuple) or not all(isinstance(note, str) for note in self.notes):
            raise InputError(f"A plant's notes must be a list of sentences, not {self.notes!r}.")
        store(self, notes=tuple(self.notes))

    @classmethod
    def from_simulator(
        cls,
        simulate: Callable[[Any, float], Mapping[str, Any]],
        states: Mapping[str, Any],
        inputs: Mapping[str, Any] | None = None,
        *,
        period: float,
        outputs: Callable[[Any], Mapping[str, Any]] | Mapping[str, Callable[[Any], Any]] | None = None,
        constants: Mapping[str, Any] | None = None,
        delays: Mapping[str, Delay] | None = None,
    ) -> Plant:
        """Wrap a black-box simulator. The library sees its states once a period, and not in between.

        Parameters
        ----------
        simulate
            `simulate(v, duration)` starts from the states in `v`, holds the inputs, and returns the states at the end.
            It is only ever called on numbers. Slopes are taken by differences, so it must not round its answer.
        period
            The duration of each call.
        states, inputs, outputs, constants, delays
            As for `Plant`.
        """
        if not callable(simulate):
            raise InputError("The first argument of Plant.from_simulator must be a function simulate(v, duration).")
        dynamics = BlackBox(simulate, positive(period, "The simulator's period"))
        given: dict[str, Any] = {"constants": constants or {}, "delays": delays or {}}
        return cls(dynamics, states, inputs or {}, outputs=outputs, period=period, **given)

    @classmethod
    def from_control(
        cls, system: Any, *, guesses: Mapping[str, float] | None = None, delays: Mapping[str, Delay] | None = None
    ) -> Plant:
        """Wrap a python-control system: state space, transfer function or `nlsys`, continuous or discrete.

        Signals keep the system's labels, with `u[0]` written `u0`. Numeric `params`, and defaults that the system
        gives as `params.get(name, default)`, become constants. It must not use the time `t`. A discrete system with
        `dt=True` has a period of one.

        Parameters
        ----------
        system
            The system.
        guesses
            First guesses of states and inputs, by name; zero for the rest.
        delays
            As for `Plant`.
        """
        return cls(**control_plant(system, named(guesses, "guesses")), delays=delays or {})

    @classmethod
    def from_fmu(
        cls,
        path: str | os.PathLike[str],
        *,
        guesses: Mapping[str, Any] | None = None,
        outputs: Sequence[str] = (),
        period: float | None = None,
        delays: Mapping[str, Delay] | None = None,
    ) -> Plant:
        """Wrap an FMU of FMI 2 or 3, as Modelica tools and Simulink export it. It needs the extra `fmu`.

        Its real states, inputs, parameters and outputs keep their names, start values and units. One with events,
        discrete variables, a hidden memory or a dependence on time is refused. An FMU is a program, and this runs it.

        Parameters
        ----------
        path
            The file.
        guesses
            Values of states, inputs and parameters, by name, in place of their start values.
        outputs
            Further variables of the FMU to read as signals.
        period
            Co-simulate in steps of this length. By default model exchange is used, or else the FMU's default step.
        delays
            As for `Plant`.
        """
        from robustdc.model.fmu import fmu_plant

        return cls(**fmu_plant(path, named(guesses, "guesses"), outputs, period), delays=delays or {})

    @classmethod
    def from_identified(cls, model: Any, *, at: Mapping[str, float] | None = None) -> Plant:
        """Wrap an identified model, with its uncertainty, which every `Problem` on this plant takes over.

        The plant is linear and in discrete time, with the model's sample time as its period. Its signals keep their
        names and their logged units. A model from a fit to arrays has the inputs `u0`, ... and the outputs `y0`, ...

        Parameters
        ----------
        model
            From `identify`, `fit_state_space` or `fit_fir`, or the path of a saved `Identification`.
        at
            The value of each input that nothing drives, and the bias of a controller. By default the mean of the logs.
        """
        from robustdc.model.identified import identified_plant

        return cls(**identified_plant(model, named(at, "at")))


def read_units(units: Any) -> dict[str, str]:
    """Return a copy of units by name, or refuse one that is not text."""
    for name, unit in (found := named(units, "units")).items():
        if not isinstance(unit, str):
            raise InputError(f'The unit of "{name}" must be text, such as "m³", not {unit!r}.')
    return found
