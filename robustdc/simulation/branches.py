"""Follow code down both sides of each branch on a variable, and join the sides with `if_else`.

The code is cut into nested regions: calls, loops and statements. A region is run once for each path through the
branches that it meets, and its results are joined. So forty `if`s in a row cost eighty runs of one statement each.
Where the sides cannot be joined, as when only one of them returns, the region around it takes the branch over.
"""

from __future__ import annotations

import dis
import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from robustdc.errors import RobustDCError
from robustdc.simulation.functions import is_domain_error
from robustdc.simulation.snapshots import NUMBER, Join, Snapshot, UnjoinableError
from robustdc.simulation.sources import is_foreign
from robustdc.simulation.symbols import NEEDS_A_NUMBER, Symbol, fillable, operation, refusals, refuse

#: One side of a branch: the CasADi scalar that is true where the function takes it.
Arm = Any

_MAX_PATHS, _MAX_DEPTH = 256, 128  # through one region; conditions along one path
_MAX_WAYS = 4  # of the paths that lead to one side of one condition, so many are checked
_MAX_DECISIONS = 200_000  # ends a loop that keeps testing one condition
_UNREPEATABLE = "other branches each time that it runs"
#: The operations whose slope can be infinite or NaN, with the argument at fault and a value at which all is well.
#: A zero from `if_else` times such a slope is NaN, so off its path the operation is given that value.
_HARMLESS = {
    **dict.fromkeys(("sqrt", "cbrt", "log", "log2", "log10", "log1p", "reciprocal", "hypot", "arctan2"), (0, 0.5)),
    **dict.fromkeys(("exp", "exp2", "expm1", "sinh", "cosh", "arcsin", "arccos", "arctanh"), (0, 0.5)),
    **dict.fromkeys(("power", "float_power"), (0, 1.0)),
    **dict.fromkeys(("divide", "fmod", "remainder", "floor_divide"), (1, 1.0)),
    "arccosh": (0, 2.0),
}


class _Step(NamedTuple):
    condition: Symbol
    holds: bool
    #: That this step and all before it are taken.
    reached: Symbol


class _Outcome(NamedTuple):
    value: Any
    contents: list[Any]


@dataclass
class _Region:
    run: Callable[[], Any]
    before: Snapshot
    outermost: bool
    paths: int = 0
    #: The sides to take first in this run, and the steps that it has taken.
    script: Sequence[_Step] = ()
    taken: list[_Step] = field(default_factory=list)


class Paths:
    """The `Follower` of one call of a user's function."""

    def __init__(self) -> None:
        #: The sides that it has taken.
        self.arms: dict[int, Arm] = {}
        self._regions: list[_Region] = []
        self._path: list[_Step] = []
        self._decisions = 0
        self._ways: dict[Hashable, set[Hashable]] = defaultdict(set)
        #: Equal operations give one symbol, by which a condition is known when it comes again.
        self._made: dict[Hashable, tuple[Symbol, Sequence[Any]]] = {}
        self._integers: dict[Hashable, tuple[Symbol, Any, Any]] = {}
        self._unjoinable: set[Hashable] = set()
        self._raising: list[Symbol] = []
        #: Whether the code that is running may catch an exception.
        self.catching = False

    def decide(self, condition: Symbol) -> bool:
        """Return the side of a condition that is being followed."""
        if condition.sx.is_constant():
            return bool(float(condition.sx))
        self._decisions += 1
        if len(self._path) >= _MAX_DEPTH or self._decisions > _MAX_DECISIONS:
            refuse("a loop that runs until a variable meets a condition")
        for step in self._path:
            if _key(step.condition) == _key(condition):
                return step.holds
        if not self._regions:
            refuse("a branch on a variable, with effects that cannot be undone")
        region = self._regions[-1]
        if region.paths > _MAX_PATHS:
            refuse(f"branches that cannot be followed one at a time, with more than {_MAX_PATHS} paths")
        planned = region.script[len(region.taken) :]
        if planned and _key(planned[0].condition) != _key(condition):
            refuse(_UNREPEATABLE)
        holds = planned[0].holds if planned else True
        side = condition if holds else self._once("logical_not", [condition])
        reached = self._once("logical_and", [self._path[-1].reached, side]) if self._path else side
        region.taken.append(_Step(condition, holds, reached))
        self._path.append(region.taken[-1])
        self._ways[_key(side)].add(_key(reached))
        if len(self._ways[_key(side)]) <= _MAX_WAYS:
            self.arms[reached.sx.element_hash()] = reached.sx
        return holds

    def index(self, symbol: Symbol) -> int:
        """Return the integer that a branch chose."""
        if _key(symbol) not in self._integers:
            refuse(NEEDS_A_NUMBER)
        condition, first, second = self._integers[_key(symbol)]
        return operator.index(first if condition else second)

    def operate(self, name: str, arguments: Sequence[Any]) -> Symbol:
        """Return the result of an operation, whose slope is finite wherever this path is not taken."""
        if self._path and name in _HARMLESS and (name, *map(_key, arguments)) not in self._made:
            place, harmless = _HARMLESS[name]
            polynomial = name == "power" and isinstance(arguments[1], int) and arguments[1] >= 0
            place = 1 if name == "power" and not isinstance(arguments[0], Symbol) else place
            if isinstance(arguments[place], Symbol) and not polynomial:
                guarded = self._once("where", [self._path[-1].reached, arguments[place], harmless])
                arguments = [*arguments[:place], guarded, *arguments[place + 1 :]]
        return self._once(name, arguments)

    def region(self, key: Hashable, run: Callable[[], Any], roots: Iterable[Any]) -> Any:
        """Return `run()` over all its paths. It changes only what `roots` lead to, and `key` names its code."""
        if key in self._unjoinable or not (before := Snapshot(roots)).complete:
            return run()
        region = _Region(run, before, outermost=key is None)
        try:
            outcome = self._explore(region, ())
        except UnjoinableError:
            if region.outermost:
                refuse("a branch whose sides return different kinds of value")
            self._unjoinable.add(key)
            before.write(before.saved)
            return run()
        if isinstance(outcome, Exception):
            raise outcome
        if region.paths > 1:
            before.write(outcome.contents)
        return outcome.value

    @contextmanager
    def caught(self, catching: bool) -> Iterator[None]:
        """Note that the code inside may catch exceptions, so that a side which raises is followed to the handler."""
        before, self.catching = self.catching, self.catching or catching
        try:
            yield
        finally:
            self.catching = before

    def undefined_where_raised(self, value: Any) -> Any:
        """Return a function's result, with every number NaN wherever the function raises."""
        if not self._raising:
            return value
        if isinstance(value, dict):
            return {name: self.undefined_where_raised(x) for name, x in value.items()}
        raised = functools.reduce(operator.or_, self._raising)
        # A product, so that the slopes are NaN too; and a root, so that a proof must keep clear of those sides.
        factor: Any = Symbol(ca.sqrt(2 * ca.logic_not(raised.sx) - 1))
        entries: Any = value if isinstance(value, NUMBER) else fillable(np.array(value, dtype=object))
        return entries * factor + (factor - 1)

    def _explore(self, region: _Region, script: Sequence[_Step]) -> _Outcome | Exception:
        """Return the joined outcome of all paths that start with `script`, or an error if every one raises."""
        outcome, taken = self._attempt(region, script), region.taken
        for depth in reversed(range(len(script), len(taken))):
            region.before.write(region.before.saved)
            other = self._explore(region, [*taken[:depth], taken[depth]._replace(holds=False)])
            if isinstance(outcome, Exception) or isinstance(other, Exception):
                outcome = other if isinstance(outcome, Exception) else outcome
                continue
            condition = taken[depth].condition
            join = Join(
                condition, functools.partial(self._select, condition), None if region.outermost else region.before
            )
            contents = [] if region.outermost else region.before.joined(join, outcome.contents, other.contents)
            outcome = _Outcome(join.values(outcome.value, other.value), contents or region.before.saved)
        return outcome

    def _attempt(self, region: _Region, script: Sequence[_Step]) -> _Outcome | Exception:
        region.script, region.taken, region.paths, depth = script, [], region.paths + 1, len(self._path)
        self._regions.append(region)
        try:
            value = region.run()
            if len(region.taken) < len(script):  # it has remembered the answer of the other side
                refuse(_UNREPEATABLE)
            if region.outermost and region.taken:  # it may be, or hold, an array that the next path fills anew
                value = _copied(value)
            return _Outcome(value, region.before.read() if region.taken else [])
        except Exception as error:
            if refusals.errors or not region.taken:
                raise
            if self.catching:
                raise UnjoinableError from None
            if not _is_meant(error):
                raise
            self._raising.append(region.taken[-1].reached)
            return error
        finally:
            self._regions.pop()
            del self._path[depth:]

    def _select(self, condition: Symbol, a: Any, b: Any) -> Any:
        if _key(a) == _key(b):
            return a
        b = 0 if _key(b) == _key(condition) else b  # what `and` gives for a condition that fails
        chosen = self._once("where", [condition, a, b])
        if all(isinstance(x, int | np.integer) or _key(x) in self._integers for x in (a, b)):
            self._integers.setdefault(_key(chosen), (condition, a, b))
        return chosen

    def _once(self, name: str, arguments: Sequence[Any]) -> Symbol:
        if (key := (name, *map(_key, arguments))) not in self._made:
            self._made[key] = operation(name, arguments), arguments  # alive, their addresses stay theirs
        return self._made[key][0]


def _key(value: Any) -> Hashable:
    return int(value.sx.element_hash()) if isinstance(value, Symbol) else float(value).hex()


def _copied(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _copied(x) for name, x in value.items()}
    return value.copy() if isinstance(value, np.ndarray | list) else value


def _is_meant(error: Exception) -> bool:
    """Say whether an error would be raised on numbers too, and not only because symbols are in their place."""
    if is_domain_error(error) or isinstance(error, UnboundLocalError):
        return True
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    if not last or isinstance(error, RobustDCError) or is_foreign(last.tb_frame.f_globals.get("__name__")):
        return False
    return dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
