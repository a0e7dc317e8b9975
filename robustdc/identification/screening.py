"""Judging logged experiments: how they start, what is held out, and whether they suffice."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from robustdc._values import Array
from robustdc.errors import InputError
from robustdc.identification.logs import Log

_LAGS = np.array([0, 1, 3, 7, 12, 20])  # uneven, so that no period hides between them
_DEPENDENT = 1e-3  # a singular value, relative to the largest


def with_start(log: Log, inputs: Sequence[str], before: Mapping[str, float] | None) -> Log:
    """Set the inputs before the first row: as given, or zero for a record in which no input moves."""
    if before is not None:
        return dataclasses.replace(
            log, before=np.array([before.get(*x) for x in zip(inputs, log.inputs[0], strict=True)])
        )
    if np.ptp(log.inputs, axis=0).any() or not log.inputs.any():
        return log
    held = ", ".join(f"{name} = {value:g}" for name, value in zip(inputs, log.inputs[0], strict=True))
    note = (
        f"Assumed: {log.name} holds {held} throughout, so it is read as a step from 0 at the first row. "
        "From any other value the gain is wrong; give that value with --before."
    )
    return dataclasses.replace(log, before=np.zeros(len(inputs)), notes=(*log.notes, note))


def moves(log: Log) -> Array:
    """Return the inputs less their values before the first row, shaped (inputs, samples)."""
    return np.asarray(log.inputs - (log.inputs[0] if log.before is None else log.before)).T


def may_start_at_rest(signals: Array) -> bool:
    """Say whether moves shaped (inputs, samples) open still, or with a step in the second row."""
    return bool(((signals[:, 1] == 0) | (signals[:, 1] == signals[:, 2])).all())


def never_moves(log: Log, column: str) -> InputError:
    """Return the error for an input that is constant."""
    return InputError(
        f"{place(log, column)}: the input never moves, which is too little excitation. "
        f'If it was stepped just before the first row, give its earlier value as --before "{column}=VALUE".'
    )


def place(log: Log, column: str) -> str:
    """Return the place of a whole column, to open a message with."""
    return f'{log.name}, column "{column}", rows {log.rows[0]} to {log.rows[1]}'


def check_excitation(logs: Sequence[Log], inputs: Sequence[str], outputs: Sequence[str]) -> None:
    """Refuse inputs that are constant, one sinusoid or ramp, or tied to each other, and outputs that are constant."""
    for index, name in enumerate(inputs):
        if not any(moves(log)[index].any() for log in logs):
            raise never_moves(logs[0], name)
        if _rank(np.vstack([_lagged(log, index) for log in logs])) <= 2:
            raise InputError(
                f"{place(logs[0], name)}: there is too little excitation. The input is no richer than one sinusoid "
                "or ramp, or moves only at an end of the record. Add an experiment with steps."
            )
    joined = np.hstack([moves(log) for log in logs])
    joined = joined / np.linalg.norm(joined, axis=1, keepdims=True)
    for index in range(1, len(inputs)):
        if _rank(joined[: index + 1]) <= index:
            raise InputError(
                f"{place(logs[0], inputs[index])}: the input moves together with {', '.join(inputs[:index])}, which is "
                "too little excitation to tell their effects apart. Leave it out, or add a test that moves it alone."
            )
    for index, name in enumerate(outputs):
        if not any(np.ptp(log.outputs[:, index]) for log in logs):
            raise InputError(f"{place(logs[0], name)}: the output never moves, so there is nothing to identify.")
    for log in logs:
        if not moves(log).any():
            raise never_moves(log, inputs[0])


def held_out(log: Log) -> Array:
    """Mark 30 % of the rows: the last, or in a test that is not alike in both parts, 12 of 40 blocks."""
    tenth = 10 * np.arange(len(log.inputs)) // len(log.inputs)
    early, late = (
        np.ptp(log.inputs[tenth < 6], axis=0) > 0,
        np.ptp(log.inputs[tenth > 5][: (tenth > 5).sum() * 3 // 4], axis=0) > 0,
    )
    if late.any() and early[moves(log).any(axis=1)].all():
        return tenth >= 7
    return np.isin(40 * np.arange(len(tenth)) // len(tenth) % 10, (2, 5, 8))


def _lagged(log: Log, index: int) -> Array:
    signal = moves(log)[index]
    lags = _LAGS * max(len(signal) // 200, 1) if len(signal) >= 60 else np.arange(4).repeat([1, 1, 1, 3])
    if log.before is not None or may_start_at_rest(signal[None]):  # then the first move counts in full
        signal = np.append(np.zeros(lags[-1]), signal)
    columns = np.column_stack([signal[lags[-1] - lag : len(signal) - lag] for lag in lags])
    return np.asarray(columns - columns.mean(axis=0))


def _rank(matrix: Array) -> int:
    singular = np.linalg.svd(matrix, compute_uv=False)
    return int((singular > _DEPENDENT * singular[0]).sum())
