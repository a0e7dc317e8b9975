"""Models that are written for something else: python-control systems and black-box simulators."""

from __future__ import annotations

import contextlib
import numbers
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from robustdc._values import finite
from robustdc.errors import InputError, ModelError, UnknownNameError
from robustdc.lmi.polytope import realise
from robustdc.model.namespace import call


@dataclass(frozen=True)
class BlackBox:
    """The dynamics of a plant that only a simulator knows. It is called on numbers, and never traced."""

    simulate: Callable[[Any, float], Mapping[str, Any]]
    period: float

    def __call__(self, v: Any) -> Any:
        return call(self.simulate, "the simulator, called as simulate(v, duration),", v, self.period)


class _NoTime:
    """Stands for `t`. Worst cases are shifted in time at will, so a model that uses it cannot be verified."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise ModelError(
            "The python-control system uses the time t, but a plant must not change with time. Make what varies an "
            "input of the system, and give that input as a disturbance, such as Sinusoid(...) or Profile(...)."
        )

    __float__ = __int__ = __bool__ = __neg__ = __abs__ = __round__ = __array__ = __array_ufunc__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __floordiv__ = __mod__ = __pow__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rpow__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = _refuse


class _Defaults(dict[str, Any]):
    """Parameters that adopt the defaults of `params.get(name, default)`, as python-control's examples write them."""

    def get(self, name: str, default: Any = None) -> Any:
        return self.setdefault(name, default) if _is_number(default) else super().get(name, default)


class _Late(dict[str, Any]):
    """Parameters that ask the problem for a name which the system reads only on some branch."""

    def __init__(self, known: Mapping[str, Any], v: Any, signals: Collection[str]) -> None:
        super().__init__(known)
        self._v, self._signals = v, signals

    def get(self, name: str, default: Any = None) -> Any:
        if name not in self and name not in self._signals and _is_number(default):
            with contextlib.suppress(UnknownNameError, KeyError):
                return _like(default, self._v[name])
        return super().get(name, default)


def control_plant(system: Any, guesses: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of the `Plant` that stands for a python-control system."""
    import control

    if isinstance(system, control.TransferFunction):
        system = control.ss(*realise(system), inputs=system.input_labels, outputs=system.output_labels)
    if not isinstance(system, control.NonlinearIOSystem):
        raise InputError(f"Plant.from_control takes a python-control system, not {type(system).__name__}.")
    if not system.nstates:
        raise InputError('The system has no states. For an nlsys, name its signals, as in states=["T"], inputs=["u"].')
    x_names, u_names, y_names = map(_plain_names, (system.state_labels, system.input_labels, system.output_labels))
    for name in guesses.keys() - {*x_names, *u_names}:
        raise InputError(f'guesses has "{name}", which is none of {", ".join([*x_names, *u_names])}.')
    states, inputs = (
        {name: finite(guesses.get(name, 0.0), f'The guess of "{name}"') for name in names}
        for names in (x_names, u_names)
    )
    found = _Defaults(system.params)
    for function in filter(None, (system.updfcn, system.outfcn)):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the problem reports any fault in its place
            function(0.0, *(np.array(list(x.values()), dtype=float) for x in (states, inputs)), found)
    constants = {name: x for name, x in found.items() if _is_number(x) and name not in (*states, *inputs, *y_names)}

    def evaluate(function: Callable[..., Any], names: Sequence[str], v: Any) -> dict[str, Any]:
        x, u = np.array([v[name] for name in x_names]), np.array([v[name] for name in u_names])
        given = {name: _like(constants[name], v[name]) for name in constants}
        values = np.ravel(
            function(_NoTime(), x, u, _Late({**system.params, **given}, v, {*x_names, *u_names, *y_names}))
        )
        if len(values) != len(names):
            raise ModelError(f"The python-control system returned {len(values)} values for: {', '.join(names)}.")
        return dict(zip(names, values, strict=True))

    def outputs(v: Any) -> dict[str, Any]:
        return evaluate(system.outfcn or (lambda t, x, u, params: x), y_names, v)

    # An output that is named like a state or an input is left out, so it must be that variable.
    twins = {*states, *inputs}.intersection(y_names)
    moved = {name: 1.01 * x + 1e-3 * (i + 1) for i, (name, x) in enumerate({**states, **inputs}.items())}
    with np.errstate(all="ignore"):
        seen = call(outputs, "the plant's outputs", {**constants, **moved}) if twins else {}
    for name in twins:
        if abs(seen[name] - moved[name]) > 1e-9 * abs(moved[name]):
            raise InputError(f'The system\'s output "{name}" differs from its state or input of that name. Rename one.')

    return {
        "dynamics": lambda v: evaluate(system.updfcn, x_names, v),
        "states": states,
        "inputs": inputs,
        "outputs": lambda v: {name: y for name, y in outputs(v).items() if name not in twins},
        "constants": constants,
        "period": float(system.dt) if system.isdtime(strict=True) else None,
    }


def _like(original: Any, value: Any) -> Any:
    """Return a whole number as the system gave it, unless the problem has changed it: it may be a count or an index."""
    return (
        original if isinstance(original, numbers.Integral) and isinstance(value, float) and value == original else value
    )


def _is_number(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "f" and bool(np.isfinite(value).all())
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))


def _plain_names(labels: Sequence[str]) -> list[str]:
    return [re.sub(r"\[(\d+)\]", r"\1", label) for label in labels]
