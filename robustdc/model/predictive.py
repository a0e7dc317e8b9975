"""What the model predictive controllers share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from robustdc._values import Array, finite, store
from robustdc.errors import InputError
from robustdc.model.controllers import ControlLaw
from robustdc.model.namespace import Namespace, Value, named, resolve


class Predictive(ControlLaw):
    """What the predictive controllers share: several set points, several inputs, and weights that may be decisions."""

    setpoints: Mapping[str, Value]
    inputs: Sequence[str]

    @property
    def _label(self) -> str:
        return "the MPC of " + ", ".join(f'"{name}"' for name in self.inputs)

    @property
    def _memory(self) -> str:
        return f"{self.inputs[0]}.model"

    def _check_channels(self, *weights: str) -> None:
        """Check the names, and give each of the `weights` one entry for each channel."""
        store(self, setpoints=named(self.setpoints, "setpoints"), inputs=name_list(self.inputs, "inputs"))
        if not self.setpoints or not self.inputs:
            raise InputError("An MPC needs at least one set point and one input.")
        for name, value in self.setpoints.items():
            if not varies(value):
                finite(value, f'The set point of "{name}"')
        for kind in weights:
            names, given = self.setpoints if kind == "output_weight" else self.inputs, getattr(self, kind)
            entries = tuple(given) if isinstance(given, list | tuple | np.ndarray) else (given,) * len(names)
            if len(entries) != len(names) or any(not varies(x) and finite(x, kind) < 0 for x in entries):
                raise InputError(
                    f"{kind} needs one entry, or one for each of {', '.join(names)}; none may be negative."
                )
            store(self, **{kind: entries})

    def _first_inputs(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        for name in self.inputs:
            if np.ndim(inputs.get(name, 0.0)):
                raise InputError(f'"{name}" is an array, but each input of {self._label} is one number.')
        return {name: inputs.get(name, 0.0) for name in self.inputs}


def varies(value: Any) -> bool:
    """Say whether a setting is a name or a function, and not a number."""
    return isinstance(value, str) or callable(value)


def resolved(values: Sequence[Value], v: Namespace) -> Array:
    """Return the current values of numbers, names and functions."""
    return np.array([resolve(value, v) for value in values])


def name_list(names: Any, what: str) -> tuple[str, ...]:
    """Return one name or several as a tuple, or refuse them as `what`."""
    listed = (names,) if isinstance(names, str) else names
    if (
        not isinstance(listed, list | tuple)
        or not all(isinstance(x, str) for x in listed)
        or len({*listed}) < len(listed)
    ):
        raise InputError(f"{what} must be a list of different names, not {names!r}.")
    return tuple(listed)
