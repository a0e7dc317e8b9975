"""Finding columns by name or number in delimited text, as historians and spreadsheets save it. The cells stay text."""

from __future__ import annotations

import codecs
import csv
import dataclasses
import io
import itertools
import os
import re
import statistics
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from robustdc.errors import InputError, suggest
from robustdc.identification.workbooks import is_workbook, worksheets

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
_PLAIN = re.compile(  # one number or one stamp, and not several
    r"[-+−]?(\d+|\d{1,3}(,\d{3})+(?=\.)|\d{1,3}(\.\d{3})+(?=,))?([.,]\d+|\.)?(?<=[\d.])([eE][-+]?\d+)?"
    r"|(\d+[-/.]\w+[-/.]\d+[ T]?)?(\d+:\d\d(:\d\d(\.\d+)?)?( ?[AP]M|Z|[-+][\d:]+)?)?(?<=\w)"
)
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|average:?|mean:?", re.IGNORECASE)


class _NoColumnError(InputError):
    """A sheet lacks what was asked for, which another sheet of its workbook may have."""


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


def read_sheet(
    path: str | os.PathLike[str], signals: Sequence[str], time: Sequence[str], names: Sequence[str], decimal: str | None
) -> Sheet:
    """Read the columns `signals` and `time` from a file. Without `time`, a column named like a time is taken.

    `names` stand in for a header. A workbook's numbers are written out with the mark `decimal`.
    """
    name, too_large = os.fspath(path), f"is larger than the limit of {MAX_BYTES // 10**6} MB. Export fewer rows or tags"
    try:
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size > MAX_BYTES or len(content := file.read(MAX_BYTES + 1)) > MAX_BYTES:
                raise InputError(f"{name} {too_large}.")
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}.") from None
    if not is_workbook(content):
        return parse_sheet(_decode(content, name, [*signals, *time]), name, signals, time, names)
    found, errors = [], []
    for title, text in worksheets(content, name, decimal or ".", MAX_ROWS + _HEAD_ROWS):
        try:
            found.append(parse_sheet(text, f"{name} [{title}]", signals, time, names))
        except _NoColumnError as error:
            errors.append(error)
    if not found:
        raise errors[0] if errors else InputError(f"{name} is empty.")
    others = [
        f"Assumed: {x.name} has these columns too, and is not read. Save it as a file of its own." for x in found[1:]
    ]
    return dataclasses.replace(found[0], notes=found[0].notes + others)


def parse_sheet(text: str, name: str, signals: Sequence[str], time: Sequence[str], names: Sequence[str] = ()) -> Sheet:
    """Do the work of `read_sheet` on text."""
    if not text.strip():
        raise InputError(f"{name} is empty.")
    text = text.replace("\r\r\n", "\n")  # one line end, translated twice on Windows
    asked, notes = [*signals, *time], []
    separator, line, header = _header(text, name, asked)
    if counted := bool(names) or (all(map(_is_number, asked)) and not _is_header(text, separator, line, header, asked)):
        separator, line, header = _table(text, name)
        if len(names) > len(header):
            raise InputError(f"{name} has {len(header)} columns, but {len(names)} names are given.")
        header = [*names, *header[len(names) :]]
        notes.append(f"{name}: the {len(header)} columns are counted from 1, and the data begin in row {line + 1}.")
    elif all(map(_is_number, asked)):
        notes.append(f"{name}: row {line} is read as a header, so {', '.join(asked)} are names in it, and not counted.")
    if not time:
        time = [cell for cell in header if _TIME_NAME.fullmatch(_UNIT.sub("", fold(cell)))]
        taken = {header[_place(header, signal, f"{name}, row {line}")] for signal in signals}
        time = [cell for cell in time if cell not in taken]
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
        if separator == " " and len(cells) < (len(header) if counted else max(places.values()) + 1):
            wanted = [""] * len(wanted)  # between spaces there is no telling which cell is missing
        if not rows and not counted and skipped < _UNIT_ROWS and not any(map(_VALUE.fullmatch, wanted)):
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
        raise InputError(
            f"{name} is an archive, or a workbook that is encrypted or not .xlsx. Save it as CSV or .xlsx."
        )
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
    text = text.replace("\t", " ") if separator == " " else text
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
        raise _NoColumnError(f"{name} holds no table. Save it as CSV, with a row of column names.")
    return best[1:]


def _is_number(column: str) -> bool:
    return bool(re.fullmatch(r"[0-9]{1,9}", column))


def _is_header(text: str, separator: str, line: int, cells: Sequence[str], numbers: Sequence[str]) -> bool:
    """Say whether a row that may hold these `numbers` names its columns with them, and is not a row of data."""
    above = itertools.takewhile(lambda row: row[0] < line, _rows(text, separator, ""))
    if not all(_matches(cells, number) for number in numbers) or any(_is_data(row) for _, row in above):
        return False
    labels = [cell for cell in cells if cell]
    if not all(map(_VALUE.fullmatch, labels)):
        below = next((row for number, row in _rows(text, separator, "") if number > line), [])
        return _width(cells) == _width(below or cells) and not cells[0].startswith("%")
    # A DataFrame's own labels count from 0, and a tag such as 101 is beyond the last column.
    return labels == [str(place) for place in range(len(labels))] or max(map(int, numbers)) > len(cells)


def _is_data(cells: Sequence[str]) -> bool:
    """Say whether a row is mostly values, and neither a title, a comment nor a header."""
    filled = [cell for cell in cells if cell]
    values = sum(bool(_VALUE.fullmatch(cell)) for cell in filled)
    return len(cells) > 1 and 2 * values > len(filled) and not re.match(r"%|#(?![A-Z/0]+[!?]?$)", cells[0])


def _table(text: str, name: str) -> tuple[str, int, list[str]]:
    """Return the separator, the line before the data, and the header, which is blank if there is none.

    The separator is the one that cuts the most rows into equally many plain values.
    """
    best: tuple[float, str, list[tuple[int, list[str]]], int] | None = None
    for separator in ";\t| ,":  # among equals the first: a comma may be a decimal mark
        try:
            rows = list(itertools.islice(_rows(text[:_HEAD_BYTES], separator, name), _HEAD_ROWS))
        except InputError:
            continue
        data = [cells for _, cells in rows if _is_data(cells)]
        if data:
            width = statistics.mode(map(_width, data))
            plain = sum(bool(_PLAIN.fullmatch(x)) for cells in data if _width(cells) == width for x in cells) / width
            plain += sum(_width(cells) != width for cells in data) * (separator != " ") / 2
            if width > 1 and (best is None or plain > best[0]):
                best = plain, separator, rows, max(width, statistics.mode(map(len, data)) * (separator != " "))
    if best is None:
        raise _NoColumnError(f"{name} holds no table of two or more columns of numbers.")
    _, separator, rows, width = best
    first = next(index for index, (_, cells) in enumerate(rows) if _is_data(cells))
    titles = [cells for _, cells in rows[:first] if len(cells) == width and not any(map(_VALUE.fullmatch, cells))]
    return separator, rows[first][0] - 1, titles[0] if titles and separator != " " else [""] * width


def _width(cells: Sequence[str]) -> int:
    """Return the number of cells up to the last that is filled."""
    return max(place for place, cell in enumerate(cells, 1) if cell)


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
    if not places and _is_number(column):
        if not 1 <= int(column) <= len(header):
            raise _NoColumnError(f"{where} has no column {column}: its columns are counted from 1 to {len(header)}.")
        return int(column) - 1
    if not places:
        advice = suggest(column, [x[:60] for x in header if x])
        if all(_VALUE.fullmatch(cell) for cell in header if cell):
            advice = "If the file has no header, give the columns by number, from 1, or name them with --names."
        raise _NoColumnError(f'{where} has no column "{column}". {advice}')
    if len(places) > 1:
        raise InputError(f'{where}: columns {places[0] + 1} and {places[1] + 1} are both "{column}". Rename one.')
    return places[0]
