"""Runs that take one stiff step for each segment, for searches that repeat a history thousands of times.

The general integrator starts anew in each segment, which costs several steps. Here the grid itself is refined until
one step of RODAS4 (Hairer and Wanner 1996) is accurate, and a nearby design can reuse that grid. Verification of a
given profile does not come this way.
"""

from __future__ import annotations

import weakref
from typing import Any

import casadi as ca
import numpy as np

from robustdc._values import Array
from robustdc.simulation.functions import Traced, chunks, evaluate
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import Run, simulate
from robustdc.simulation.waveform import Waveform

_MAX_STATES = 25  # the factorisation is written out term by term
_REFINEMENTS, _MAX_PIECES, _MAX_STEPS = 8, 12, 200_000
_GAMMA = 0.25
_TIMES = (0, 0.386, 0.21, 0.63, 1, 1)
_DRIFTS = (0.25, -0.1043, 0.1035, -0.0362, 0, 0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
_CHAINS: weakref.WeakKeyDictionary[ClosedLoop, dict[int, Any]] = weakref.WeakKeyDictionary()


def simulate_on_grid(point: OperatingPoint, waveform: Waveform, tolerance: float) -> Run:
    """Run from rest like `simulate`, splitting each segment whose error estimate passes `tolerance` of the swing.

    A sampled, untraced or large loop goes to `simulate`, and so does any run that does not become accurate here.
    """
    loop, grid = point.loop, waveform
    suits = isinstance(loop.flow, Traced) and not loop.jumps and len(point.state) <= _MAX_STATES
    for _ in range(_REFINEMENTS * suits):
        ends, errors = _sweep(point, grid)
        known = np.isfinite(errors)
        excess = np.where(known, errors, 0) / tolerance
        if known.all() and excess.max() <= 1:
            states = np.vstack([point.state, ends[:-1], ends])
            signals = loop.signals.many(states, np.vstack([grid.start, grid.end]), point.parameters)
            if not np.isfinite(signals).all():
                break
            loop.simulations += 1
            return Run(grid.times, signals[: len(ends)], signals[len(ends) :], ends)
        pieces = np.ceil((3 * excess) ** 0.3).clip(1, _MAX_PIECES).astype(int)
        pieces[np.flatnonzero(~known)[:1]] = _MAX_PIECES
        if pieces.sum() > _MAX_STEPS:
            break
        grid = grid.split(np.interp(np.arange(pieces.sum()), np.append(0, np.cumsum(pieces)), grid.times))
    return simulate(point, waveform, tolerance / 100)


def _sweep(point: OperatingPoint, grid: Waveform) -> tuple[Array, Array]:
    """Return the state after each segment, and its largest error in units of the swing."""
    chains, z = _CHAINS.setdefault(point.loop, {}), point.state
    steps = np.column_stack([np.diff(grid.times), grid.start, grid.end])
    ends, errors = np.empty((2, len(steps), len(z)))
    if not chains:
        chains[0] = _step(point.loop.flow)
    for piece in chunks(len(steps)):
        size = piece.stop - piece.start
        if size not in chains:
            chains[size] = chains[0].mapaccum(size, {"base": 32})
        ends[piece], errors[piece] = evaluate(chains[size], z, steps[piece], np.tile(point.parameters, (size, 1)))
        z = ends[piece.stop - 1]
    with np.errstate(all="ignore"):  # a state may move far less than its linear estimate, or far more
        travel = np.fmax.reduce(np.abs(ends - point.state))
        units = np.clip(travel, 0.01 * point.swing, point.swing) + 0.1 * np.abs(ends - point.state)
        return ends, (np.abs(errors) / units).max(axis=1)


def _step(flow: Any) -> Any:
    n, m, count = (flow.function.numel_in(i) for i in range(3))
    z, row, p, share = ca.SX.sym("z", n), ca.SX.sym("row", 1 + 2 * m), ca.SX.sym("p", count), ca.SX.sym("share")

    def change(state: Any, at: Any) -> Any:
        return row[0] * flow.function(state, row[1 : 1 + m] + at * (row[1 + m :] - row[1 : 1 + m]), p)

    slopes = ca.substitute(ca.jacobian(change(z, share), ca.vertcat(z, share)), share, ca.SX(0))
    factors = _factorised([[(i == j) / _GAMMA - slopes[i, j] for j in range(n)] for i in range(n)])
    stages: list[Any] = []
    for a, c, time, drift in zip(_A, _C, _TIMES, _DRIFTS, strict=True):
        state = z + sum(x * k for x, k in zip(a, stages, strict=True))
        pushed = change(state, time) + drift * slopes[:, n] + sum(x * k for x, k in zip(c, stages, strict=True))
        stages.append(_solved(factors, [pushed[i] for i in range(n)]))
    return ca.Function("rodas", [z, row, p], [ca.densify(state + stages[-1]), ca.densify(stages[-1])], {"cse": True})


def _factorised(matrix: list[list[Any]]) -> list[list[Any]]:
    """Return L and U in one matrix. There is no pivoting: a small pivot shows in the error estimate."""
    for k, pivot in enumerate(matrix):
        for row in (row for row in matrix[k + 1 :] if not row[k].is_zero()):
            row[k] = row[k] / pivot[k]
            row[k + 1 :] = [x - row[k] * y for x, y in zip(row[k + 1 :], pivot[k + 1 :], strict=True)]
    return matrix


def _solved(factors: list[list[Any]], x: list[Any]) -> Any:
    for i, row in enumerate(factors):
        x[i] = x[i] - sum(row[j] * x[j] for j in range(i))
    for i, row in reversed(list(enumerate(factors))):
        x[i] = (x[i] - sum(row[j] * x[j] for j in range(i + 1, len(x)))) / row[i]
    return ca.vertcat(*x)
