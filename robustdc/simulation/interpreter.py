"""Run ordinary Python on symbols, without changing anything that other code can see.

A function with a source is run one statement at a time, each a region of `Paths`, and its calls come back here. One
without runs as a private copy that sees its globals through `_View`s; all its branches then lie in one region.
"""

from __future__ import annotations

import ast
import builtins
import copy
import dis
import enum
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from robustdc.model.namespace import Namespace, caller
from robustdc.simulation.branches import Arm, Paths
from robustdc.simulation.handlers import swallowed_errors_refused
from robustdc.simulation.snapshots import Names, Scope, Snapshot
from robustdc.simulation.sources import Definition, codes_in, definition_of, is_foreign, names_in
from robustdc.simulation.substitutes import call_foreign
from robustdc.simulation.symbols import fillable, follower, has_symbols, refusals

#: How a statement ended: "next", "continue", "break" or "return"; and the value returned.
_Exit = tuple[str, Any]
_NEXT: _Exit = "next", None
_CACHED: Any = type(functools.cache(abs))
_CALL, _READ, _REGION, _ITEM = "<call>", "<read>", "<region>", "<item>"  # names that no variable can have


@contextmanager
def ordinary_python(arms: dict[int, Arm]) -> Iterator[None]:
    """Let the user's functions that this thread calls branch on symbols. The sides taken are added to `arms`.

    Symbols that they store in their own objects, as in a log or a warm start, are taken out again at the end.
    """
    memories: dict[int, Snapshot] = {}

    def call(function: Callable[..., Any], *arguments: Any) -> Any:
        if id(function) not in memories and not follower.get():
            memories[id(function)] = Snapshot([function])
        with swallowed_errors_refused():
            return _call_on_symbols(arms, function, *arguments)

    token = caller.set(call)
    try:
        yield
    finally:
        caller.reset(token)
        for memory in reversed(memories.values()):
            memory.write(memory.saved)


def _call_on_symbols(arms: dict[int, Arm], function: Callable[..., Any], *arguments: Any) -> Any:
    if follower.get() or refusals.errors:
        return function(*arguments)
    before = Snapshot([function, *(vars(x) for x in arguments if isinstance(x, Namespace))])
    try:  # code written in NumPy alone needs no help, and is far quicker without
        value = function(*arguments)
        if not refusals.errors:
            return value
    except Exception:  # if the fault is the model's own, it comes again below
        pass
    refusals.errors.clear()
    before.write(before.saved)
    paths = Paths()
    token = follower.set(paths)
    try:
        run = functools.partial(_Interpreter(paths).call, function, *arguments)
        value = paths.undefined_where_raised(paths.region(None, run, [function, *arguments]))
    finally:
        follower.reset(token)
    arms.update(paths.arms)
    return value


class _Interpreter:
    def __init__(self, paths: Paths) -> None:
        self._paths = paths
        self._definitions: dict[tuple[str, CodeType], Definition | None] = {}
        self._codes: dict[ast.AST, CodeType] = {}
        self._negated: dict[ast.expr, ast.expr] = {}
        self._names: dict[ast.AST, set[str]] = {}

    def call(self, function: Any, /, *arguments: Any, **options: Any) -> Any:
        """Return what any callable gives."""
        function, arguments = _seen(function), tuple(map(_seen, arguments))
        options = {name: _seen(x) for name, x in options.items()}
        if isinstance(function, MethodType) and _is_users(function.__func__):
            return self.call(function.__func__, function.__self__, *arguments, **options)
        if isinstance(function, functools.partial):
            return self.call(function.func, *function.args, *arguments, **(function.keywords | options))
        if isinstance(function, _CACHED) and has_symbols([*arguments, *options.values()]):
            # what it remembers on one side of a branch is not valid on another
            return self.call(function.__wrapped__, *arguments, **options)
        if isinstance(function, np.vectorize) and not (options or function.excluded or function.signature):
            each = np.frompyfunc(functools.partial(self.call, function.pyfunc), len(arguments), 1)
            return fillable(each(*(np.asarray(x, dtype=object) for x in arguments)))
        if function is map or function is functools.reduce:
            return function(functools.partial(self.call, arguments[0]), *arguments[1:], **options)
        if _is_users(function):
            run = functools.partial(self._run, function, arguments, options)
            return self._paths.region(function.__code__, run, [function, *arguments, *options.values()])
        if _is_users(method := inspect.getattr_static(type(function), "__call__", None)):
            return self.call(method, function, *arguments, **options)
        if type(function) is type and (made := self._made(function, arguments, options)) is not None:
            return made
        return call_foreign(function, arguments, options, catching=self._paths.catching)

    def _made(self, kind: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        """Return an instance of a class whose `__init__` the user wrote, and None for any other class."""
        if not (kind.__new__ is object.__new__ and _is_users(kind.__init__) and self._definition(kind.__init__)):
            return None
        self.call(kind.__init__, made := object.__new__(kind), *arguments, **options)
        return made

    def _definition(self, function: FunctionType) -> Definition | None:
        code = function.__code__
        if (key := (code.co_filename, code)) not in self._definitions:
            found = definition_of(code, function.__globals__)
            self._definitions[key] = found if found and _can_step(found) else None
        return self._definitions[key]

    def _run(self, function: FunctionType, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        code, definition = function.__code__, self._definition(function)
        if definition is None:
            with self._paths.caught(bool(code.co_exceptiontable)):
                return self._run_whole(function, arguments, options)
        given = inspect.signature(_like(function, function.__globals__, function.__closure__)).bind(
            *arguments, **options
        )
        given.apply_defaults()
        own = {*code.co_varnames, *code.co_cellvars}
        scope = Scope({name: x for name, x in function.__globals__.items() if name not in own})
        scope.update(zip(code.co_freevars, (x.cell_contents for x in function.__closure__ or ()), strict=True))
        scope.update(given.arguments)
        scope.update({_CALL: self.call, _READ: functools.partial(_attribute, self.call), _REGION: self._expression})
        scope["<file>"] = code.co_filename
        if "__class__" in code.co_freevars and arguments:
            scope["super"] = lambda *named: super(*(named or (scope["__class__"], arguments[0])))
        if isinstance(definition, ast.Lambda):
            return self._evaluate(definition.body, scope)
        return self._block(definition.body, scope)[1]

    def _run_whole(self, function: FunctionType, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        code, view = function.__code__, functools.partial(_viewed, self.call)
        operations = {x.opname for part in codes_in(code) for x in dis.get_instructions(part)}
        if _CALL in names_in(code) or "STORE_GLOBAL" in operations:  # it is rewritten already, or needs its own globals
            return function(*arguments, **options)
        known = vars(builtins) | function.__globals__
        namespace = {name: view(known[name]) for name in names_in(code) if name in known and name != "super"}
        namespace["__name__"] = known["__name__"] if "__name__" in function.__globals__ else ""
        namespace["__builtins__"] = vars(builtins) | {"__import__": lambda *x: view(__import__(*x))}
        cells = [
            CellType(x) if isinstance(x := view(c.cell_contents), _View) else c for c in function.__closure__ or ()
        ]
        copied = _like(function, namespace, tuple(cells))
        copied.__defaults__ = tuple(map(view, function.__defaults__ or ()))
        if "__class__" not in code.co_freevars:  # super() needs the object itself
            arguments = tuple(map(view, arguments))
        return _seen(copied(*arguments, **{name: view(x) for name, x in options.items()}))

    def _expression(self, run: FunctionType) -> Any:
        return self._paths.region(run.__code__, run, [run])

    def _region(self, key: Any, node: ast.AST, scope: Scope, run: Callable[[], _Exit]) -> Any:
        if node not in self._names:
            self._names[node] = {name for x in ast.walk(node) for name in _mentioned(x)}
        return self._paths.region(key, run, [Names(scope, self._names[node])])

    def _block(self, statements: Sequence[ast.stmt], scope: Scope) -> _Exit:
        for node in statements:
            ended: _Exit = self._region(node, node, scope, functools.partial(self._statement, node, scope))
            if ended[0] != "next":
                return ended
        return _NEXT

    def _statement(self, node: ast.stmt, scope: Scope) -> _Exit:
        match node:
            case ast.If():
                return self._block(node.body if self._holds(node.test, scope) else node.orelse, scope)
            case ast.For() | ast.While():
                return self._loop(node, scope)
            case ast.Return():
                return "return", node.value and self._evaluate(node.value, scope)
            case ast.Break() | ast.Continue():
                return type(node).__name__.lower(), None
            case ast.With(items=[ast.withitem(optional_vars=None) as item]):
                ended, manager = _NEXT, self._evaluate(item.context_expr, scope)
                with self._paths.caught(not isinstance(manager, np.errstate)), manager:
                    ended = self._block(node.body, scope)
                return ended
        with self._paths.caught(any(isinstance(x, ast.Try | ast.With) for x in ast.walk(node))):
            self._evaluate(node, scope)
        if isinstance(node, ast.FunctionDef) and not node.decorator_list:
            code = scope[node.name].__code__
            self._definitions[code.co_filename, code] = node if _can_step(node) else None
        return _NEXT

    def _loop(self, node: ast.For | ast.While, scope: Scope) -> _Exit:
        def once() -> _Exit:
            ended = self._block(node.body, scope)
            return _NEXT if ended[0] == "continue" else ended

        for _ in self._rounds(node, scope):
            kind, value = self._region((node, "body"), node, scope, once)
            if kind != "next":
                return _NEXT if kind == "break" else (kind, value)
        return self._block(node.orelse, scope)

    def _rounds(self, node: ast.For | ast.While, scope: Scope) -> Iterator[None]:
        if isinstance(node, ast.While):
            while self._holds(node.test, scope):
                yield
        else:
            assignment = ast.copy_location(ast.Assign([node.target], ast.Name(_ITEM, ast.Load())), node)
            for item in self._evaluate(node.iter, scope):
                scope[_ITEM] = item
                yield self._evaluate(assignment, scope)

    def _holds(self, test: ast.expr, scope: Scope) -> bool:
        if test not in self._negated:  # so that the truth is asked for in the user's line, which a refusal then names
            self._negated[test] = ast.copy_location(ast.UnaryOp(ast.Not(), test), test)
        return not self._evaluate(self._negated[test], scope)

    def _evaluate(self, node: ast.expr | ast.stmt, scope: Scope) -> Any:
        if node not in self._codes:
            new = _Rewriter().visit(copy.deepcopy(node))
            tree, mode = (
                (ast.Expression(new), "eval") if isinstance(node, ast.expr) else (ast.Module([new], []), "exec")
            )
            self._codes[node] = compile(ast.fix_missing_locations(tree), scope["<file>"], mode)
        return eval(self._codes[node], scope)


class _Rewriter(ast.NodeTransformer):
    """Sends calls and attributes to the interpreter, and makes a region of each expression that may branch."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.func, ast.Name) and node.func.id in ("locals", "globals", "eval", "exec"):
            return node  # they look at their caller
        return ast.copy_location(ast.Call(ast.Name(_CALL, ast.Load()), [node.func, *node.args], node.keywords), node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.ctx, ast.Load):
            return node
        read = ast.Call(ast.Name(_READ, ast.Load()), [node.value, ast.Constant(node.attr)], [])
        return ast.copy_location(read, node)

    def visit_match_case(self, node: ast.match_case) -> ast.AST:
        pattern, node.pattern = node.pattern, ast.MatchAs()  # its dotted names must stay as they are
        self.generic_visit(node)
        node.pattern = pattern
        return node

    def visit_IfExp(self, node: ast.expr) -> ast.AST:
        self.generic_visit(node)
        if any(isinstance(x, ast.NamedExpr) for x in ast.walk(node)):
            return node
        run = ast.Lambda(ast.arguments([], [], None, [], [], None, []), node)
        return ast.copy_location(ast.Call(ast.Name(_REGION, ast.Load()), [run], []), node)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        return self.visit_IfExp(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        return self.visit_IfExp(node) if len(node.ops) > 1 else self.generic_visit(node)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST:
        return ast.copy_location(self.visit(ast.Assign([node.target], node.value)) if node.value else ast.Pass(), node)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        return node  # it is interpreted when it is called


def _mentioned(node: ast.AST) -> list[str]:
    if isinstance(node, ast.alias):
        return [node.asname or node.name.partition(".")[0]]
    return [name for field in ("id", "name") if isinstance(name := getattr(node, field, None), str)]


def _can_step(definition: Definition) -> bool:
    """Say whether a function means the same when its statements run one at a time."""
    for node in ast.walk(definition):
        name = getattr(node, "attr", None) or getattr(node, "id", "")
        mangled = name.startswith("__") and not name.endswith("__")
        if mangled or isinstance(node, ast.Global | ast.Nonlocal | ast.Yield | ast.YieldFrom | ast.ClassDef):
            return False
        stepped = isinstance(node, ast.With) and len(node.items) == 1 and not node.items[0].optional_vars
        whole = isinstance(node, ast.Try | ast.TryStar | ast.Match | ast.With) and not stepped
        if whole and any(isinstance(x, ast.Return | ast.Break | ast.Continue) for x in ast.walk(node)):
            return False
    return True


def _is_users(function: Any) -> bool:
    return isinstance(function, FunctionType) and not is_foreign(function.__globals__.get("__name__"))


def _attribute(call: Callable[..., Any], owner: Any, name: str) -> Any:
    """Return an attribute, with the user's own properties run through `call`."""
    found = getattr(type(owner), name, None)
    return call(found.fget, owner) if isinstance(found, property) and _is_users(found.fget) else getattr(owner, name)


def _like(function: FunctionType, namespace: dict[str, Any], closure: tuple[CellType, ...] | None) -> FunctionType:
    """Return a function with the same code and defaults, and without the signature that a decorator gave it."""
    copied = FunctionType(function.__code__, namespace, function.__name__, function.__defaults__, closure)
    copied.__kwdefaults__ = function.__kwdefaults__
    return copied


class _View:
    """A module, function or object whose calls, and those of its attributes, go to the interpreter."""

    def __init__(self, call: Callable[..., Any], target: Any) -> None:
        vars(self).update({_CALL: call, _ITEM: target})

    def __getattr__(self, name: str) -> Any:
        if name == "dtype" and isinstance(_seen(self), type):  # how NumPy reads a view of `float`
            return np.dtype(_seen(self))
        return _viewed(vars(self)[_CALL], _attribute(vars(self)[_CALL], _seen(self), name))

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(_seen(self), name, _seen(value))

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return _viewed(vars(self)[_CALL], vars(self)[_CALL](self, *arguments, **options))

    def __eq__(self, other: object) -> bool:
        return bool(_seen(self) == _seen(other))

    def __hash__(self) -> int:
        return hash(_seen(self))


def _viewed(call: Callable[..., Any], value: Any) -> Any:
    if isinstance(value, type):
        own = type(value) is type and not is_foreign(value.__module__) and not issubclass(value, BaseException)
        wanted = own or value in (float, np.float64, map)
    elif is_foreign(type(value).__module__):
        wanted = callable(value) or isinstance(value, ModuleType | SimpleNamespace)
    else:
        wanted = not isinstance(value, Namespace | enum.Enum | tuple | list | dict)
    return _View(call, value) if wanted and not isinstance(value, _View) else value


def _seen(value: Any) -> Any:
    """Return what a view stands for, and anything else as it is."""
    if type(value) is tuple and any(isinstance(x, _View) for x in value):  # the types that isinstance is given
        return tuple(map(_seen, value))
    return vars(value)[_ITEM] if isinstance(value, _View) else value
