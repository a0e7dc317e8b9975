"""The trust-region search for a program whose true values are costly and only lower estimates, which can rise.

Three things differ from `descend`. True slopes are measured at every design, since the guide's are far off. What a
failed trial has learnt is tried at the present design, so that a step is not blamed for a better estimate. And each
design is moved back inside the limits with its choices held, which is cheap, before it is judged.
"""

from __future__ import annotations

import numpy as np

from robustdc.search.descent import Model, Proposer, merit, restore
from robustdc.search.program import Ending, Outcome, Point, Program
from robustdc.search.subproblem import cost_unit

_SMALLEST_RADIUS = 0.015
_SLOW_STEPS = 3


def descend_roughly(
    program: Program, start: Point, proposer: Proposer, *, iterations: int, tolerance: float, radius: float = 0.2
) -> Outcome:
    """Lower `largest cost + penalty * violation` until steps gain little more than `tolerance` of the cost's unit."""
    program.visited(start)
    model, penalty, slow, ending = _measured(program, start), 0.0, 0, Ending.OUT_OF_BUDGET
    model = _moved(model, _inside(model, start))
    for _ in range(iterations):
        point = model.point
        proposal = proposer.propose(model, radius, penalty, 0 * point.values)
        penalty, length = proposal.penalty, float(np.abs(proposal.expected.x - point.x).max())
        promise = merit(point, penalty) - merit(proposal.expected, penalty)
        enough = tolerance * cost_unit(point, model.slopes)
        if promise <= enough:
            ending = Ending.CONVERGED
            break
        trial, gain = program.evaluate([proposal.expected.x], point)[0], -np.inf
        if isinstance(trial, Point):
            trial = min(trial, _inside(model, trial), key=lambda candidate: merit(candidate, penalty))
            if merit(point, penalty) - merit(trial, penalty) < 0.25 * promise:
                revised = program.revisit(point, trial)
                if revised is not point:
                    model = _moved(model, _inside(model, revised))
            gain = merit(model.point, penalty) - merit(trial, penalty)
        if gain < 0.25 * promise:
            radius = length / (2 if gain > 0 else 3)
        elif gain > 0.6 * promise:
            radius = min(max(radius, 2 * length), 1.0)
        if isinstance(trial, Point) and gain > 0:
            program.visited(trial)
            model, slow = _moved(model, trial), slow + 1 if gain < 2 * enough else 0
        if radius < _SMALLEST_RADIUS or slow >= _SLOW_STEPS:
            ending = Ending.STALLED
            break
        if model.point is not point:
            model.correct()
    # An earlier design that looked better was judged on less knowledge, so the last one stands.
    return Outcome(_inside(model, model.point), ending, penalty)


def _measured(program: Program, point: Point) -> Model:
    model = Model(program, point)
    model.correct()
    return model


def _moved(model: Model, point: Point) -> Model:
    return model if point is model.point else Model(model.program, point, model.bend)


def _inside(model: Model, point: Point) -> Point:
    return point if point.feasible else restore(model.slopes, point, model.program.nearby)
