"""From logged experiments to an uncertain model."""

from __future__ import annotations

import dataclasses
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from robustdc._values import Array, finite, positive, whole
from robustdc.errors import InputError, suggest
from robustdc.identification import screening
from robustdc.identification.family import MAX_ORDER, Family, fit_family, rest_interval
from robustdc.identification.identified import MAX_LAGS, ExperimentFit, Identification, Trace, by_input
from robustdc.identification.logs import Log, on_one_grid, read_log
from robustdc.identification.regression import Record, Regression, pooled_weights
from robustdc.identification.sheets import fold
from robustdc.identification.structure import StructureSearch
from robustdc.identification.subspace import check_estimator

MAX_EXPERIMENTS = 50
MAX_INPUTS = 10
MAX_OUTPUTS = 20
_MAX_NAMES = 1000
_POOR_FIT = 50.0  # per cent
_STEP_FIT = 75.0  # per cent, that an assumed step must explain


def identify(
    experiments: Any,
    *,
    inputs: str | int | Sequence[str | int],
    outputs: str | int | Sequence[str | int],
    time: str | int | Sequence[str | int] | None = None,
    before: float | Mapping[str, float] | None = None,
    amplitudes: float | Mapping[str, float] | None = None,
    estimator: str = "output-error",
    order: int | None = None,
    dead_time: float | None = None,
    sample_time: float | None = None,
    lags: int | None = None,
    sigmas: float = 2.0,
    decimal: str | None = None,
    dates: str | None = None,
    names: Sequence[str] | None = None,
    integrating: str | int | Sequence[str | int] = (),
    bridge: int = 0,
) -> Identification:
    """Fit one uncertain linear model, as robust FIR and as a state-space polytope, that covers all the experiments.

    The plant must be stable or `integrating`, and its inputs must not answer its noise, as a controller's output does.
    The uncertainty is a statistical estimate, not a proof about the plant.

    Parameters
    ----------
    experiments
        A CSV or `.xlsx` file, a DataFrame, a mapping of columns or an array of rows; or a list of them.
    inputs, outputs
        Column names, in any letter case, or column numbers from 1. Each input is held from its row to the next.
    time
        The column of times or stamps, or a date column and a clock column. By default one named like a time, if any.
    before
        The value of every input, or values by input, at which the plant rested before the first row of each experiment.
        Inputs left out keep their first value. By default the initial state is fitted.
    amplitudes
        For the worst case: one number, or numbers by input. By default half of the range that was tested.
    estimator
        `"output-error"` minimises the error of simulation. `"subspace"` takes the poles from SIPPY's N4SID.
    order
        The number of poles of each output; by default chosen from the data.
    dead_time
        From a move of any input to the first sample that shows it, in the unit of time; by default fitted.
    sample_time
        The step to resample to; without a time column, the step between rows.
    lags
        The length of the FIR model; by default until the slowest pole has decayed to 1e-4.
    sigmas
        The size of the confidence region, in standard errors.
    decimal
        `"."` or `","`, for numbers that could be read either way.
    dates
        `"day-first"` or `"month-first"`, for dates that could be read either way.
    names
        For files without a header: the names of their columns, from the left.
    integrating
        The outputs that ramp after a step and do not settle, such as levels. Their model is of their rate of change.
    bridge
        The longest run of empty or `Bad` cells that is filled in, with a note. By default any such cell is refused.

    Examples
    --------
    >>> from robustdc.identification import prbs
    >>> u = prbs(127)[:, 0]
    >>> y = 20 + np.convolve(u, 0.5 ** np.arange(127))[:127]
    >>> round(identify({"u": u, "y": y}, inputs="u", outputs="y").worst_case(3.0)["y"], 2)
    6.0
    """
    sources = list(experiments) if isinstance(experiments, list | tuple) else [experiments]
    whole(len(sources), "The number of experiments", most=MAX_EXPERIMENTS)
    ins, outs = _names(inputs, "inputs", MAX_INPUTS), _names(outputs, "outputs", MAX_OUTPUTS)
    clock = () if time is None else _names(time, "time columns", 2)
    header = () if names is None else _names(names, "names", _MAX_NAMES)
    ramping = _among(outs, integrating)
    bridge = whole(bridge, "bridge, the longest run of cells to fill in,", least=0)
    _check_options(estimator, order, dead_time, sample_time, lags, decimal, dates)
    sigmas, start = positive(sigmas, "sigmas"), None if before is None else by_input(before, ins, "before")
    sizes = {} if amplitudes is None else by_input(amplitudes, ins, "amplitudes")
    if min(sizes.values(), default=0) < 0:
        raise InputError("amplitudes must not be negative.")
    paths = [os.path.realpath(source) for source in sources if isinstance(source, str | os.PathLike)]
    if len(set(paths)) < len(paths):
        raise InputError("A file is given twice, which would count its evidence twice.")

    read = partial(read_log, time=clock, names=header, bridge=bridge, decimal=decimal, dates=dates)
    logs = [read(source, number, ins, outs, sample_time=sample_time) for number, source in enumerate(sources, 1)]
    logs, dt = on_one_grid(logs, sample_time)
    logs = [screening.with_start(log, ins, start) for log in logs]
    screening.check_excitation(logs, ins, outs)
    delay = None if dead_time is None else round(dead_time / dt)
    fits = [
        _fit_output(logs, index, name, name in ramping, estimator, order, delay, sigmas)
        for index, name in enumerate(outs)
    ]
    for number, log in enumerate(logs):
        if start is None and log.before is not None and max(fit.own_fits[number] for fit in fits) < _STEP_FIT:
            raise screening.never_moves(log, ins[int(np.argmax(log.inputs[0] != 0))])

    tested = np.ptp(np.vstack([x for log in logs for x in (log.inputs, log.before) if x is not None]), axis=0) / 2
    model = Identification(
        inputs=ins,
        outputs=outs,
        sample_time=dt,
        time_unit=logs[0].unit,
        estimator=estimator,
        sigmas=sigmas,
        lags=lags or min(max(fit.family.settling(1e-4) for fit in fits), MAX_LAGS),
        families=tuple(fit.family for fit in fits),
        offsets=tuple(fit.offset for fit in fits),
        amplitudes=dict(zip(ins, tested.tolist(), strict=True)) | sizes,
        held_out_fit={name: _percent(fit.held_out) for name, fit in zip(outs, fits, strict=True)},
        experiments=(),
        notes=(*(note for log in logs for note in log.notes), *(note for fit in fits for note in fit.notes)),
        integrating=ramping,
        operating_point=dict(zip(ins, _mean_inputs(logs).tolist(), strict=True)),
        offset_errors=tuple(fit.offset_error for fit in fits),
    )
    evidence = tuple(_compare(model, log, number, fits) for number, log in enumerate(logs))
    return dataclasses.replace(model, experiments=evidence)


@dataclass(frozen=True, eq=False)
class _OutputFit:
    """One output's family, with lists by experiment. `held_out` pairs the measured rows with the predicted."""

    family: Family
    offset: float
    offset_error: float
    held_out: list[tuple[Array, Array]]
    nominal: list[Array]
    baselines: list[Array]
    firsts: list[int]
    own_fits: list[float]
    notes: list[str]


def _fit_output(
    logs: Sequence[Log],
    index: int,
    name: str,
    integrating: bool,
    estimator: str,
    order: int | None,
    delay: int | None,
    sigmas: float,
) -> _OutputFit:
    """Choose and score the structure without the held-out rows, then fit it to all rows."""
    moves = [screening.moves(log) for log in logs]
    spans = np.abs(np.hstack([u.cumsum(axis=1) if integrating else u for u in moves])).max(axis=1)[:, None]
    ys = [log.outputs[:, index] for log in logs]
    size = float(np.std(np.concatenate([y - y.mean() for y in ys])))
    records = [
        Record(u / spans, (y - y.mean()) / size, log.before is not None, ~screening.held_out(log), integrating)
        for log, u, y in zip(logs, moves, ys, strict=True)
    ]
    structure, notes = StructureSearch(records, estimator, delay).best(order), []
    # Where a test opens with its inputs still, a fitted initial state would blur the gain for nothing. An integrator
    # keeps its drift: one too small to be seen would still bias the gain.
    unknown = [record for record in records if not record.at_rest]
    if unknown and not integrating and all(screening.may_start_at_rest(record.moves) for record in unknown):
        resting = [dataclasses.replace(record, at_rest=True) for record in records]
        if not structure.beats(rested := StructureSearch(resting, estimator, delay).best(order)):
            records, structure = resting, rested
            notes.append(f"{name} is taken to be at rest in the first row, which the data do not contradict.")
    if structure.passed_over:
        notes.append(
            f"Doubtful: order {structure.passed_over} fits {name} better, but the inputs leave it undetermined. "
            f"Dynamics that they hardly excite may be missing; --order {structure.passed_over} shows the wider model."
        )
    trained = [Regression(record, structure.basis, structure.delays) for record in records]
    weights = pooled_weights(trained)
    held_out = []
    for record, x in zip(records, trained, strict=True):
        rows = ~record.used & (np.arange(len(record.used)) >= record.first_known(structure.delays))
        held_out.append((record.output[rows], (x.forced @ weights + x.baseline(weights)[0])[rows]))

    records = [dataclasses.replace(record, used=np.ones_like(record.used)) for record in records]
    search = StructureSearch(records, estimator, delay)
    structure = search.refit(structure)
    try:
        scaled = fit_family(records, structure.basis, structure.delays, sigmas)
    except InputError as error:
        raise InputError(
            f"{screening.place(logs[0], name)}: {error}. Lower the order, or move the inputs more."
        ) from None
    unit = size / logs[0].step if integrating else size
    family = dataclasses.replace(
        scaled, **{x: getattr(scaled, x) * unit / spans for x in ("nominal", "members", "axes")}
    )
    nominal, baselines, own_fits, offsets, rests = [], [], [], [], []
    centre = _mean_inputs(logs)
    for log, y, record, member in zip(logs, ys, records, scaled.members, strict=True):
        x, first = Regression(record, family.basis, family.delays), record.first_known(family.delays)
        baseline, level = x.baseline(scaled.nominal.ravel())
        nominal.append(y.mean() + size * (x.forced @ scaled.nominal.ravel() + baseline))
        zero, before = 0.0 if integrating else y.mean(), log.inputs[0] - screening.moves(log)[:, 0]
        offsets.append(zero + unit * level - family.gains()[0] @ before)
        rests.append(zero + unit * rest_interval(record, scaled, member, (centre - before) / spans[:, 0], sigmas))
        baselines.append(y.mean() + size * x.baseline(member.ravel())[0])
        own = (baselines[-1] + size * x.forced @ member.ravel())[first:]
        own_fits.append(_percent([(y[first:], own)]))
    if np.abs(family.basis.poles).max() > search.radius**2:
        notes.append(
            f"Doubtful: the rate of change of {name} does not settle within the longest experiment."
            if integrating
            else f"Doubtful: {name} does not settle within the longest experiment. If it drifts or integrates, "
            "its gain and its worst case may be far larger than shown. Name a level with --integrating."
        )
    if not scaled.is_determined():
        notes.append(f"Doubtful: the uncertainty of {name} is over half of its response. It needs more excitation.")
    if _percent(held_out) < _POOR_FIT:
        notes.append(f"Doubtful: the model fits the held-out rows of {name} poorly. Look for noise or a missing input.")
    firsts = [record.first_known(family.delays) for record in records]
    offset = float(np.mean(offsets))
    offset_error = float(np.abs(np.array(rests) - offset - family.gains()[0] @ centre).max())
    return _OutputFit(family, offset, offset_error, held_out, nominal, baselines, firsts, own_fits, notes)


def _mean_inputs(logs: Sequence[Log]) -> Array:
    """Return the inputs about which the data were taken, where an error in a gain moves the outputs least."""
    return np.asarray(np.vstack([log.inputs for log in logs]).mean(axis=0))


def _compare(model: Identification, log: Log, number: int, fits: Sequence[_OutputFit]) -> ExperimentFit:
    """Replay one experiment through the robust FIR model, from that experiment's own offset and initial state."""
    from scipy.signal import fftconvolve  # slow to import

    u, fir, count = screening.moves(log), model.fir, len(log.times)
    beyond = np.pad(np.maximum.accumulate(np.abs(u), axis=1), ((0, 0), (model.lags, 0)))[:, :count]
    traces, scores = [], []
    for index, fit in enumerate(fits):
        y, first = log.outputs[:, index], fit.firsts[number]
        forced = fftconvolve(u, fir.coefficients[index], axes=1).sum(axis=0)[:count]
        width = fftconvolve(np.abs(u), fir.uncertainty[index], axes=1).sum(axis=0)[:count] + fir.tail[index] @ beyond
        if model.outputs[index] in model.integrating:
            forced, width = (model.sample_time * x.cumsum() for x in (forced, width))
        centre = fit.baselines[number] + forced
        nominal, low, high = (x[first:] for x in (fit.nominal[number], centre - width, centre + width))
        traces.append(Trace(y, nominal, low, high, screening.held_out(log), first))
        outside = float(np.maximum(low - y[first:], y[first:] - high).max(initial=0.0))
        scores.append((_percent([(y[first:], nominal)]), _percent([fit.held_out[number]]), outside))
    overall, unseen, excess = (dict(zip(model.outputs, x, strict=True)) for x in zip(*scores, strict=True))
    inputs = np.vstack([log.inputs[0] - u[:, 0], log.inputs])
    return ExperimentFit(log.name, count, overall, unseen, excess, inputs, tuple(traces))


def _percent(pairs: Sequence[tuple[Array, Array]]) -> float:
    """Return the fit of predictions to measurements, each about its own mean; zero if nothing was measured to move."""
    spread = sum(float(np.sum((y - y.mean()) ** 2)) for y, _ in pairs if np.ptp(y))
    return 100 * (1 - (sum(float(np.sum((y - model) ** 2)) for y, model in pairs) / spread) ** 0.5) if spread else 0.0


def _names(given: Any, what: str, most: int) -> tuple[str, ...]:
    names = given if isinstance(given, list | tuple | range) else [given]
    if not all(isinstance(x, str | numbers.Integral) and not isinstance(x, bool) and str(x).strip() for x in names):
        raise InputError(f"The {what} must be column names or numbers, not {given!r}.")
    whole(len(names), f"The number of {what}", most=most)
    return tuple(str(name).strip() for name in names)


def _among(outputs: Sequence[str], integrating: Any) -> tuple[str, ...]:
    """Return the integrating outputs, in the outputs' own spelling."""
    if isinstance(integrating, list | tuple) and not integrating:
        return ()
    given = _names(integrating, "integrating outputs", MAX_OUTPUTS)
    spelling = {fold(name): name for name in outputs}
    for name in given:
        if fold(name) not in spelling:
            raise InputError(f'integrating names "{name}", which is not an output. {suggest(name, outputs)}')
    return tuple(dict.fromkeys(name if name in outputs else spelling[fold(name)] for name in given))


def _check_options(
    estimator: Any, order: Any, dead_time: Any, sample_time: Any, lags: Any, decimal: Any, dates: Any
) -> None:
    check_estimator(estimator)
    for value, what, most in ((order, "order", MAX_ORDER), (lags, "lags", MAX_LAGS)):
        if value is not None:
            whole(value, what, most=most)
    if sample_time is not None:
        positive(sample_time, "sample_time")
    if dead_time is not None and finite(dead_time, "dead_time") < 0:
        raise InputError(f"dead_time must not be negative; it is {dead_time}.")
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    if dates not in (None, "day-first", "month-first"):
        raise InputError(f'dates must be "day-first" or "month-first", not {dates!r}.')
