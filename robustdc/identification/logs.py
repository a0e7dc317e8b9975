"""Logged experiments as evenly sampled records."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.errors import InputError
from robustdc.identification.cells import read_numbers, read_times
from robustdc.identification.sheets import Sheet, parse_sheet, read_sheet

MAX_SAMPLES = 20_000  # of all experiments together, after resampling
MIN_SAMPLES = 20
_BRIDGED = 0.1  # the largest share of a column
_GAP = 1.8  # usual steps; one missing row makes 2
_JITTER = 0.45  # of a step: a row that is nearer than this to its place on the grid is taken to be there


@dataclass(frozen=True, eq=False)
class Log:
    """One experiment, shaped (samples, channels). `before` holds the inputs at rest before it, if they are known."""

    name: str
    rows: tuple[int, int]
    times: Array
    inputs: Array
    outputs: Array
    step: float
    unit: str
    notes: tuple[str, ...]
    before: Array | None = None


def read_log(
    source: Any,
    number: int,
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    time: Sequence[str] = (),
    sample_time: float | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    names: Sequence[str] = (),
    bridge: int = 0,
) -> Log:
    """Read the `number`th experiment from a file, or from columns by name. Its times may still be uneven."""
    signals = [*inputs, *outputs]
    if isinstance(source, str | os.PathLike):
        sheet = read_sheet(source, signals, time, names, decimal)
    else:
        sheet, decimal = parse_sheet(_as_text(source, number), f"experiment {number}", signals, time, names), "."
    columns = [read_numbers(sheet, column, decimal, holes=bridge > 0) for column in signals]
    values, notes = np.column_stack([x for x, _ in columns]), [*sheet.notes, *(n for _, more in columns for n in more)]
    if len(values) < MIN_SAMPLES:
        raise InputError(f"{sheet.name} has {len(values)} row(s) of data; a model needs at least {MIN_SAMPLES}.")
    if sheet.time:
        times, in_seconds, more = read_times(sheet, decimal, dates)
        notes, unit = notes + more, "s" if in_seconds else "time units"
        if (np.diff(times) < 0).mean() > 0.5:
            times, values = times[::-1] - times[-1], values[::-1]
            sheet = dataclasses.replace(sheet, rows=sheet.rows[::-1])
            notes.append(f"{sheet.name} lists the newest row first, so it is read upwards.")
        times, step = _checked_times(sheet, times, sample_time)
    else:
        step, unit = sample_time or 1.0, "time units" if sample_time else "samples"
        times = step * np.arange(len(values))
        notes.append(f"{sheet.name}: no time column is named, so the rows are taken to be evenly spaced.")
    for index, column in enumerate(signals):
        if np.isnan(values[:, index]).any():
            values[:, index], note = _bridged(sheet, column, times, values[:, index], bridge, held=column in inputs)
            notes.append(note)
        notes += _spike(sheet, column, values[:, index]) if column in outputs else []
    rows = min(sheet.rows), max(sheet.rows)
    return Log(sheet.name, rows, times, values[:, : len(inputs)], values[:, len(inputs) :], step, unit, tuple(notes))


def on_one_grid(logs: Sequence[Log], sample_time: float | None) -> tuple[list[Log], float]:
    """Return the experiments at one sample time: by default the longest of their own, or a multiple of it."""
    if len({log.unit == "samples" for log in logs}) > 1:
        raise InputError("Some of the experiments have a time column and others have none. Name it with --time.")
    if len({log.unit for log in logs}) > 1:
        note = "Assumed: numeric times are in seconds, since other experiments have clock times."
        logs = [dataclasses.replace(log, unit="s", notes=log.notes + (note,) * (log is logs[0])) for log in logs]
    dt, length = sample_time or max(log.step for log in logs), sum(log.times[-1] for log in logs)
    if length / dt > MAX_SAMPLES:
        if sample_time:
            raise InputError(f"A sample time of {dt:g} gives {length / dt:.0f} samples; the limit is {MAX_SAMPLES}.")
        dt *= math.ceil(length / dt / MAX_SAMPLES)
    return [_resampled(log, dt) for log in logs], dt


def _as_text(source: Any, number: int) -> str:
    import pandas as pd

    try:
        if isinstance(source, np.ndarray) and source.ndim == 2:
            return str(pd.DataFrame(source).to_csv(index=False, header=False, na_rep="NaN"))
        if not isinstance(source, Mapping | pd.DataFrame):
            raise TypeError(f"it is of type {type(source).__name__}")
        frame = pd.DataFrame(source)
        return str(frame.to_csv(index=frame.index.name is not None, na_rep="NaN"))
    except (TypeError, ValueError) as error:
        raise InputError(f"Experiment {number} must be a path, a DataFrame or columns by name: {error}.") from None


def _bridged(sheet: Sheet, column: str, times: Array, values: Array, longest: int, *, held: bool) -> tuple[Array, str]:
    """Fill in the NaN of a column, with the last value if it is `held` and otherwise along a line, and give a note."""
    holes, known = np.flatnonzero(np.isnan(values)), np.flatnonzero(~np.isnan(values))
    run = max(np.split(holes, np.flatnonzero(np.diff(holes) > 1) + 1), key=len)
    if len(run) > longest:
        raise InputError(
            f"{sheet.where(column, run[0])}: {len(run)} cells in a row have no value, and --bridge allows {longest}. "
            "Split the file there into two experiments."
        )
    if len(holes) > _BRIDGED * len(values):
        raise InputError(
            f"{sheet.where(column, holes[0])}: {len(holes)} of the column's {len(values)} cells have no value. "
            f"No more than {100 * _BRIDGED:g} % are bridged, since the fit takes them for measurements."
        )
    rows = ", ".join(map(str, sorted(sheet.rows[index] for index in holes)[:8])) + ", ..." * (len(holes) > 8)
    how = "holding the value before" if held else "interpolation"
    note = f'Assumed: {sheet.name}, column "{column}": {len(holes)} cell(s) are bridged by {how}, in row(s) {rows}.'
    last = known[np.maximum(np.searchsorted(known, np.arange(len(values)), side="right") - 1, 0)]
    return values[last] if held else np.interp(times, times[known], values[known]), note


def _spike(sheet: Sheet, column: str, values: Array) -> list[str]:
    """Return a note if a value lies far outside the range of nearly all the others."""
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    index = int(np.abs(values - middle).argmax())
    if not 0 < 20 * (high - low) < abs(values[index] - middle):
        return []
    return [
        f"Doubtful: {sheet.where(column, index)}: {values[index]:g} is far from the other values. "
        "If it is a spike, or a code for a missing value, it spoils the fit."
    ]


def _checked_times(sheet: Sheet, times: Array, sample_time: float | None) -> tuple[Array, float]:
    """Refuse disorder and gaps, and return the times without their jitter, and the step."""
    steps, column = np.diff(times), sheet.time[-1]
    if (steps <= 0).any():
        index = int(np.argmax(steps <= 0)) + 1
        raise InputError(
            f'{sheet.where(column, index)}: the time "{sheet.columns[column][index]}" '
            f"{'goes back' if steps[index - 1] else 'repeats'}. Sort the rows and remove duplicates; "
            "export stamps with their seconds and time zone; name a date and a clock column as --time DATE,CLOCK."
        )
    usual = float(np.median(steps))
    gaps = np.flatnonzero(steps > _GAP * max(usual, sample_time or 0))
    if len(gaps):
        raise InputError(
            f"{sheet.where(column, gaps[0] + 1)}: a gap of {steps[gaps[0]]:.6g} comes before this row, where the usual "
            f"step is {usual:.6g}. Split the file there into two experiments, or bridge every gap with "
            f"--sample-time {steps.max():.3g}."
        )
    counts = np.arange(len(times))
    slope, start = np.polyfit(counts, times, 1)
    jitter = np.abs(times - start - slope * counts).max()
    if jitter > _JITTER * slope:
        return times, float(f"{usual:.3g}")
    # The roundest step that the stamps cannot tell from the fitted one.
    room = max(jitter / len(times), 1e-12 * slope)
    step = next(x for digits in range(17) if abs((x := float(f"{slope:.{digits}e}")) - slope) <= room)
    return step * counts, step


def _resampled(log: Log, dt: float) -> Log:
    """Interpolate the outputs, and average the held inputs over each new step."""
    if np.abs(log.times - dt * np.arange(len(log.times))).max() <= _JITTER * dt:
        return dataclasses.replace(log, times=dt * np.arange(len(log.times)), step=dt)
    edges = dt * np.arange(math.floor(log.times[-1] / dt + 1e-9) + 2)
    if len(edges) <= MIN_SAMPLES:
        raise InputError(f"{log.name} has {len(edges) - 1} sample(s) of {dt:g}; a model needs at least {MIN_SAMPLES}.")
    ends = np.append(log.times, edges[-1] + dt)
    moves = log.inputs - log.inputs[0]  # so that a constant input stays exactly constant
    areas = np.vstack([0 * moves[0], np.cumsum(moves * np.diff(ends)[:, None], axis=0)])
    return dataclasses.replace(
        log,
        times=edges[:-1],
        inputs=log.inputs[0] + np.column_stack([np.diff(np.interp(edges, ends, area)) / dt for area in areas.T]),
        outputs=np.column_stack([np.interp(edges[:-1], log.times, y) for y in log.outputs.T]),
        step=dt,
        notes=(*log.notes, f"{log.name} is resampled from steps of about {log.step:g} to even steps of {dt:g}."),
    )
