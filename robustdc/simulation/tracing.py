"""Turn the closed loop's equations into fast functions, or plain ones where a trace cannot be trusted."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from robustdc._values import Array
from robustdc.errors import ModelError
from robustdc.model.equations import Equations, Layout
from robustdc.simulation.agreement import Point, Twins, point_on
from robustdc.simulation.algebraic import symbolic_values
from robustdc.simulation.branches import Arm
from robustdc.simulation.functions import Function, Plain, Traced
from robustdc.simulation.interpreter import ordinary_python
from robustdc.simulation.sources import is_installed
from robustdc.simulation.symbols import ONLY_NUMBERS, UntraceableError, column, refusals

#: Maps all variables, and what the continuous controllers returned, to a list of numbers.
Part = Callable[[dict[str, Any], Mapping[str, Any]], Sequence[Any]]
Sweep = Callable[[Array, Array, Array], tuple[dict[str, Any], dict[str, Any]]]


class Tracer:
    """Makes functions of (z, d, p) from parts of the equations, checked at the given points and on each branch."""

    def __init__(self, equations: Equations, points: Sequence[Point]) -> None:
        self._equations, self._points = equations, points
        self.arguments = [ca.SX.sym(name, len(x)) for name, x in zip("zdp", points[0], strict=True)]
        #: Why a part was left untraced, the first time that happened.
        self.obstacle = ""
        #: Each trace that runs are made with, with its function.
        self.twins: list[Twins] = []
        self._arms: dict[int, Arm] = {}
        self._on_arms: dict[int, Point | None] = {}
        self._swept: dict[bool, tuple[dict[str, Any], dict[str, Any]]] = {}
        self._sweeps: dict[bool, Sweep] = {}

    def function(self, part: Part, size: int, *, at_rest: bool = False, trace: bool = True) -> Function:
        """Return `part` traced if that works and agrees with the plain function, and otherwise the plain function."""
        if trace and (traced := self._traced(part, size, at_rest)):
            return traced
        if at_rest not in self._sweeps:
            self._sweeps[at_rest] = self._sweep(at_rest)
        sweep = self._sweeps[at_rest]
        return Plain(lambda z, d, p: part(*sweep(z, d, p)), size)

    def _sweep(self, at_rest: bool) -> Sweep:
        """Return `Equations.values`. Where the outputs and continuous controllers trace, only a part runs in Python."""
        equations, signals, states = self._equations, self._equations.signals, self._equations.states

        def everything(values: dict[str, Any], returned: Mapping[str, Any]) -> list[Any]:
            return [*signals.pack(values), *states.pack(returned)]

        count = len(signals.labels)
        if not (traced := self._traced(everything, count + len(states.labels), at_rest)):
            return partial(equations.values, at_rest=at_rest)
        read_signals, read_states = _reader(signals), _reader(states)

        def sweep(z: Array, d: Array, p: Array) -> tuple[dict[str, Any], dict[str, Any]]:
            flat = traced(z, d, p)
            return equations.constants | read_signals(flat[:count]), read_states(flat[count:])

        return sweep

    def _traced(self, part: Part, size: int, at_rest: bool) -> Traced | None:
        plain = Plain(lambda z, d, p: part(*self._equations.values(z, d, p, at_rest=at_rest)), size)
        refusals.errors.clear()
        try:
            with ordinary_python(self._arms), np.errstate(all="ignore"):
                traced = Traced(self.arguments, column(part(*map(_copied, self._symbolic_values(at_rest)))))
            if refusals.errors:
                raise refusals.errors[0]
            # Values vanish at the first guesses of a model in deviations, so their least size near by counts too.
            values = [plain(*self._points[0]), *(traced(*point) for point in self._points[1:])]
            sizes = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
            usual = np.maximum(sizes[0], sizes[1:].min(axis=0))
            twins = Twins(traced, plain, usual)
            if all(map(twins.agree, [*self._points, *self._points_on_branches()])):
                self.twins += [] if at_rest else [twins]
                return traced
            obstacle = "its trace gave other values than the function itself"
        except Exception as error:  # whatever stops the trace, the plain function decides whether the model is wrong
            obstacle = _describe(refusals.errors[0] if refusals.errors else error.__cause__ or error)
        if not np.array_equal(plain(*self._points[0]), plain(*self._points[0]), equal_nan=True):
            raise ModelError(
                "The model gives different values for the same arguments. Remove random numbers and hidden memory "
                "from it: declare them as disturbances and states."
            )
        self.obstacle = self.obstacle or obstacle
        return None

    def _symbolic_values(self, at_rest: bool) -> tuple[dict[str, Any], dict[str, Any]]:
        if at_rest in self._swept:
            return self._swept[at_rest]
        values = symbolic_values(self._equations, self.arguments, at_rest)
        if not refusals.errors:
            self._swept[at_rest] = values
        return values

    def _points_on_branches(self) -> list[Point]:
        for key in [key for key in self._arms if key not in self._on_arms]:
            self._on_arms[key] = point_on(self._arms[key], self.arguments, self._points)
        return [point for point in self._on_arms.values() if point]

    def conditions(self) -> Traced | None:
        """Return, for each side of a branch that a point was found on, whether it is taken."""
        sides = [self._arms[key] for key, point in self._on_arms.items() if point]
        return Traced(self.arguments, ca.densify(ca.vertcat(*sides))) if sides else None


def _reader(layout: Layout) -> Callable[[Array], dict[str, Any]]:
    """Return `layout.unpack`, or a quicker equal where there are only scalars."""
    return layout.unpack if any(layout.shapes.values()) else lambda flat: dict(zip(layout.shapes, flat, strict=True))


def _copied(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return values that a part may change in place, although all parts start from one sweep."""
    return {name: x.copy() if isinstance(x, np.ndarray) else x for name, x in values.items()}


def _describe(error: BaseException) -> str:
    """Name the construct that stopped a trace, and the user's line where it stands."""
    construct = str(error) if isinstance(error, UntraceableError) else ONLY_NUMBERS
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if "scipy" in Path(frame.filename).parts:  # what it does inside means nothing to the user
            construct = ONLY_NUMBERS
        if frame.line and not is_installed(frame.filename):
            return f"`{frame.line}` ({Path(frame.filename).name}, line {frame.lineno}) uses {construct}"
        if frame.filename.startswith("<") and not frame.filename.startswith("<frozen"):
            return f"line {frame.lineno} of `{frame.name}`, which has no source file, uses {construct}"
    return f"it uses {construct}"
