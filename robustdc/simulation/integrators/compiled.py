"""Traced models, compiled to machine code with the integrator in `rodas5p.c` where there is a C compiler."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Sequence
from importlib import resources
from itertools import accumulate, chain

import casadi as ca
import numpy as np

from robustdc._values import Array
from robustdc.simulation.functions import Function, Traced
from robustdc.simulation.integrators import patterns
from robustdc.simulation.integrators.base import MAX_STEPS, Adjoint, Frame, Integrator, Tape, Tops
from robustdc.simulation.integrators.compiler import Source, load

# A larger model outgrows the stack, or takes the compiler many minutes.
_STATES, _OPERATIONS = range(1, 2001), range(200_001)
#: Beyond this many operations in one function, the compiler's optimisation takes longer than it saves.
_OPTIMISED = 40_000
#: Up to this much work in a step, further steps and a finer tape cost little, and the compiler's own time counts.
CHEAP_STEP = 60_000
#: Up to this many states, unrolled loops gain more than the compiler's optimisation does, and are quicker to build.
_UNROLLED = 8
_IN_LOCALS = {"avoid_stack": False}  # intermediate values, and not in the work vector
_POINTER, _COUNT, _NUMBER = ctypes.c_void_p, ctypes.c_longlong, ctypes.c_double


def worth_compiling(flow: Traced) -> bool:
    """Say whether a model is of a size that gains from `CompiledIntegrator`."""
    return flow.function.numel_in(0) in _STATES and flow.function.n_instructions() in _OPERATIONS


def step_work(states: int, operations: int) -> float:
    """Return about how many operations one step takes: eight stages, each with a solve, and one factorisation."""
    return 8 * (operations + states**2) + states**3 / 3


class CompiledIntegrator(Integrator):
    """A Rosenbrock method that restarts only where a disturbance has a corner or a sampled block runs.

    A step in which one of the `landmarks` changes sign is checked there, since a brief event gives no other warning.
    Steps end beside each whole number of the timers' `phases`, so that none spans a period.
    Its adjoint freezes the Jacobian over each part of a step, and so is of second order and not exact. Raises
    `CompilerError` if it cannot be built.
    """

    def __init__(
        self, flow: Traced, jumps: Sequence[Function], signals: Traced, landmarks: Traced | None, phases: Traced | None
    ) -> None:
        self.fused = np.array([isinstance(jump, Traced) for jump in jumps], dtype=bool)
        self._channels, self._signals = flow.function.numel_in(1), signals.function.numel_out(0)
        self._library = library = load(sources_of(flow, jumps, signals, landmarks, phases))
        library.advance.argtypes = [*[_POINTER] * 5, _COUNT, _POINTER, *[_COUNT] * 3, *[_NUMBER] * 3]
        library.pull_back.argtypes = [*[_POINTER] * 6, _COUNT, _COUNT, _NUMBER]
        library.read_signals.argtypes = [*[_POINTER] * 4, _COUNT]
        library.advance.restype, library.pull_back.restype, library.read_signals.restype = _COUNT, _COUNT, None

    def advance(self, z: Array, segments: Array, frame: Frame) -> tuple[Array, Array]:
        return self._run(z, segments, frame, None)[:2]

    def watch(self, z: Array, segments: Array, frame: Frame, rows: Array) -> tuple[Array, Array, Tops]:
        tops = np.full((2 * len(rows), 4 + len(z)), -np.inf)
        tops[: len(rows), 0] = tops[len(rows) :, 0] = rows
        tops[: len(rows), 1], tops[len(rows) :, 1] = -1.0, 1.0
        return *self._run(z, segments, frame, None, tops)[:2], Tops(tops[:, 3], tops[:, 4:], tops[:, 2])

    def record(self, z: Array, segments: Array, frame: Frame) -> tuple[Array, Array, Tape]:
        segments = np.ascontiguousarray(segments, dtype=float)
        tape = np.empty((40 * len(segments) + 100_000, 2 + self._channels + len(z)))
        starts, ends, needed = self._run(z, segments, frame, tape)
        if needed > len(tape) and np.isfinite(ends[-1]).all():
            self._run(z, segments, frame, tape := np.empty((needed, tape.shape[1])))
        return starts, ends, functools.partial(self._pull_back, tape[:needed].copy(), segments, frame)

    def read(self, z: Array, d: Array, p: Array) -> Array:
        """Return the signals for each row of `z` and `d`."""
        arrays = [np.ascontiguousarray(x, dtype=float) for x in (z, d, p, np.empty((len(z), self._signals)))]
        self._library.read_signals(*map(_address, arrays), len(z))
        return arrays[-1]

    def _run(
        self, z: Array, segments: Array, frame: Frame, tape: Array | None, tops: Array | None = None
    ) -> tuple[Array, Array, int]:
        z, segments = np.ascontiguousarray(z, dtype=float), np.ascontiguousarray(segments, dtype=float)
        path = np.full((2, len(segments), len(z)), np.nan)
        pointers = map(_address, (z, segments, frame.packed, path))
        room = [x for table in (tape, tops) for x in ((None, 0) if table is None else (_address(table), len(table)))]
        steps = frame.tolerance, _fastest(frame), frame.longest
        most = frame.most_steps(segments[:, 0].max()) if frame.ringing else MAX_STEPS
        needed = self._library.advance(*pointers, *room, len(segments), most, *steps)
        if needed < 0:
            raise MemoryError
        return path[0], path[1], needed

    def _pull_back(self, tape: Array, segments: Array, frame: Frame, weight: Array) -> Adjoint:
        found = (
            np.array(weight, dtype=float, order="C"),
            np.zeros((len(segments), self._channels)),
            0.0 * frame.parameters,
        )
        pointers = map(_address, (tape, segments, frame.packed, *found))
        if self._library.pull_back(*pointers, len(tape), weight.size // len(frame.steady), _fastest(frame)) < 0:
            raise MemoryError
        return Adjoint(*found)


def _address(array: Array) -> int:
    """Return where an array's numbers lie. `array.ctypes` takes several times as long."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return int(array.ctypes.data)


def _fastest(frame: Frame) -> float:
    return frame.fastest or 1e-30  # zero if only sampled blocks hold the loop


def sources_of(
    traced: Traced,
    jumps: Sequence[Function],
    signals: Traced,
    landmarks: Traced | None = None,
    phases: Traced | None = None,
) -> tuple[Source, ...]:
    """Return the C code of the model and of its integrator."""
    flow = traced.function
    n, m, count = (flow.numel_in(i) for i in range(3))
    cheap = step_work(n, flow.n_instructions()) <= CHEAP_STEP
    order, sparse, neighbours = patterns.ordering(flow.jac_sparsity(0, 0))
    x, d, p = ca.SX.sym("x", n), ca.SX.sym("d", m), ca.SX.sym("p", count)
    row, adjoint = ca.SX.sym("row", 1 + 2 * m + len(jumps)), ca.SX.sym("adjoint", n)
    z = after = x[np.argsort(order).tolist()]
    for index, jump in enumerate(jumps):
        if isinstance(jump, Traced):
            # What a block leaves alone stays the same expression, so that the blocks share their common terms.
            pairs = zip(jump.function(after, row[1 : 1 + m, 0], p).elements(), after.elements(), strict=True)
            due = row[1 + 2 * m + index]
            after = ca.vertcat(*(old if ca.is_equal(new, old) else ca.if_else(due, new, old) for new, old in pairs))
    rates, after = flow(z, d, p)[order], after[order]
    slopes, generator = patterns.jacobian(rates, ca.vertcat(x, d)), ca.CodeGenerator("model", _IN_LOCALS)
    jump_slopes = ca.gradient(ca.dot(adjoint, after), ca.vertcat(x, row[1 : 1 + m, 0], p))
    marks, timers = (ca.densify(f.function(z, d, p)) if f else ca.SX(0, 1) for f in (landmarks, phases))
    functions = []
    for name, arguments, value in (
        ("flow", [x, d, p], ca.densify(rates)),
        ("landmarks", [x, d, p], marks),
        ("phases", [x, d, p], timers),
        ("slopes", [x, d, p], slopes.partials),
        ("jump", [x, row, p], ca.densify(after)),
        ("pulled", [x, ca.vertcat(d, adjoint), p], ca.densify(ca.gradient(ca.dot(adjoint, rates), p))),
        ("pulled_jump", [x, ca.vertcat(row, adjoint), p], ca.densify(jump_slopes)),
        ("signals", [x, d, p], ca.densify(signals.function(x, d, p))),
    ):
        functions.append(ca.Function(name, arguments, [value], {"cse": True}))
        generator.add(functions[-1])
    sizes = {"N": n, "M": m, "P": count, "SIGNALS": signals.function.numel_out(0), "WIDTH": row.numel()}
    sizes |= {"CHEAP": int(cheap), "TAPED_PARTS": 12 if traced.nonsmooth else 3}
    sizes |= {"MARKS": marks.numel(), "PHASES": timers.numel()}
    sizes |= {"ENTRIES": len(slopes.entries), "PARTIALS": slopes.partials.nnz(), "LINKS": len(slopes.links)}
    sizes |= {"PLACES": max([slopes.partials.nnz(), *(1 + place for place, _, _ in slopes.links)])}
    sizes |= {"SPARSE": int(sparse), "LOOSE": len(neighbours) // 2, "UNROLL": int(n <= _UNROLLED)}
    sizes |= {"POINTERS": max(max(x.sz_arg(), x.sz_res()) for x in functions)}
    sizes |= {"INDICES": max(x.sz_iw() for x in functions), "WORK": max(x.sz_w() for x in functions)}
    tables = {name: [entry[k] for entry in slopes.entries] for k, name in enumerate(("ROW", "COLUMN", "PLACE"))}
    tables |= {"LINK": [*chain(*slopes.links)], "ORDER": order}
    tables |= {"NEIGHBOURS": [*chain(*neighbours)], "FIRST": [*accumulate(map(len, neighbours), initial=0)]}
    header = [f"#define {name} {size}" for name, size in sizes.items()]
    header += [_table(name, indices) for name, indices in tables.items()]
    optimised = max(x.n_instructions() for x in functions) <= _OPTIMISED
    return (
        Source("model.c", f'#include "inline.h"\n{generator.dump()}', int(optimised)),
        _shipped("inline.h"),
        Source("model.h", "\n".join([*header, ""])),
        _shipped("sparse.h" if sparse else "dense.h"),
        _shipped("rodas5p.c", 1 if n <= _UNROLLED else 2 if cheap else 3),
    )


def _table(name: str, indices: list[int]) -> str:
    kind = "short" if max(indices, default=0) < 2**15 else "int"
    return f"static const {kind} {name}[] = {{{', '.join(map(str, [*indices, 0]))}}};"


@functools.cache
def _shipped(name: str, optimisation: int | None = None) -> Source:
    return Source(name, resources.files(__package__).joinpath(name).read_text("utf-8"), optimisation)
