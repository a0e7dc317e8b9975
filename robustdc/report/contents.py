"""The report of anything that a study returns."""

from __future__ import annotations

import numpy as np

from robustdc._values import Array
from robustdc.errors import InputError
from robustdc.report import answers, comparing
from robustdc.report.tables import Report, Section, Table, filled
from robustdc.results import Comparison, Proof, Result, Sweep, Trajectory
from robustdc.results.wording import number, quantity, unit_of

RUN = "What moved?"
_SIGNALS = 30


def report_of(item: object) -> Report:
    """Return what the terminal and the page say of it."""
    match item:
        case Result():
            return answers.of_result(item)
        case Proof():
            return answers.of_proof(item)
        case Comparison():
            return comparing.of_comparison(item)
        case Sweep():
            return comparing.of_sweep(item)
        case Trajectory():
            return _of_run(item)
    raise InputError(
        "write_report takes a result or a comparison, or a proof, a sweep or a run, and then a path, "
        f"not {type(item).__name__}."
    )


def columns_of(run: Trajectory) -> dict[str, Array]:
    """Return each signal over time, with an array's elements apart, as `x[3]`."""
    return {
        f"{name}[{','.join(map(str, index))}]" if index else name: values[(slice(None), *index)]
        for name, values in run.signals.items()
        for index in np.ndindex(values.shape[1:])
    }


def telling_signals(run: Trajectory) -> list[str]:
    """Return the signals that have limits, and then those that move, but for the controllers' and delays' own."""
    moving = [name for name, x in columns_of(run).items() if np.ptp(x) > 1e-9 * np.abs(x).max()]
    own = sorted((name for name in moving if "." not in name), key=lambda x: "[" in x)
    return list(
        dict.fromkeys([*run.limits, *(name for name in run.signals if name.endswith(".setpoint")), *own])
    ) or list(columns_of(run))


def _of_run(run: Trajectory) -> Report:
    columns, names = columns_of(run), telling_signals(run)
    rows = []
    for name in names[:_SIGNALS]:
        values, limits = columns[name], run.limits.get(name, (None, None))
        numbers = values[0], values.min(), values.max(), values[-1], *limits
        rows.append([name, unit_of(run.units, name), *map(number, numbers)])
    table = Table("", ["signal", "unit", "first", "lowest", "highest", "last", "low limit", "high limit"], rows)
    remarks = [f"{len(names) - _SIGNALS} more signals moved."] * (len(names) > _SIGNALS)
    title = f"A run up to time {quantity(run.times[-1], unit_of(run.units, 'time'))}"
    return Report(title, [Section(RUN, tables=filled(table), remarks=remarks)])
