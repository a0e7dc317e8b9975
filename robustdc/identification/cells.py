"""The cells of a sheet as numbers and times."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np

from robustdc._values import Array
from robustdc.errors import InputError
from robustdc.identification.sheets import Sheet, fold

_SPELLINGS = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": " ", "'": " "})
_NUMBER = {
    mark: re.compile(  # with an exponent, or with thousands marks
        rf"[-+]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
        rf"|[1-9]\d{{0,2}}(?:[{other} ]\d{{3}})+(?:[{mark}]\d*)?)"
    )
    for mark, other in (".,", ",.")
}
_DAY_AND_MONTH = re.compile(r"^(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d{2})(?!\d)[ ,T]*")
_CLOCK = re.compile(r"\d+:\d\d:\d\d([.,]\d+)?")
_HALF_DAY_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)? ?[ap]m", re.IGNORECASE)
_MISSING = re.compile(r"\D*|#.*|bad.*|\[-?\d+\] \D+", re.IGNORECASE)  # also #DIV/0! and [-11059] No Good Data
_LARGEST = 1e30  # historians mark a missing value with numbers such as 3.4e38


def read_numbers(sheet: Sheet, column: str, decimal: str | None, *, holes: bool = False) -> tuple[Array, list[str]]:
    """Return a column as finite numbers, and a note if its decimal mark had to be assumed.

    With `holes`, a cell that stands for a missing value gives NaN. A malformed number is refused all the same.
    """
    cells, notes = [cell.translate(_SPELLINGS) for cell in sheet.columns[column]], []
    mark = decimal or _shown_mark(cells)
    if mark is None:
        doubt = next((index for index, cell in enumerate(cells) if re.search(r"\d[.,]\d", cell)), None)
        mark = "." if doubt is None else _mark_of_file(sheet)
        if mark is None and doubt is not None:
            mark = "." if "." in cells[doubt] else ","
            doubtful = f'{sheet.where(column, doubt)}: the "{mark}" in "{cells[doubt]}"'
            if mark == "," and sheet.separator != ";":
                raise InputError(f'{doubtful} may mark decimals or thousands. Give --decimal "," or --decimal ".".')
            if sheet.separator == ";":
                notes.append(f"{doubtful} is read as the decimal mark. If it marks thousands, give --decimal.")
    mark = mark or "."
    plain = str.maketrans({" ": None, ".": None, ",": None} | {mark: "."})
    values = np.array([float(cell.translate(plain)) if _NUMBER[mark].fullmatch(cell) else np.nan for cell in cells])
    unusable = np.flatnonzero(~(np.abs(values) < _LARGEST)).tolist()
    missing = {index for index in unusable if not np.isnan(values[index]) or _MISSING.fullmatch(cells[index])}
    if bad := [index for index in unusable if not (holes and index in missing)]:
        cell = sheet.columns[column][bad[0]]
        what = f"{cell[:40]!r} is not a usable number" if cell else "the cell is empty"
        more = f" ({len(bad)} such cells in all)" if len(bad) > 1 else ""
        remedy = "Mend it, or split the file there into two experiments"
        if bad[0] in missing and column not in sheet.time:
            remedy += ", or fill in up to N such cells in a row with --bridge N"
        raise InputError(f"{sheet.where(column, bad[0])}: {what}{more}. {remedy}.")
    values[unusable] = np.nan
    return values, notes


def _shown_mark(cells: Sequence[str]) -> str | None:
    """Return the decimal mark of most of the cells that can be read in only one way."""
    readings = [(bool(_NUMBER["."].fullmatch(x)), bool(_NUMBER[","].fullmatch(x))) for x in set(cells)]
    points, commas = readings.count((True, False)), readings.count((False, True))
    return None if not points + commas else "." if points >= commas else ","


def _mark_of_file(sheet: Sheet) -> str | None:
    return _shown_mark([cell.translate(_SPELLINGS) for cells in sheet.columns.values() for cell in cells])


def read_times(sheet: Sheet, decimal: str | None, dates: str | None) -> tuple[Array, bool, list[str]]:
    """Return the time of each row since the first, whether it is known to be in seconds, and notes."""
    column, first = sheet.time[0], sheet.columns[sheet.time[0]][0].translate(_SPELLINGS)
    if len(sheet.time) == 1 and any(pattern.fullmatch(first) for pattern in _NUMBER.values()):
        times, notes = read_numbers(sheet, column, decimal)
        if 25_000 < times[0] < 75_000 and 0 < np.ptp(times) < len(times) / 2:
            place = f'{sheet.where(column, 0)}: "{first}"'
            if re.search("date|datum|stamp", fold(column)):
                return (times - times[0]) * 86_400, True, [*notes, f"{place} is read as a spreadsheet's date, in days."]
            notes.append(f"{place} is read as a plain number. If it is a spreadsheet's date, the unit of time is days.")
        return times - times[0], False, notes
    cells = [" ".join(" ".join(parts).split()) for parts in zip(*(sheet.columns[x] for x in sheet.time), strict=True)]
    cells = [re.sub(r"(:\d\d),(\d)", r"\1.\2", cell) for cell in cells]
    if re.fullmatch(r"\d+:\d\d(\.\d+)?", cells[0]):
        minutes = "." in cells[0]
        note = f'{sheet.where(column, 0)}: "{first}" is read as {"minutes:seconds" if minutes else "hours:minutes"}.'
        return _complete(sheet, cells, _seconds([f"0:{x:0>7}" if minutes else f"{x}:00" for x in cells])), True, [note]
    if not _DAY_AND_MONTH.match(first):
        return _complete(sheet, cells, _seconds(cells)), True, []
    readings = [
        _seconds([_DAY_AND_MONTH.sub(partial(_iso_date, day=day), cell) for cell in cells])
        for day, order in ((1, "day-first"), (2, "month-first"))
        if dates in (None, order)
    ]
    valid = [reading for reading in readings if not np.isnan(reading).any()]
    if len(valid) < 2:
        return _complete(sheet, cells, min(readings, key=lambda reading: int(np.isnan(reading).sum()))), True, []
    differ = np.flatnonzero(valid[0] != valid[1])
    if len(differ):
        raise InputError(
            f'{sheet.where(column, differ[0])}: the date "{cells[differ[0]]}" is ambiguous. '
            "Give --dates day-first or --dates month-first."
        )
    note = f'{sheet.where(column, 0)}: the date "{first}" is ambiguous, but both readings give the same time steps.'
    return valid[0], True, [note]


def _iso_date(match: re.Match[str], day: int) -> str:
    year = match[3] if len(match[3]) == 4 else f"20{match[3]}"
    return f"{year}-{match[3 - day]:0>2}-{match[day]:0>2} "


def _seconds(cells: Sequence[str]) -> Array:
    """Return seconds since the first stamp, with NaN for each that cannot be read."""
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    stamps = pd.Series([cell.strip() for cell in cells], dtype=object)
    with warnings.catch_warnings(action="ignore"):  # pandas remarks on the formats that it infers
        if _CLOCK.fullmatch(cells[0]):
            read = pd.to_timedelta(stamps.where(stamps.str.fullmatch(_CLOCK.pattern)), errors="coerce")
        else:
            if _HALF_DAY_CLOCK.fullmatch(cells[0]):
                stamps = "2000-01-01 " + stamps
            dated = stamps.where(stamps.str.match(r"\d{4}\D|.*[A-Za-z]{3}") & stamps.str.contains(r"\d"))
            form = "ISO8601" if re.match(r"\d{4}\D", stamps[0]) else guess_datetime_format(stamps[0]) or "mixed"
            read = pd.to_datetime(dated, format=form, errors="coerce", utc=True)
            if read.isna().any():
                # The slow parser would swap an impossible month with the day, so such a stamp is kept from it.
                rest = dated.where(read.isna() & ~stamps.str.match(r"\d{4}\D(?:1[3-9]|[2-9]\d)"))
                read = read.fillna(pd.to_datetime(rest, format="mixed", errors="coerce", utc=True))
    if read.isna().all():
        return np.full(len(cells), np.nan)
    seconds = np.asarray((read - read.dropna().iloc[0]).dt.total_seconds(), dtype=float)
    dateless = _CLOCK.fullmatch(cells[0]) or _HALF_DAY_CLOCK.fullmatch(cells[0])
    return np.unwrap(seconds, period=86_400) if dateless else seconds  # a clock alone may pass midnight


def _complete(sheet: Sheet, cells: Sequence[str], seconds: Array) -> Array:
    bad = np.flatnonzero(np.isnan(seconds))
    if len(bad):
        raise InputError(
            f"{sheet.where(sheet.time[0], bad[0])}: {cells[bad[0]][:40]!r} is not a time. "
            "Write a number, a clock time such as 13:45:00, or a stamp such as 2024-01-31 13:45:00."
        )
    return seconds
