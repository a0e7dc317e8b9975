"""Prediction models for MPC, made from the nonlinear plant: by linearising it, by exciting it, or by stepping it."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy

from robustdc._values import Array, finite, positive, whole
from robustdc.errors import InputError, OperatingError, SteadyStateError
from robustdc.model.controllers import PI
from robustdc.model.disturbances import Bounded
from robustdc.model.namespace import named
from robustdc.model.plant import Plant
from robustdc.model.problem import Problem, structure_of
from robustdc.mpc import LinearModel, StepModel, fit_linear_model, fit_steps
from robustdc.mpc.programme import read_ranges
from robustdc.simulation.linear import LinearLoop
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import TIGHT, simulate
from robustdc.simulation.steady import steady_state, typical_sizes
from robustdc.simulation.waveform import Waveform

_RUNS, _UNSEEN, _SAMPLES = 8, 3, 300
_MAX_GRID = 300
_NEWTON_STEPS, _BALANCED = 30, 1e-8  # the rates that are left, as a share of their terms


def linearised_model(
    plant: Plant,
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    period: float,
    measured: Sequence[str] = (),
    at: Mapping[str, float] | None = None,
    order: int | None = None,
) -> LinearModel:
    """Linearise a plant at rest, sample it, and reduce it: a model for `MPC`.

    Parameters
    ----------
    plant
        It may be stable, integrating or unstable at that point. A level stays at its first guess unless `at` gives it.
    inputs, outputs, measured
        The names that the controller drives, controls and is told. Decisions may be among the measured ones.
    period
        The sampling period.
    at
        Values by name, over the plant's own inputs and constants. If it gives each output, the inputs are solved for.
    order
        If given, the most states that balanced truncation keeps.
    """
    loop, levels, rows = _opened(plant, inputs, outputs, measured, at, 0.1)
    try:
        point = OperatingPoint(loop, np.empty(0), disturbances=levels, unstable=True)
        linear, nominal = point.linear, point.nominal
    except SteadyStateError:
        linear, nominal = _at_any_level(loop, levels)
    n, count = len(linear.A), len(inputs)
    table = np.pad(np.hstack([linear.A, linear.B]), ((0, linear.B.shape[1]), (0, 0)))
    if linear.period:
        table[n:, n:] = np.eye(len(table) - n)
        step = np.linalg.matrix_power(table, _whole_periods(plant, period))
    else:
        step = scipy.linalg.expm(table * positive(period, "period"))
    model = LinearModel(
        step[:n, :n],
        step[:n, n : n + count],
        linear.C[rows],
        D=linear.D[rows, :count],
        E=step[:n, n + count :],
        F=linear.D[rows, count:],
        period=period,
        u0=levels[:count],
        w0=levels[count:],
        y0=nominal[rows],
    )
    return model if order is None else model.reduced(order)


def identified_model(
    plant: Plant,
    inputs: Mapping[str, tuple[float, float]],
    outputs: Sequence[str],
    *,
    period: float,
    measured: Mapping[str, tuple[float, float]] | None = None,
    designs: Mapping[str, tuple[float, float]] | None = None,
    at: Mapping[str, float] | None = None,
    lags: int = 2,
    seed: int = 0,
) -> LinearModel:
    """Excite a plant at several designs and fit one model for `MPC`. Its `fit` is measured at other designs.

    Parameters
    ----------
    inputs, measured
        The range over which each is moved at random.
    designs
        The range of each decision, which is constant in a run. The model's `w` is `measured`, then `designs`.
    plant, outputs, period, at
        As for `linearised_model`, but the plant must be stable and `at` cannot give outputs.
    lags
        As for `mpc.fit_linear_model`.
    seed
        For the excitation and the designs.
    """
    ranges = {**named(inputs, "inputs"), **named(measured, "measured"), **named(designs, "designs")}
    low, high = read_ranges(ranges).T
    loop, rows = _open_loop(plant, {name: Bounded(*pair) for name, pair in ranges.items()}, outputs, named(at, "at"))
    rng, moving, runs = np.random.default_rng(whole(seed, "seed", least=0)), len(ranges) - len(designs or ()), []
    times = np.arange(_SAMPLES + 1) * positive(period, "period")
    _whole_periods(plant, period)
    spread = rng.permuted(np.tile(np.linspace(0, 1, _RUNS)[:, None], len(ranges)), axis=0)
    for shares in (*spread, *rng.random((_UNSEEN, len(ranges)))):
        rest = np.append((low + high)[:moving] / 2, (low + shares * (high - low))[moving:])
        point, values = _rest(loop, rest), np.tile(rest, (_SAMPLES, 1))
        # Levels that last about the slowest time constant show the gain as well as the quick response.
        chance = np.clip(-period * point.linear.poles.real.max(), 10 / _SAMPLES, 0.5)
        for channel in range(moving):
            levels = np.append(rest[channel], rng.uniform(low[channel], high[channel], _SAMPLES))
            values[1:, channel] = levels[np.cumsum(rng.random(_SAMPLES - 1) < chance)]
        response = np.vstack([point.nominal, simulate(point, Waveform.steps(times, values), TIGHT).at(times[1:-1])])
        runs.append((values[:, : len(inputs)], values[:, len(inputs) :], response[:, rows]))
    model = fit_linear_model(runs[:_RUNS], period=period, lags=lags)
    errors = np.vstack([model.simulate(u, w) - y for u, w, y in runs[_RUNS:]])
    scale = np.vstack([y for _, _, y in runs[_RUNS:]]).std(axis=0)
    return dataclasses.replace(model, fit=tuple((1 - np.sqrt((errors**2).mean(axis=0)) / scale).tolist()))


def step_model(
    plant: Plant,
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    at: Mapping[str, float] | None = None,
    size: float = 0.1,
) -> StepModel:
    """Step each input up and down, and fit a model for `StepMPC` whose gain uncertainty is the spread of the two.

    Parameters
    ----------
    plant, inputs, outputs, at
        As for `linearised_model`, but the plant must be stable.
    size
        Of each step, as a share of the input at rest, or in its own unit if it rests at zero.
    """
    loop, levels, rows = _opened(plant, inputs, outputs, (), at, positive(size, "size"))
    point = _rest(loop, levels)
    times, period = np.linspace(0, point.linear.horizon / 2, 241), point.linear.period
    if period:
        times = np.arange(241) * np.ceil(times[1] / period) * period
    responses = np.zeros((2, len(times), len(rows), len(inputs)))
    for side, channel in np.ndindex(2, len(inputs)):
        values = point.disturbances.copy()
        step = (1, -1)[side] * size * (abs(values[channel]) or 1.0)
        values[channel] += step
        run = simulate(point, Waveform.steps(times, np.tile(values, (len(times) - 1, 1))), TIGHT)
        responses[side, 1:, :, channel] = (run.at(times[1:]) - point.nominal)[:, rows] / step
    return fit_steps(times, *responses)


def scheduled_step_model(
    plant: Plant,
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    over: Mapping[str, tuple[float, float]],
    at: Mapping[str, float | str] | None = None,
    size: float = 0.1,
    points: int = 5,
) -> Callable[[Any], StepModel]:
    """Step the plant on a grid of designs, and return the `StepModel` as a smooth function of `v` for `StepMPC`.

    The function refuses a design outside the grid.

    Parameters
    ----------
    over
        The range of each decision that the model follows.
    points
        On the grid for each decision. The model is the polynomial through them.
    plant, inputs, outputs, at, size
        As for `step_model`. A value in `at` may be the name of one of those decisions, such as a set point.
    """
    ranges = dict(zip(named(over, "over"), read_ranges(over), strict=True))
    if not 0 < len(ranges) <= np.log(_MAX_GRID) / np.log(whole(points, "points", least=2)):
        raise InputError(f"over needs at least one decision, and the grid may have at most {_MAX_GRID} designs.")
    shares = (1 - np.cos(np.linspace(0, np.pi, points))) / 2  # Chebyshev's points keep the polynomial tame
    grids = {name: (1 - shares) * low + shares * high for name, (low, high) in ranges.items()}
    models = []
    for values in itertools.product(*grids.values()):
        design: dict[Any, float] = dict(zip(grids, values, strict=True))
        given = {name: design[x] if isinstance(x, str) and x in design else x for name, x in named(at, "at").items()}
        models.append(step_model(plant, inputs, outputs, at=design | given, size=size))
    return partial(_interpolated, grids, models)


def _interpolated(grids: Mapping[str, Array], models: Sequence[StepModel], v: Any) -> StepModel:
    bases = []
    for name, grid in grids.items():
        if isinstance(x := v[name], float) and not grid[0] <= x <= grid[-1]:
            raise InputError(f'The step model covers "{name}" from {grid[0]:g} to {grid[-1]:g}, and not at {x:g}.')
        bases.append([math.prod((x - other) / (node - other) for other in grid if other != node) for node in grid])
    weights = [math.prod(factors) for factors in itertools.product(*bases)]

    def blend(values: list[Array]) -> Any:
        return sum(weight * value for weight, value in zip(weights, values, strict=True))

    return StepModel(
        blend([model.gain for model in models]),
        np.exp(blend([np.log(model.time_constant) for model in models])),
        np.maximum(blend([model.dead_time for model in models]), 0.0),
        np.maximum(blend([model.uncertainty for model in models]), 0.0),
    )


def _whole_periods(plant: Plant, period: float) -> int:
    ratio = positive(period, "period") / (plant.period or period)
    if abs(ratio - round(ratio)) > 1e-9 * ratio:
        raise InputError(f"The period, {period:g}, must be a multiple of the plant's own, {plant.period:g}.")
    return round(ratio)


def _opened(
    plant: Plant,
    inputs: Sequence[str],
    outputs: Sequence[str],
    measured: Sequence[str],
    at: Mapping[str, float] | None,
    share: float,
) -> tuple[ClosedLoop, Array, Array]:
    """Return the open loop, the inputs and measured values that are its disturbances, and the outputs' rows."""
    if not isinstance(plant, Plant):
        raise InputError(f"The first argument must be a Plant, not {type(plant).__name__}.")
    if any(isinstance(names, str) for names in (inputs, outputs, measured)) or not (inputs and outputs):
        raise InputError('inputs, outputs and measured must be lists of names, such as ["T"].')
    given = named(at, "at")
    targets = {name: given.pop(name) for name in outputs if name in given}
    values = {**plant.constants, **plant.inputs, **given}
    for name in {*inputs, *measured} - values.keys():
        raise InputError(f'"{name}" has no value. Give it in at, or in the plant\'s inputs.')
    if targets:
        if not len(targets) == len(outputs) == len(inputs):
            raise InputError("To solve for the inputs, at must give every output, and there must be as many inputs.")
        pairs = zip(targets.items(), inputs, strict=True)
        loops = [PI(y, u, setpoint=target, gain=1.0, reset=1.0, bias=float(values[u])) for (y, target), u in pairs]
        held = ClosedLoop(Problem(_with(plant, given), controllers=loops, cost=lambda s: 0.0))
        try:
            state = held.equations.states.unpack(steady_state(held, np.empty(0), np.empty(0)))
        except OperatingError as error:
            raise SteadyStateError(f"no inputs were found that give {targets}: {error}") from None
        values |= {name: state[f"{name}.integral"] for name in inputs}
        plant = dataclasses.replace(plant, states={name: state[name] for name in plant.states})
    centres = {name: finite(values[name], f'"{name}"') for name in (*inputs, *measured)}
    ranges = {name: Bounded(x - share * (abs(x) or 1), x + share * (abs(x) or 1)) for name, x in centres.items()}
    loop, rows = _open_loop(plant, ranges, outputs, given)
    return loop, np.array(list(centres.values())), rows


def _with(plant: Plant, given: Mapping[str, float]) -> Plant:
    return dataclasses.replace(plant, inputs={**plant.inputs, **given})


def _open_loop(
    plant: Plant, moved: Mapping[str, Bounded], outputs: Sequence[str], given: Mapping[str, float]
) -> tuple[ClosedLoop, Array]:
    problem = Problem(_with(plant, given), disturbances=moved, cost=lambda s: 0.0)
    loop = ClosedLoop(problem, structure_of(problem).equations.unheld())
    return loop, np.array([row for name in outputs for row in loop.equations.rows_of(name, "The model's output is")])


def _rest(loop: ClosedLoop, values: Array) -> OperatingPoint:
    try:
        return OperatingPoint(loop, np.empty(0), disturbances=values)
    except OperatingError as error:
        raise type(error)(
            f"a model from steps or excitation needs a plant that is stable without control, but {error} For an "
            "integrating or unstable plant, use MPC with linearised_model."
        ) from None


def _at_any_level(loop: ClosedLoop, values: Array) -> tuple[LinearLoop, Array]:
    """Return the linearisation and the signals of a plant that integrates, at the rest nearest to its first guesses."""
    z, none, n = loop.equations.guess, np.empty(0), len(loop.equations.guess)
    for _ in range(_NEWTON_STEPS):
        sizes = typical_sizes(loop, z)
        moved, model = (loop.jumps[0] if loop.cycle else loop.flow).linearise(z, values, none, sizes)
        rates, slopes = (moved - z, model - np.eye(*model.shape)) if loop.cycle else (moved, model)
        terms = np.maximum(np.abs(slopes) @ sizes, np.finfo(float).tiny)
        if (np.abs(rates) <= _BALANCED * terms).all():
            signals, seen = loop.signals.linearise(z, values, none, sizes)
            return LinearLoop(model[:, :n], model[:, n:], seen[:, :n], seen[:, n:], loop.cycle), signals
        if not np.isfinite(rates + terms).all():
            break
        scaled = (slopes * sizes / terms[:, None])[:, :n]
        z = z - sizes[:n] * (scipy.linalg.pinv(scaled, atol=_BALANCED) @ (rates / terms))
    name = loop.equations.states.labels[np.argmax(np.abs(rates) / terms)]
    raise SteadyStateError(
        f'"{name}" does not come to rest at these inputs. If it integrates, give inputs that balance, or give each '
        "output in at so that they are solved for."
    )
