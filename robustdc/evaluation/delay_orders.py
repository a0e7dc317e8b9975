"""The choice of the Padé orders that steer a search."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator, Mapping

import numpy as np

from robustdc._values import Array
from robustdc.errors import OperatingError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.model.problem import structure_of
from robustdc.simulation.integrators.compiled import CHEAP_STEP, step_work
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import LOOSE, simulate
from robustdc.simulation.starting import StartingPoint
from robustdc.simulation.waveform import Waveform

_log = logging.getLogger(__name__)
#: For accuracy alone, orders are raised only until the loop has this many states, and never until its runs are dear.
_AFFORDABLE, _MOST = 46, 190
_LONGER = 1.2
_COUPLING = 3  # operations for each pair of an approximation's states


def with_needed_orders(compiled: CompiledProblem, design: Mapping[str, float]) -> CompiledProblem:
    """Return the problem with its dead times approximated closely enough at this design; itself, if they are."""
    if not compiled.loop.delayed:
        return compiled
    orders = np.array([delay.order for delay in compiled.problem.plant.delays.values()])
    needed, most, labels = orders, _AFFORDABLE, compiled.loop.equations.signals.labels
    names = [*compiled.spec.names, *(labels[row] for row in compiled.spec.rows_read("end", "mean"))]
    for scenario in dict.fromkeys([compiled.uncertainty.nominal(), *compiled.uncertainty.initial()]):
        with contextlib.suppress(OperatingError, np.linalg.LinAlgError):  # the search meets that itself, and reports it
            point = compiled.operating_point(design, scenario, unstable=True)
            needed = np.maximum(needed, point.delay_loop.needed_orders(names))
            if point.linear.growth >= 0 and not point.instability:  # the approximation invents an instability
                needed, most = np.maximum(needed, 2 * orders), _MOST
            for held in (*(x for _, x in with_longer_delays(point)), *_along_the_run(point)):
                needed = np.maximum(needed, held.delay_loop.needed_orders(names))
    spare = max(most - len(compiled.loop.equations.guess), 0)
    while most == _AFFORDABLE and spare and _turns_dear(compiled, orders, _shared_out(orders, needed, spare)):
        spare -= 1
    while ((raised := _shared_out(orders, needed, spare)) > orders).any():
        finer, loop = compiled.with_delay_orders(raised), compiled.loop
        if most == _MOST or loop.linear or not loop.work <= CHEAP_STEP < finer.loop.work:
            _log.info("The dead times are approximated with the orders %s.", raised.tolist())
            return with_needed_orders(finer, design) if most == _MOST else finer
        spare = int((raised - orders).sum()) - 2  # the estimate of the work was too low
    return compiled


def _along_the_run(point: OperatingPoint) -> Iterator[OperatingPoint]:
    """Yield the middle and the end of a batch's undisturbed run. Nothing may enter a pipe at its start."""
    if isinstance(point, StartingPoint) and point.items:
        times = np.linspace(0, structure_of(point.loop.problem).duration, 3)
        run = simulate(point, Waveform.steps(times, np.tile(point.disturbances, (2, 1))), LOOSE)
        for state in run.states[[len(run.states) // 2 - 1, -1]]:
            yield StartingPoint(point.loop, point.parameters, state, point.disturbances)


def _shared_out(orders: Array, needed: Array, spare: int) -> Array:
    return np.asarray(orders + ((needed - orders) * min(1, spare / max((needed - orders).sum(), 1))).astype(int))


def _turns_dear(compiled: CompiledProblem, orders: Array, raised: Array) -> bool:
    """Say whether higher orders would cost a nonlinear loop part of its search. Each couples all its own states."""
    loop, states = compiled.loop, len(compiled.loop.equations.guess)
    more = step_work(states + (raised - orders).sum(), _COUPLING * (raised**2 - orders**2).sum()) - step_work(states, 0)
    return not loop.linear and bool(loop.work <= CHEAP_STEP < loop.work + more)


def with_longer_delays(point: OperatingPoint) -> Iterator[tuple[int, OperatingPoint]]:
    """Yield each disturbance that makes a dead time much longer at an end of its range, and the steady state there."""
    if point.loop.linear:
        return
    for index, item in enumerate(point.items):
        for end in (item.low, item.high):
            level = np.where(np.arange(len(point.items)) == index, end, point.disturbances)
            with contextlib.suppress(OperatingError, np.linalg.LinAlgError):
                held = OperatingPoint(point.loop, point.parameters, point.state, level, unstable=True)
                if (held.delay_loop.times > _LONGER * point.delay_loop.times).any():
                    yield index, held
