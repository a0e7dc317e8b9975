"""The worksheets of an `.xlsx` file as delimited text, so that one reader serves both."""

from __future__ import annotations

import csv
import datetime
import io
import re
import warnings
import zipfile
from typing import Any

from robustdc.errors import InputError

_MAX_UNPACKED = 500_000_000  # bytes


def is_workbook(content: bytes) -> bool:
    """Say whether a file is an Office Open XML workbook, whatever its name."""
    return content.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in content


def worksheets(content: bytes, name: str, decimal: str, most_rows: int) -> list[tuple[str, str]]:
    """Return the title and the text of each visible worksheet that is not empty, with one line for each row."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(f'{name} is a workbook. Save it as CSV, or run: pip install "robustdc[xlsx]"') from None
    try:
        if sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist()) > _MAX_UNPACKED:
            raise InputError(f"{name} unpacks to over {_MAX_UNPACKED // 10**6} MB. Export fewer rows or tags.")
        with warnings.catch_warnings(action="ignore"):  # openpyxl remarks on styles and extensions that it drops
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            texts = [(sheet.title, _text(sheet, name, decimal, most_rows)) for sheet in visible]
    except InputError:
        raise
    except Exception as error:  # the zip, the XML and openpyxl each have errors of their own
        raise InputError(f"{name} is a damaged workbook: {error}. Save it again.") from None
    return [(title, text) for title, text in texts if text.strip()]


def _text(sheet: Any, name: str, decimal: str, most_rows: int) -> str:
    sheet.reset_dimensions()  # some programs state too small a range
    rows, filled = [], 0
    for row in sheet.iter_rows(values_only=True):
        cells = [_cell(value, decimal) for value in row]
        rows.append(cells if any(cells) else [])
        if (filled := filled + any(cells)) > most_rows:
            raise InputError(f"{name} [{sheet.title}] has too many rows. Export it at a longer interval.")
    width, text = max(map(len, rows), default=0), io.StringIO()
    csv.writer(text, delimiter="|", lineterminator="\n").writerows(x and x + [""] * (width - len(x)) for x in rows)
    return text.getvalue()


def _cell(value: Any, decimal: str) -> str:
    if isinstance(value, float):  # a fourth decimal keeps 1.234 from being read as thousands
        return re.sub(r"(\.\d{3})(?!\d)", r"\g<1>0", repr(value)).replace(".", decimal)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, bool):
        return str(int(value))
    return "" if value is None else " ".join(str(value).split())
