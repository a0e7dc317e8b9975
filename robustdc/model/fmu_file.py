"""What an FMU's file says about its model, and whether that is one that can be verified."""

from __future__ import annotations

import io
import math
import os
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from robustdc.errors import InputError, suggest

_MAX_UNPACKED = 2_000_000_000  # bytes
_REAL = ("Real", "Float64")


@dataclass(frozen=True)
class Variable:
    """A real variable of an FMU. In FMI 3 it may be an array."""

    name: str
    reference: int
    shape: tuple[int, ...]
    unit: str

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False)
class FMUFile:
    """An FMU as plain data, which can be sent to any machine. It is co-simulated if it has a `period`."""

    name: str
    content: bytes
    version: int
    identifier: str
    token: str
    period: float | None
    #: The start and the stop of its default experiment.
    times: tuple[float, float]
    states: tuple[Variable, ...]
    inputs: tuple[Variable, ...]
    #: What may be set only before the model is initialised.
    parameters: tuple[Variable, ...]
    outputs: tuple[Variable, ...]


def read_fmu(path: str | os.PathLike[str], outputs: Sequence[str], period: float | None) -> FMUFile:
    """Read an FMU, with these further `outputs`. Without a `period`, model exchange is preferred."""
    name = os.fspath(path)
    try:
        with open(path, "rb") as file:
            content = file.read()
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}.") from None
    members, model = _description(content, name)
    version, experiment = int(model.fmiVersion[0]), model.defaultExperiment
    if version == 1:
        raise InputError(f"{name} follows FMI 1. Export it as FMI 2 or 3.")
    start, stop, step = (_number(getattr(experiment, key, None), name) for key in ("startTime", "stopTime", "stepSize"))
    interface = model.modelExchange if model.modelExchange and not period else model.coSimulation
    if interface is None:
        advice = "Leave period out." if model.modelExchange else "Export it for model exchange."
        raise InputError(f"{name} has no co-simulation{'' if model.modelExchange else ' or model exchange'}. {advice}")
    if interface is model.coSimulation and not (period := period or step):
        raise InputError(f"{name} is for co-simulation, and suggests no step. Give one as period=.")
    _check_binary(name, members, version, interface.modelIdentifier)
    _check_continuous(name, model)
    states = _states(name, model)
    reals = {x.name: x for x in model.modelVariables if x.type in _REAL and x.causality != "independent"}
    given = [x for x in reals.values() if x.causality in ("input", "parameter")]
    for output in outputs:
        if output not in reals:
            raise InputError(f'{name} has no real variable "{output}". {suggest(output, reals)}')
    shown = [x for x in reals.values() if (x.causality == "output" or x.name in outputs) and x not in (*states, *given)]
    inputs = [x for x in given if x.causality == "input" and x.variability == "continuous"]
    groups = states, inputs, [x for x in given if x not in inputs], shown
    times = start, max(stop, start + 1.0)
    variables = (tuple(map(_variable, group)) for group in groups)
    return FMUFile(name, content, version, interface.modelIdentifier, model.guid or "", period, times, *variables)


def _description(content: bytes, name: str) -> tuple[list[str], Any]:
    """Return the names of the files in an FMU, and its model description."""
    try:
        import fmpy
    except ImportError:
        raise InputError('An FMU needs FMPy. Run: pip install "robustdc[fmu]"') from None
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except zipfile.BadZipFile:
        raise InputError(f"{name} is not a zip archive, as an FMU is, or it is cut short. Export it again.") from None
    if "modelDescription.xml" not in archive.namelist():
        raise InputError(f"{name} is no FMU: it has no modelDescription.xml at its top level.")
    if sum(item.file_size for item in archive.infolist()) > _MAX_UNPACKED:
        raise InputError(f"{name} unpacks to more than the limit of {_MAX_UNPACKED // 10**9} GB.")
    try:
        return archive.namelist(), fmpy.read_model_description(io.BytesIO(content), validate=False)
    except Exception as error:  # FMPy raises whatever its parsers do
        raise InputError(f"The modelDescription.xml of {name} cannot be read: {error}") from None


def _check_binary(name: str, members: Sequence[str], version: int, identifier: str | None) -> None:
    import fmpy

    if not re.fullmatch(r"[\w-]+", identifier or ""):
        raise InputError(f"The modelIdentifier of {name} must be a plain name, not {identifier!r}.")
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    if (wanted := f"binaries/{platform}/{identifier}{fmpy.sharedLibraryExtension}") not in members:
        others = sorted({found[1] for member in members if (found := re.fullmatch(r"binaries/([^/]+)/.+", member))})
        compilable = any(re.fullmatch(r"sources/.+\.c", member) for member in members)
        raise InputError(
            f"{name} has no binary for this platform, {wanted}. It has binaries for: {', '.join(others) or 'none'}. "
            + ("Compile its sources with: fmpy compile FILE" if compilable else "Export it for this platform.")
        )


def _check_continuous(name: str, model: Any) -> None:
    """Refuse what may remember more than the continuous states do. A search jumps between states at will."""
    if model.numberOfEventIndicators:
        raise InputError(
            f"{name} has state events, behind which it may hold a mode that no search can set. Write its switches "
            "with min, max or noEvent(), or turn off zero-crossing detection, and export it again."
        )
    for x in model.modelVariables:
        if x.type == "Clock" or (x.variability == "discrete" and x.causality in ("local", "output")):
            raise InputError(
                f'{name} has the discrete variable "{x.name}", a memory that no search can set. Export the continuous '
                "process alone, and give sampled controllers to the Problem."
            )
        if x.type == "Float32" and (x.causality in ("input", "output") or x.derivative):
            raise InputError(f'"{x.name}" of {name} has single precision, too coarse for slopes. Export it as double.')


def _states(name: str, model: Any) -> list[Any]:
    """Return the states in the order of the FMU's own vector."""
    states = [getattr(unknown.variable, "derivative", None) for unknown in model.derivatives]
    if not states or None in states:
        raise InputError(
            f"{name} does not list its continuous states, so they cannot be set. Export it for model exchange."
        )
    return states


def _variable(x: Any) -> Variable:
    unit = x.unit or getattr(x.declaredType, "unit", None) or ""
    return Variable(x.name, x.valueReference, tuple(x.shape or ()), unit)


def _number(text: Any, name: str) -> float:
    try:
        if math.isfinite(value := float(text or 0)):
            return value
    except ValueError:
        pass
    raise InputError(f'The default experiment of {name} has the time "{text}", which is not a number.')
