"""Traced models, compiled to machine code with the integrator in `rodas5p.c` where there is a C compiler.

The compiler is the one that `CC` names, or else `cc`. It works in a temporary directory, once a process for each model.
"""

from __future__ import annotations

import ctypes
import functools
import os
import shlex
import subprocess
import tempfile
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from robustdc._values import Array
from robustdc.simulation.functions import Function, Traced
from robustdc.simulation.integrators.base import MAX_STEPS, Adjoint, Frame, Integrator, Tape, Tops

# A larger model outgrows the dense factors, kept on the stack, or takes the compiler minutes.
_STATES, _OPERATIONS = range(1, 201), range(20_001)
#: Up to this much work in a step, further steps and a finer tape cost little, and the compiler's own time counts.
_CHEAP_STEP = 60_000
_COMPILER_SECONDS = 600
_IN_LOCALS = {"avoid_stack": False}  # intermediate values, and not in the work vector
_POINTER, _COUNT, _NUMBER = ctypes.c_void_p, ctypes.c_longlong, ctypes.c_double


class CompilerError(RuntimeError):
    """The model could not be compiled. It then runs uncompiled."""


def worth_compiling(flow: Traced) -> bool:
    """Say whether a model is of a size that gains from `CompiledIntegrator`."""
    return flow.function.numel_in(0) in _STATES and flow.function.n_instructions() in _OPERATIONS


def step_work(states: int, operations: int) -> float:
    """Return about how many operations one step takes: eight stages, each with a solve, and one factorisation."""
    return 8 * (operations + states**2) + states**3 / 3


class CompiledIntegrator(Integrator):
    """A Rosenbrock method that restarts only where a disturbance has a corner or a sampled block runs.

    Its adjoint freezes the Jacobian over each part of a step, and so is of second order and not exact. Raises
    `CompilerError` if it cannot be built.
    """

    def __init__(self, flow: Traced, jumps: Sequence[Function], signals: Traced) -> None:
        self.fused = np.array([isinstance(jump, Traced) for jump in jumps], dtype=bool)
        self._channels, self._signals = flow.function.numel_in(1), signals.function.numel_out(0)
        cheap = step_work(flow.function.numel_in(0), flow.function.n_instructions()) <= _CHEAP_STEP
        self._library = _build(os.environ.get("CC") or "cc", *_sources(flow, jumps, signals, cheap), cheap)

    def advance(self, z: Array, segments: Array, frame: Frame) -> tuple[Array, Array]:
        return self._run(z, segments, frame, None)[:2]

    def watch(self, z: Array, segments: Array, frame: Frame, rows: Array) -> tuple[Array, Array, Tops]:
        tops = np.full((2 * len(rows), 4 + len(z)), -np.inf)
        tops[:, 0], tops[:, 1] = np.tile(rows, 2), np.repeat([-1.0, 1.0], len(rows))
        return *self._run(z, segments, frame, None, tops)[:2], Tops(tops[:, 3], tops[:, 4:], tops[:, 2])

    def record(self, z: Array, segments: Array, frame: Frame) -> tuple[Array, Array, Tape]:
        segments = np.ascontiguousarray(segments, dtype=float)
        tape = np.empty((40 * len(segments) + 20_000, 2 + self._channels + len(z)))
        starts, ends, needed = self._run(z, segments, frame, tape)
        if needed > len(tape) and np.isfinite(ends[-1]).all():
            self._run(z, segments, frame, tape := np.empty((needed, tape.shape[1])))
        return starts, ends, functools.partial(self._pull_back, tape[:needed].copy(), segments, frame)

    def read(self, z: Array, d: Array, p: Array) -> Array:
        """Return the signals for each row of `z` and `d`."""
        arrays = [np.ascontiguousarray(x, dtype=float) for x in (z, d, p, np.empty((len(z), self._signals)))]
        self._library.read_signals(*(x.ctypes.data for x in arrays), len(z))
        return arrays[-1]

    def _run(
        self, z: Array, segments: Array, frame: Frame, tape: Array | None, tops: Array | None = None
    ) -> tuple[Array, Array, int]:
        z, segments = np.ascontiguousarray(z, dtype=float), np.ascontiguousarray(segments, dtype=float)
        path = np.full((2, len(segments), len(z)), np.nan)
        pointers = z.ctypes.data, segments.ctypes.data, frame.packed.ctypes.data, path.ctypes.data
        room = [x for table in (tape, tops) for x in ((None, 0) if table is None else (table.ctypes.data, len(table)))]
        needed = self._library.advance(*pointers, *room, len(segments), MAX_STEPS, frame.tolerance, _fastest(frame))
        return path[0], path[1], needed

    def _pull_back(self, tape: Array, segments: Array, frame: Frame, weight: Array) -> Adjoint:
        found = np.array(weight, dtype=float), np.zeros((len(segments), self._channels)), 0.0 * frame.parameters
        pointers = (x.ctypes.data for x in (tape, segments, frame.packed, *found))
        self._library.pull_back(*pointers, len(tape), _fastest(frame))
        return Adjoint(*found)


def _fastest(frame: Frame) -> float:
    return frame.fastest or 1e-30  # zero if only sampled blocks hold the loop


def _sources(traced: Traced, jumps: Sequence[Function], signals: Traced, cheap: bool) -> tuple[str, str]:
    """Return the model's C code, and the header that describes it."""
    flow = traced.function
    n, m, count = (flow.numel_in(i) for i in range(3))
    # Eliminating the loosely coupled states first keeps the factors sparse.
    pattern = np.array(ca.DM(flow.jac_sparsity(0, 0), 1))
    order = np.argsort(pattern.sum(axis=0) * pattern.sum(axis=1), kind="stable").tolist()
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
    slopes, generator = ca.jacobian(rates, ca.vertcat(x, d)), ca.CodeGenerator("model", _IN_LOCALS)
    jump_slopes = ca.gradient(ca.dot(adjoint, after), ca.vertcat(x, row[1 : 1 + m, 0], p))
    functions = []
    for name, arguments, value in (
        ("flow", [x, d, p], ca.densify(rates)),
        ("slopes", [x, d, p], slopes),
        ("jump", [x, row, p], ca.densify(after)),
        ("pulled", [x, ca.vertcat(d, adjoint), p], ca.densify(ca.gradient(ca.dot(adjoint, rates), p))),
        ("pulled_jump", [x, ca.vertcat(row, adjoint), p], ca.densify(jump_slopes)),
        ("signals", [x, d, p], ca.densify(signals.function(x, d, p))),
    ):
        functions.append(ca.Function(name, arguments, [value], {"cse": True}))
        generator.add(functions[-1])
    sizes = {"N": n, "M": m, "P": count, "SIGNALS": signals.function.numel_out(0), "WIDTH": row.numel()}
    sizes |= {"ENTRIES": slopes.nnz(), "CHEAP": int(cheap), "TAPED_PARTS": 12 if traced.nonsmooth else 3}
    sizes["WORK"] = max(max(x.sz_arg(), x.sz_res(), x.sz_iw(), x.sz_w()) for x in functions)
    header = [f"#define {name} {size}" for name, size in sizes.items()] + [
        f"static const int {name}[] = {{{', '.join(map(str, [*indices, 0]))}}};"
        for name, indices in zip(("ROW", "COLUMN", "ORDER"), (*slopes.sparsity().get_triplet(), order), strict=True)
    ]
    return generator.dump(), "\n".join([*header, ""])


@functools.lru_cache(maxsize=16)
def _build(compiler: str, model: str, header: str, cheap: bool) -> Any:
    integrator = resources.files(__package__).joinpath("rodas5p.c").read_text("utf-8")
    try:
        with tempfile.TemporaryDirectory(prefix="robustdc-", ignore_cleanup_errors=True) as name:
            folder = Path(name)
            for file, text in (("model.c", model), ("model.h", header), ("rodas5p.c", integrator)):
                (folder / file).write_text(text, "utf-8")

            def run(*arguments: str) -> None:
                # Without fused multiply-adds the rounding is the same whichever instructions the processor has.
                command = [*shlex.split(compiler), "-fPIC", "-ffp-contract=off", *arguments]
                subprocess.run(command, cwd=folder, check=True, capture_output=True, timeout=_COMPILER_SECONDS)

            def build(*options: str) -> None:
                run(*options, "-O1", "-c", "model.c")
                run(*options, "-O2" if cheap else "-O3", "-shared", "rodas5p.c", "model.o", "-o", "model.so", "-lm")

            try:
                build("-march=native", "-fno-math-errno")
            except subprocess.CalledProcessError:  # not every compiler knows those options
                build()
            library = ctypes.CDLL(str(folder / "model.so"))
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        raise CompilerError(f'the C compiler "{compiler}" is missing or failed; CC may name another') from error
    inputs: list[Any] = [*[_POINTER] * 5, _COUNT, _POINTER, _COUNT, _COUNT, _COUNT, _NUMBER, _NUMBER]
    library.advance.argtypes, library.advance.restype = inputs, _COUNT
    library.pull_back.argtypes = [_POINTER] * 6 + [_COUNT, _NUMBER]
    library.read_signals.argtypes = [_POINTER] * 4 + [_COUNT]
    library.pull_back.restype = library.read_signals.restype = None
    return library
