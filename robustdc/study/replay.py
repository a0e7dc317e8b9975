"""`simulate`: one time run of the closed loop under a given history."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from robustdc._values import Array, finite, frozen_array
from robustdc.errors import InputError, UnstableError, suggest
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import Uncertainty
from robustdc.model.disturbances import Bounded
from robustdc.model.namespace import named
from robustdc.model.problem import Problem, design_of, structure_of
from robustdc.model.profiles import History, Steps, terms_of
from robustdc.model.uncertain import Chance, Distribution
from robustdc.model.variables import Real
from robustdc.results import Result, Trajectory, Witness
from robustdc.simulation import runs
from robustdc.simulation.extremes import dense
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.profiles import given_waveform, replay_from_start, starting_state
from robustdc.simulation.waveform import Waveform
from robustdc.study.diagnosis import sign_hint
from robustdc.study.what_if import FixedDesign, constants_of, with_named_setpoints


def simulate(
    problem: Problem,
    at: Mapping[str, Any] | Result | None = None,
    witness: Witness | None = None,
    *,
    times: Any = None,
    disturbances: Mapping[str, Any] | None = None,
    parameters: Mapping[str, float] | None = None,
    constants: Mapping[str, Any] | None = None,
    setpoints: Mapping[str, Any] | None = None,
) -> Trajectory:
    """Run the closed loop at tight tolerance, from its nominal steady state or the problem's own initial state.

    Dead times are exact.

    Parameters
    ----------
    problem, at, constants
        As for `verify`.
    witness
        A witness from a result, in place of `times`, `disturbances` and `parameters`.
    times
        Instants from zero, in order. A repeated one is a jump. Without them, the run follows the problem's given
        profiles, or lasts for its `duration`.
    disturbances
        For each name, a number, to which it steps at time zero, or its values at `times`, joined by straight lines.
        Those left out stay nominal. A constant or a decision can be moved in the same way.
    parameters
        Uncertain parameters, or constants. Those left out are nominal.
    setpoints
        Set points that move, like `disturbances`, by their own names or by those of the signals that they control.
    """
    if witness is not None:
        if not isinstance(witness, Witness):
            raise InputError(
                'witness must be one Witness, such as result.signals["T"].witnesses[1] for the highest T. Give a '
                "history of your own by the keywords times and disturbances."
            )
        if times is not None or disturbances or parameters:
            raise InputError("Give a witness, or times, disturbances and parameters, but not both.")
        times, parameters = witness.times or [0.0, problem.duration or 1.0], witness.parameters
        disturbances = witness.disturbances if witness.times else {}
    problem, values = _with_parameters(FixedDesign.of(problem, at, constants), parameters)
    moves = named(disturbances, "disturbances")
    if times is None and problem.duration and not _has_profiles(problem):
        times = [0.0, problem.duration]
    elif times is None and (not _has_profiles(problem) or _is_drawn(problem) or (moves and not problem.duration)):
        raise InputError("simulate needs times, such as times=[0, 100], a witness, or a problem with given profiles.")
    problem, names = with_named_setpoints(problem, setpoints := named(setpoints, "setpoints"))
    moves |= {names[signal]: history for signal, history in setpoints.items()}
    compiled = CompiledProblem(_for_one_run(problem, values, moves))
    design = {name: values[name] for name in compiled.problem.decisions}
    point = compiled.operating_point(design, compiled.uncertainty.nominal(), unstable=True)
    waveform = _history(point, times, moves)
    if point.instability and not (witness and witness.times):  # a witness may be to show that
        raise UnstableError(f"{point.instability} {sign_hint(compiled, design)}".strip())
    waveform = dense(point, waveform).split(np.linspace(0, waveform.duration, 201))
    state = starting_state(point, runs.TIGHT)
    return _trajectory(compiled, *replay_from_start(point, waveform, runs.TIGHT, state, compiled.spec.rows).table())


def _with_parameters(fixed: FixedDesign, parameters: Mapping[str, Any] | None) -> tuple[Problem, dict[str, float]]:
    """Return the problem with any constants among `parameters`, and every decision and uncertain parameter."""
    uncertainty, given = Uncertainty(fixed.problem.uncertain), named(parameters, "parameters")
    usual, constants = uncertainty.values(uncertainty.nominal()), constants_of(fixed.problem)
    for name in given.keys() - {*usual, *constants}:
        hint = suggest(name, [*usual, *constants])
        raise InputError(f'"{name}" is not an uncertain parameter of the problem, nor a constant. {hint}')
    problem = FixedDesign.of(fixed.problem, None, {name: given[name] for name in given if name in constants}).problem
    return problem, fixed.design | {name: finite(given.get(name, value), name) for name, value in usual.items()}


def _has_profiles(problem: Problem) -> bool:
    return any(isinstance(item, History) for item in problem.disturbances.values())


def _is_drawn(problem: Problem) -> bool:
    return any(isinstance(term, Distribution) for item in problem.disturbances.values() for term in terms_of(item))


def _for_one_run(problem: Problem, values: Mapping[str, float], moves: Mapping[str, Any]) -> Problem:
    """Return the problem with all its parameters as decisions, and with whatever `moves` among its disturbances.

    They keep their start values, from which a steady state that the first guesses miss is followed.
    """
    starts = design_of(problem) | {name: item.nominal for name, item in problem.uncertain.items()}
    movable = {name: float(x) for name, x in constants_of(problem).items() if not x.ndim} | dict(values)
    for name in moves.keys() - {*problem.disturbances, *movable}:
        hint = suggest(name, [*problem.disturbances, *movable])
        raise InputError(f'"{name}" is not a disturbance of the problem, nor a constant or a decision. {hint}')
    length = structure_of(problem).duration if _has_profiles(problem) else 0
    resting = {name: movable[name] for name in moves if name in movable}
    more = {name: Steps([x], every=length) if length else Bounded(x, x) for name, x in resting.items()}
    fields: dict[str, Any] = {
        "decisions": {name: Real(starts[name], starts[name]) for name in values if name not in more},
        "disturbances": {**problem.disturbances, **more},
        "uncertain": {},
    }
    # The cost and the constraints play no part, and would read as a number what is now a signal.
    return problem.replace(**fields, cost=lambda _: 0.0, constraints={}, chance=Chance())


def _history(point: OperatingPoint, times: Any, moves: Mapping[str, Any]) -> Waveform:
    """Return the `moves` at `times`, with the other disturbances at rest; without times, over the given profiles."""
    problem = point.loop.problem
    if times is None:
        instants, table = given_waveform(problem, point.parameters, fineness=4)[0].table()
    else:
        if np.isscalar(times):
            raise InputError(f"times must list the instants, such as times=[0, {times!r}].")
        instants = frozen_array(times, "times", 1)
        if len(instants) < 2 or instants[0] != 0 or instants[-1] <= 0 or (np.diff(instants) < 0).any():
            raise InputError("times must start at zero, never decrease, and end above zero.")
        table = np.tile(point.disturbances, (len(instants), 1))
    for name, history in moves.items():
        if isinstance(history, History) or callable(history):
            raise InputError(
                f'The disturbance "{name}" must be a number, or its values at times. To run a profile, put it in the '
                "problem with problem.replace(disturbances=...), and give no times."
            )
        values = frozen_array(history, f'The disturbance "{name}"')
        if values.shape and (times is None or values.shape != instants.shape):
            count = 0 if times is None else len(instants)
            raise InputError(f'The disturbance "{name}" has {values.size} values for {count} times.')
        table[:, list(problem.disturbances).index(name)] = values
    return Waveform.from_table(instants, table)


def _trajectory(compiled: CompiledProblem, instants: Array, values: Array) -> Trajectory:
    spec, layout = compiled.spec, compiled.loop.equations.signals
    moved = ~np.isclose(values[1:], values[:-1], rtol=1e-13, atol=0).all(axis=1)
    kept = np.append(True, (np.diff(instants) > 0) | moved)
    values = values[kept]
    signals = {name: values[:, rows].reshape(-1, *layout.shapes[name]) for name, rows in layout.rows.items()}
    ends = [[float(x) if np.isfinite(x) else None for x in pair] for pair in spec.bounds.T]
    limits = {name: (low, high) for name, (low, high) in zip(spec.names, ends, strict=True) if {low, high} != {None}}
    return Trajectory(instants[kept], signals, limits, dict(compiled.problem.units))
