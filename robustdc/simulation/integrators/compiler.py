"""Finds a C compiler, and turns sources into a loaded library, through the cache of compiled models.

The compiler is the one that `CC` names. Otherwise it is the first that works of `cc`, `gcc`, `clang`, and that of the
package `ziglang`.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from robustdc.simulation.integrators import cache

Command = tuple[str, ...]

_SECONDS = 600
#: Without fused multiply-adds the rounding is the same whichever instructions the processor has.
_ALWAYS = ("-ffp-contract=off", "-DCASADI_SYMBOL_EXPORT=")
#: Not every compiler knows these. Without the last, GCC leaves wide registers in use when it calls `pow` or `exp`,
#: which then take several times as long.
_IF_KNOWN = (
    *("-march=native", "-fno-math-errno", "-fvisibility=hidden", "-g0", "-pipe"),
    *("-finline-functions", "-fexpensive-optimizations"),
)
_MEND = 'In the folder of robustdc, pip install ".[compiler]" brings one'


class CompilerError(RuntimeError):
    """The model could not be compiled. It then runs uncompiled."""


@dataclass(frozen=True)
class Source:
    """One file. A header has no level of `optimisation`."""

    name: str
    text: str
    optimisation: int | None = None


def load(sources: tuple[Source, ...]) -> ctypes.CDLL:
    """Return the library that these files make. Raises `CompilerError`, which says how to mend that."""
    candidates = compilers()
    for command in candidates:
        if library := _library(command, sources):
            return library
    if setting := os.environ.get("CC"):
        raise CompilerError(f'the C compiler "{setting}" that CC names is missing or failed. Unset CC. {_MEND}')
    raise CompilerError(f"{'no C compiler worked' if candidates else 'there is no C compiler'}. {_MEND}")


def compilers() -> list[Command]:
    """Return the commands to try, each with the full path of its program."""
    if setting := os.environ.get("CC"):
        commands = [split_command(setting)]
    else:
        commands = [("cc",), ("gcc",), ("clang",), *filter(None, [zig()])]
    found = {(os.path.abspath(path), *x[1:]): None for x in commands if x and (path := shutil.which(x[0]))}
    return list(found)


def zig() -> Command | None:
    """Return the compiler of the package `ziglang`, if that is installed."""
    package = importlib.util.find_spec("ziglang")
    return (str(Path(package.origin).with_name("zig")), "cc") if package and package.origin else None


def split_command(text: str) -> Command:
    """Return a program with its options. Quotes keep spaces, and a backslash is part of a path."""
    if os.path.isfile(text):
        return (text,)
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.escape, words.commenters = True, "", ""
    try:
        return tuple(words)
    except ValueError:  # a quote is left open
        return ()


def build(command: Command, sources: Sequence[Source], folder: Path, system: str = sys.platform) -> Path:
    """Compile in `folder` for one `system`, and return the library's file."""
    for source in sources:
        (folder / source.name).write_text(source.text, "utf-8")
    library, objects = {"win32": "model.dll", "darwin": "model.dylib"}.get(system, "model.so"), []
    compiling, linking = ((), ()) if system == "win32" else (("-fPIC",), ("-lm",))

    def run(*arguments: str) -> None:
        subprocess.run([*command, *arguments], cwd=folder, check=True, capture_output=True, timeout=_SECONDS)

    for source in (x for x in sources if x.optimisation is not None):
        objects.append(f"{source.name}.o")
        run(*_ALWAYS, *compiling, f"-O{source.optimisation}", "-c", source.name, "-o", objects[-1])
    run("-O2", "-shared", *objects, "-o", library, *linking)
    return folder / library


@functools.lru_cache(maxsize=16)
def _library(command: Command, sources: tuple[Source, ...]) -> ctypes.CDLL | None:
    with contextlib.suppress(OSError, ValueError, subprocess.SubprocessError):
        program = os.stat(command[0])
        identity = (sources, command, _ALWAYS, _IF_KNOWN, program.st_size, program.st_mtime_ns, _processor())
        key = cache.digest(repr(identity).encode())
        if library := _opened(cache.find(key)):
            return library
        with tempfile.TemporaryDirectory(prefix="robustdc-", ignore_cleanup_errors=True) as folder:
            try:
                built = build(command + _IF_KNOWN, sources, Path(folder))
            except subprocess.CalledProcessError:
                built = build(command, sources, Path(folder))
            return _opened(cache.keep(key, built.read_bytes())) or _opened(built)
    return None


def _opened(path: Path | None) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(str(path)) if path else None
    except OSError:  # it was removed meanwhile, its disk runs no programs, or it was built for another machine
        return None


@functools.cache
def _processor() -> str:
    """Return what tells this processor from others that share the user's home folder."""
    try:
        with open("/proc/cpuinfo", errors="replace") as file:
            lines = file.read(20_000).splitlines()
    except OSError:
        lines = []
    features = sorted({x for x in lines if x.startswith(("model name", "flags", "Features", "CPU part"))})
    return repr(
        (sys.platform, platform.machine(), platform.libc_ver()[1] if lines else "", features or platform.node())
    )
