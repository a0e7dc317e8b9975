"""The process model."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from robustdc._values import frozen_array, positive, store
from robustdc.errors import InputError
from robustdc.lmi.polytope import realise
from robustdc.model.namespace import named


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
    period
        If given, the model is in discrete time: `dynamics` returns each state one period later, with the inputs held.
    """

    dynamics: Callable[[Any], Mapping[str, Any]]
    states: Mapping[str, Any]
    inputs: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    outputs: Callable[[Any], Mapping[str, Any]] | Mapping[str, Callable[[Any], Any]] | None = None
    constants: Mapping[str, Any] = field(default_factory=dict)
    period: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.dynamics):
            raise InputError("The first argument of Plant must be a function of v that returns the time derivatives.")
        for kind in ("states", "inputs", "constants"):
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
    ) -> Plant:
        """Wrap a black-box simulator. The library sees its states once a period, and not in between.

        Parameters
        ----------
        simulate
            `simulate(v, duration)` starts from the states in `v`, holds the inputs, and returns the states at the end.
        period
            The duration of each call.
        states, inputs, outputs, constants
            As for `Plant`.
        """
        return cls(
            lambda v: simulate(v, period),
            states,
            inputs or {},
            outputs=outputs,
            constants=constants or {},
            period=period,
        )

    @classmethod
    def from_control(cls, system: Any, *, guesses: Mapping[str, float] | None = None) -> Plant:
        """Wrap a python-control system: state space, transfer function or `nlsys`, continuous or discrete.

        Signals keep the system's labels, with `u[0]` written `u0`. Numeric `params` become constants.

        Parameters
        ----------
        system
            The system.
        guesses
            First guesses of states and inputs, by name; zero for the rest.
        """
        import control

        if isinstance(system, control.TransferFunction):
            system = control.ss(*realise(system), inputs=system.input_labels, outputs=system.output_labels)
        if not isinstance(system, control.NonlinearIOSystem):
            raise InputError(f"Plant.from_control takes a python-control system, not {type(system).__name__}.")
        x_names, u_names, y_names = map(_plain_names, (system.state_labels, system.input_labels, system.output_labels))
        known = named(guesses, "guesses")
        for name in known.keys() - {*x_names, *u_names}:
            raise InputError(f'guesses has "{name}", which is none of {", ".join([*x_names, *u_names])}.')
        constants = {name: x for name, x in system.params.items() if isinstance(x, int | float)}

        def evaluate(function: Callable[..., Any], names: Sequence[str], v: Any) -> dict[str, Any]:
            x, u = np.array([v[name] for name in x_names]), np.array([v[name] for name in u_names])
            values = function(0.0, x, u, {**system.params, **{name: v[name] for name in constants}})
            return dict(zip(names, np.ravel(values), strict=True))

        def outputs(v: Any) -> dict[str, Any]:
            return {name: y for name, y in evaluate(system.outfcn, y_names, v).items() if name not in x_names}

        return cls(
            lambda v: evaluate(system.updfcn, x_names, v),
            {name: known.get(name, 0.0) for name in x_names},
            {name: known.get(name, 0.0) for name in u_names},
            outputs=outputs
            if system.outfcn
            else {y: _reader(x) for y, x in zip(y_names, x_names, strict=True) if y != x},
            constants=constants,
            period=float(system.dt) if system.isdtime(strict=True) else None,
        )


def _plain_names(labels: Sequence[str]) -> list[str]:
    return [re.sub(r"\[(\d+)\]", r"\1", label) for label in labels]


def _reader(name: str) -> Callable[[Any], Any]:
    return lambda v: v[name]
