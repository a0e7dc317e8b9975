"""A running FMU, behind one set of calls for FMI 2 and 3."""

from __future__ import annotations

import contextlib
import ctypes
import io
import os
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Sequence
from typing import Any

from robustdc.errors import InputError, ModelError
from robustdc.model.fmu_file import FMUFile, Variable

_TOLERANCE = 1e-10  # asked of the FMU's own solvers, since slopes are taken by differences


class FMUError(ArithmeticError):
    """The FMU could not do what was asked at these values. To a search that is as a NaN in a NumPy model."""


class Instance:
    """An FMU that is unpacked into a temporary folder under `parent`, which goes when this object does."""

    def __init__(self, file: FMUFile, parent: str | None) -> None:
        from fmpy import fmi2, fmi3

        self._file, self._old, self.pid = file, file.version == 2, os.getpid()
        self.folder = tempfile.mkdtemp(prefix="robustdc-fmu-", dir=parent)
        #: What the FMU has logged since it was last restarted.
        self.messages: list[str] = []
        self._time, self._fresh, loaded = 0.0, True, list[Any]()
        weakref.finalize(self, _release, loaded, self.folder, self.pid)
        kinds = (fmi2.FMU2Model, fmi2.FMU2Slave) if self._old else (fmi3.FMU3Model, fmi3.FMU3Slave)
        try:
            zipfile.ZipFile(io.BytesIO(file.content)).extractall(self.folder)
            with contextlib.chdir(os.curdir):  # FMPy stays in the library's folder if it cannot load it
                kind = kinds[file.period is not None]
                self._fmu = kind(guid=file.token, modelIdentifier=file.identifier, unzipDirectory=self.folder)
            loaded.append(self._fmu)
            self._instantiate()
        except Exception as error:  # FMPy raises plain exceptions
            _release(loaded, self.folder, self.pid)
            raise InputError(f"{file.name} cannot be loaded: {error} {' '.join(self.messages)}".strip()) from None

    def restart(self, time: float, variables: Sequence[Variable], values: Sequence[float]) -> None:
        """Forget the past, and initialise the model at `time` with these start values."""
        from fmpy.fmi1 import FMICallException

        fmu = self._fmu
        if not self._fresh:
            try:
                fmu.reset()
            except FMICallException:  # some exporters leave it out
                (fmu.fmi2FreeInstance if self._old else fmu.fmi3FreeInstance)(fmu.component)
                self._instantiate()
        self._time, self._fresh = time, False
        self.messages.clear()
        self.set(variables, values)
        if self._old:
            fmu.setupExperiment(tolerance=_TOLERANCE, startTime=time)
            fmu.enterInitializationMode()
        else:
            fmu.enterInitializationMode(tolerance=_TOLERANCE, startTime=time)
        fmu.exitInitializationMode()
        if self._file.period is None:
            self._leave_event_mode()

    def set(self, variables: Sequence[Variable], values: Sequence[float]) -> None:
        """Set variables from one flat list."""
        if variables:
            (self._fmu.setReal if self._old else self._fmu.setFloat64)([x.reference for x in variables], values)

    def get(self, variables: Sequence[Variable]) -> list[float]:
        """Return variables as one flat list."""
        if not variables:
            return []
        references = [x.reference for x in variables]
        size = sum(x.size for x in variables)
        return list(self._fmu.getReal(references) if self._old else self._fmu.getFloat64(references, size))

    def rates(self, time: float, states: Sequence[float], inputs: Sequence[float]) -> list[float]:
        """Return the time derivatives, in model exchange."""
        fmu, vector = self._fmu, (ctypes.c_double * len(states))(*states)
        if time != self._time:
            fmu.setTime(time)
            self._time = time
        self.set(self._file.inputs, inputs)
        fmu.setContinuousStates(vector, len(vector))
        (fmu.getDerivatives if self._old else fmu.getContinuousStateDerivatives)(vector, len(vector))
        return list(vector)

    def accept(self) -> None:
        """Tell the model that its present values are part of a run, which is when it would store them."""
        if any(self._fmu.completedIntegratorStep()):
            raise ModelError(
                f"{self._file.name} asks for an event after a step, as for a change of states. Remove that."
            )

    def step(self, inputs: Sequence[float]) -> list[float]:
        """Return the states one period later, in co-simulation."""
        period = float(self._file.period or 0)
        self.set(self._file.inputs, inputs)
        flags = self._fmu.doStep(self._time, period)
        if not self._old and any(flags[1:3]):
            raise FMUError("the FMU ended its step early")
        self._time += period
        return self.get(self._file.states)

    def _instantiate(self) -> None:
        from fmpy import fmi2

        messages = self.messages  # a callback that held `self` would keep the folder for longer

        def log(*arguments: Any) -> None:
            messages[:] = [*messages[-2:], (arguments[-1] or b"").decode(errors="replace")]

        if self._old:
            callbacks = fmi2.fmi2CallbackFunctions()
            callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(log)
            callbacks.allocateMemory = fmi2.defaultCallbacks.allocateMemory
            callbacks.freeMemory = fmi2.defaultCallbacks.freeMemory
            self._fmu.instantiate(callbacks=callbacks)
        else:
            self._fmu.instantiate(logMessage=log)

    def _leave_event_mode(self) -> None:
        for _ in range(100):
            again, stop, _, _, timed, _ = (
                self._fmu.newDiscreteStates() if self._old else self._fmu.updateDiscreteStates()
            )
            if timed:
                raise ModelError(
                    f"{self._file.name} has time events, but a plant must not change with time. Make what varies an "
                    "input of the FMU, and give sampled controllers to the Problem."
                )
            if not (again or stop):
                self._fmu.enterContinuousTimeMode()
                return
        raise FMUError("the FMU does not get past its initialisation")


def _release(loaded: list[Any], folder: str, pid: int) -> None:
    if os.getpid() != pid:  # a forked copy leaves both to their owner
        return
    while loaded:
        if (fmu := loaded.pop()).component:
            fmu.freeInstance()
        else:
            fmu.freeLibrary()
    shutil.rmtree(folder, ignore_errors=True)
