"""The user's folder of compiled models. It only saves time, so whatever goes wrong with it counts as a miss.

`ROBUSTDC_CACHE` names another folder, or is `off`. A file appears under its name in one step, and that name ends in a
digest of its content, so neither a killed nor a concurrent process can leave one that is half written and gets loaded.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import time
import uuid
from pathlib import Path

import platformdirs

#: In bytes. A model takes 30 kB to 2 MB, and those that were used longest ago are removed first.
SIZE_LIMIT = 200_000_000
_ABANDONED = 3600  # seconds, after which a file that is still being written belongs to a killed process
_OWN_NAME = re.compile(r"model-[0-9a-f]{32}-[0-9a-f]{32}\.(bin|part)")


def folder() -> Path | None:
    """Return the folder, which may not exist yet; None if the cache is off."""
    setting = os.environ.get("ROBUSTDC_CACHE", "").strip()
    if setting.lower() in ("off", "0", "false", "no"):
        return None
    return Path(os.path.expanduser(setting)).absolute() if setting else platformdirs.user_cache_path("robustdc", False)


def digest(content: bytes) -> str:
    """Return a name for this content."""
    return hashlib.sha256(content).hexdigest()[:32]


def find(key: str) -> Path | None:
    """Return the intact file that is kept under `key`, a `digest`."""
    with contextlib.suppress(OSError):
        home = folder()
        for path in home.glob(f"model-{key}-*.bin") if home and _is_private(home) else ():
            if _is_private(path) and path.stem.endswith(digest(path.read_bytes())):
                with contextlib.suppress(OSError):
                    path.touch()
                return path
            path.unlink()
    return None


def keep(key: str, content: bytes) -> Path | None:
    """Store a file under `key`, and return it if that worked."""
    if not (home := folder()):
        return None
    partial, path = home / f"model-{key}-{uuid.uuid4().hex}.part", home / f"model-{key}-{digest(content)}.bin"
    try:
        home.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(home):
            return None
        partial.touch(0o700, exist_ok=False)
        partial.write_bytes(content)
        partial.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
        return None
    _shrink(SIZE_LIMIT)
    return path


def files() -> dict[Path, os.stat_result]:
    """Return the cache's own files, the latest used first. Anything else in its folder is left alone."""
    found, home = dict[Path, os.stat_result](), folder()
    with contextlib.suppress(OSError):
        for path in home.iterdir() if home else ():
            with contextlib.suppress(OSError):  # another process has just removed it
                found |= {path: path.lstat()} if _OWN_NAME.fullmatch(path.name) else {}
    return dict(sorted(found.items(), key=lambda item: -item[1].st_mtime))


def clear() -> None:
    """Remove every compiled model."""
    _shrink(0)


def _shrink(room: int) -> None:
    for path, status in files().items():
        room -= status.st_size
        if room <= 0 or (path.suffix == ".part" and time.time() - status.st_mtime > _ABANDONED):
            with contextlib.suppress(OSError):  # Windows keeps a library that is in use
                path.unlink()


def _is_private(path: Path) -> bool:
    """Say whether only this user can change it. On Windows the user's profile sees to that."""
    status = path.stat()
    return not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)
