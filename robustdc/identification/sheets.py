"""Finding named columns in delimited text, as historians and spreadsheets save it. The cells stay text."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from robustdc.errors import InputError, suggest

MAX_BYTES = 50_000_000
MAX_ROWS = 200_000
_HEAD_ROWS = 200  # searched for the header
_HEAD_BYTES = 400_000
_UNIT_ROWS = 4
_SEPARATORS = ",;\t| "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949", "cp950", "cp850")
_UNIT = re.compile(r"\s*(\[[^\]]*\]|\([^)]*\))$")
_TIME_NAME = re.compile(r"(date[ _/-]?)?time[ _]?(stamp)?|date|(elapsed[ _])?time_(s|sec|min|h)|zeit(stempel)?|datum")
_VALUE = re.compile(r"[-+−(]?[.,]?\d[\d\s.,:/eET+Z)-]*|.*\d:\d\d.*|bad.*|nan|#.*|i/o timeout|no data", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|average:?|mean:?", re.IGNORECASE)


@dataclass(frozen=True)
class Sheet:
    """The wanted columns of one file, by the names that were asked for. `rows` are the file's own line numbers."""

    name: str
    separator: str
    rows: list[int]
    columns: dict[str, list[str]]
    time: tuple[str, ...]
    notes: list[str]

    def where(self, column: str, index: int) -> str:
        """Return the place of a cell, to open a message with."""
        return f'{self.name}, column "{column}", row {self.rows[index]}'


def read_sheet(path: str | os.PathLike[str], signals: Sequence[str], time: Sequence[str]) -> Sheet:
    """Read the columns `signals` and `time` from a file. Without `time`, a column named like a time is taken."""
    name, too_large = os.fspath(path), f"is larger than the limit of {MAX_BYTES // 10**6} MB. Export fewer rows or tags"
    try:
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size > MAX_BYTES or len(content := file.read(MAX_BYTES + 1)) > MAX_BYTES:
                raise InputError(f"{name} {too_large}.")
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}.") from None
    return parse_sheet(_decode(content, name, [*signals, *time]), name, signals, time)


def parse_sheet(text: str, name: str, signals: Sequence[str], time: Sequence[str]) -> Sheet:
    """Do the work of `read_sheet` on text."""
    if not text.strip():
        raise InputError(f"{name} is empty.")
    text = text.replace("\r\r\n", "\n")  # one line end, translated twice on Windows
    separator, line, header = _header(text, name, [*signals, *time])
    notes = []
    if not time:
        time = [cell for cell in header if _TIME_NAME.fullmatch(_UNIT.sub("", fold(cell)))]
        time = [cell for cell in time if not any(_matches([cell], signal) for signal in signals)]
        if len(time) > 1 and sorted(map(fold, time)) not in (["date", "time"], ["datum", "zeit"]):
            raise InputError(f"{name}, row {line}: any of {', '.join(time)} may be the time. Name one with --time.")
        time = sorted(time, key=fold)
        notes += [f'{name}: the time is taken from "{" ".join(time)}".'] if time else []
    places = {column: _place(header, column, f"{name}, row {line}") for column in [*signals, *time]}
    if len(set(places.values())) < len(signals) + len(time):
        raise InputError(f"{name}: one column is named twice among the inputs, the outputs and the time.")
    rows: list[int] = []
    columns: dict[str, list[str]] = {column: [] for column in places}
    skipped = 0
    for row, cells in _rows(text, separator, name):
        if row <= line or cells == header:  # exports that are joined repeat the header
            continue
        wanted = [cells[place] if place < len(cells) else "" for place in places.values()]
        if not rows and skipped < _UNIT_ROWS and not any(map(_VALUE.fullmatch, wanted)):
            skipped += 1
            notes.append(f"{name}: row {row} holds no values and is skipped, as a row of units.")
        elif _SUMMARY.fullmatch(cells[0]):
            notes.append(f'{name}: row {row}, "{cells[0]}", is skipped.')
        elif any(cells[len(header) :]):
            raise InputError(
                f"{name}, row {row} has {len(cells)} cells under {len(header)} names. "
                "A number that holds the separator, such as a decimal comma, must be in quotes."
            )
        elif len(rows) == MAX_ROWS:
            raise InputError(f"{name} has more than the limit of {MAX_ROWS} rows. Export it at a longer interval.")
        else:
            rows.append(row)
            for values, cell in zip(columns.values(), wanted, strict=True):
                values.append(cell)
    if not rows:
        raise InputError(f"{name} has no rows of data below its header in row {line}.")
    return Sheet(name, separator, rows, columns, tuple(time), notes)


def fold(name: str) -> str:
    """Return a name without the differences of letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _decode(content: bytes, name: str, wanted: Sequence[str]) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{name} is a workbook or an archive, not text. Save it as CSV.")
    marked = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    head = content[:_HEAD_BYTES]
    if not marked and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(marked or "utf-8-sig")
    except UnicodeDecodeError as error:
        if marked:
            raise InputError(f"{name} is damaged: byte {error.start} is not {marked}. Export it again.") from None
    # Numbers are the same in every code page, so the right one is any that spells the names that were asked for.
    for encoding in _CODE_PAGES:
        folded = fold(head.decode(encoding, "replace"))
        if all(fold(column) in folded for column in wanted):
            return content.decode(encoding, "replace")
    import charset_normalizer

    guess = charset_normalizer.from_bytes(head).best()
    return content.decode(guess.encoding if guess else "cp1252", "replace")


def _rows(text: str, separator: str, name: str) -> Iterator[tuple[int, list[str]]]:
    """Give the rows that are not blank, each with its line number."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip().strip("\ufeff") for cell in row]
            if any(cells) and not cells[0].startswith("```"):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{name}, row {reader.line_num} is not CSV: {error}. Look for an open quote.") from None


def _header(text: str, name: str, wanted: Sequence[str]) -> tuple[str, int, list[str]]:
    """Return the separator, line and cells of the row that holds all the names and is followed by values."""
    best: tuple[tuple[int, bool, bool], str, int, list[str]] | None = None
    for separator in _SEPARATORS:
        try:
            rows = list(itertools.islice(_rows(text[:_HEAD_BYTES], separator, name), _HEAD_ROWS))
        except InputError:
            continue  # with the wrong separator a quote may never close
        for index, (line, cells) in enumerate(rows):
            cells = [cells[0].removeprefix("#").strip() or cells[0], *cells[1:]]  # as numpy.savetxt writes it
            found = [places[0] for column in wanted if (places := _matches(cells, column))]
            below = rows[index + 1][1] if index + 1 < len(rows) else []
            valued = any(_VALUE.fullmatch(below[place]) for place in found if place < len(below))
            rank = len(found), separator != " " and len(cells) == len(below) > 1, valued
            if best is None or rank > best[0]:
                best = rank, separator, line, cells
            if valued and len(found) == len(wanted):
                return separator, line, cells
    if best is None:
        raise InputError(f"{name} holds no table. Save it as CSV, with a row of column names.")
    return best[1:]


def _matches(header: Sequence[str], column: str) -> list[int]:
    """Return the places of a name: as typed if it is there, else in any letter case, else without its unit."""
    folded, wanted = [fold(cell) for cell in header], fold(column)
    return (
        [place for place, cell in enumerate(header) if cell == column]
        or [place for place, cell in enumerate(folded) if cell == wanted]
        or [place for place, cell in enumerate(folded) if _UNIT.sub("", cell) == wanted]
    )


def _place(header: Sequence[str], column: str, where: str) -> int:
    places = _matches(header, column)
    if not places:
        raise InputError(f'{where} has no column "{column}". {suggest(column, [x[:60] for x in header if x])}')
    if len(places) > 1:
        raise InputError(f'{where}: columns {places[0] + 1} and {places[1] + 1} are both "{column}". Rename one.')
    return places[0]
