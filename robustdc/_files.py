"""Reading JSON, and writing files so that a failure loses nothing."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

from robustdc.errors import InputError

_MAX_BYTES = 200_000_000


def read_json(path: str | os.PathLike[str]) -> Any:
    """Return the content of a JSON file in UTF-8, UTF-16 or UTF-32."""
    try:
        with open(path, "rb") as file:  # a pipe or a device states no size, so the reading is limited too
            if os.fstat(file.fileno()).st_size > _MAX_BYTES or len(content := file.read(_MAX_BYTES + 1)) > _MAX_BYTES:
                raise InputError(f"it is larger than the limit of {_MAX_BYTES // 10**6} MB")
        return json.loads(content)
    except UnicodeDecodeError:
        raise InputError(f"{path} cannot be read as JSON: it is not Unicode text. Save it as UTF-8.") from None
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} cannot be read as JSON: {getattr(error, 'strerror', None) or error}.") from None


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that `write_atomically` could not write, leaving everything as it is."""
    target = Path(path).resolve()
    try:
        if target.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"{path} is read-only. Choose another file.")
        if not _is_special(path):
            scratch = _beside(target)
            scratch.touch()
            scratch.unlink()
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Check that its folder exists.") from None


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Replace a file with `text` in one step, so that it never holds half of it."""
    target = Path(path).resolve()
    scratch = Path(path) if _is_special(path) else _beside(target)
    try:
        # A name from a command line or a folder may hold bytes that are not Unicode.
        with scratch.open("w", encoding="utf-8", errors="backslashreplace") as file:
            file.write(text)
            if _is_special(path):
                return
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            with contextlib.suppress(OSError):  # some file systems keep no permissions
                shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    finally:
        if not _is_special(path) and os.path.exists(scratch):
            scratch.unlink()


def _is_special(path: str | os.PathLike[str]) -> bool:
    """Devices and pipes are written to, never replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _beside(target: Path) -> Path:
    return target.with_name(f".robustdc-{uuid.uuid4().hex}.tmp")
