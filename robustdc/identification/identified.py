"""The result of `identify`, and its JSON."""

from __future__ import annotations

import dataclasses
import importlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from robustdc._stored import Stored
from robustdc._values import Array, finite, frozen_array, positive, whole
from robustdc._version import __version__
from robustdc.errors import InputError, suggest
from robustdc.identification.basis import Basis
from robustdc.identification.family import Family
from robustdc.identification.fir import RobustFIR
from robustdc.identification.sheets import fold
from robustdc.lmi.polytope import Vertex

MAX_LAGS = 20_000
_MAX_STATES = 5000  # of the nominal system, in which each sample of dead time is a state


@dataclass(frozen=True, eq=False)
class Trace:
    """One output of one experiment against the model. The band and the nominal response begin at row `first`."""

    measured: Array
    nominal: Array
    low: Array
    high: Array
    held_out: Array
    first: int


@dataclass(frozen=True, eq=False)
class ExperimentFit:
    """How the model explains one experiment. Each mapping is by output.

    Attributes
    ----------
    name, samples
        The file, and its length after any resampling.
    fit
        `100 (1 - |y - model| / |y - mean y|)` of the nominal model over all rows, in per cent.
    held_out_fit
        The same over the held-out rows, of a model that was chosen and fitted without them.
    outside
        The farthest that a sample lies outside the band of the robust FIR model: noise, and whatever is not linear.
    input_values, traces
        What the report draws; the inputs begin one row before the first. They are not stored.
    """

    name: str
    samples: int
    fit: Mapping[str, float]
    held_out_fit: Mapping[str, float]
    outside: Mapping[str, float]
    input_values: Array | None = dataclasses.field(default=None, repr=False)
    traces: tuple[Trace, ...] = dataclasses.field(default=(), repr=False)


@dataclass(frozen=True, eq=False)
class Identification(Stored):
    """An uncertain linear model of a logged plant, and the evidence for it.

    Attributes
    ----------
    inputs, outputs
        The names, in the order of the model's channels.
    sample_time, time_unit
        The unit is `"s"` for clock times, `"time units"` for a numeric column's own, or `"samples"`.
    estimator, sigmas, lags
        As given to `identify`, or as chosen.
    families
        For each output: the poles, dead times and uncertain weights from which `fir` and `vertices` follow.
    offsets
        Each output at rest with all inputs zero, averaged over the experiments.
    amplitudes
        By input, for `worst_case`.
    held_out_fit
        By output, in per cent, over the held-out rows of all experiments.
    experiments
        An `ExperimentFit` for each.
    notes
        Every assumption that was made, and every reason for doubt.
    integrating
        The outputs that do not settle. Their families, offsets, `gains` and `fir` are of their change per unit of time.
    operating_point
        The mean of each logged input. It is empty in a file that does not hold it.
    offset_errors
        How far each output at rest may lie from the model there, in any experiment. It may be empty likewise.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    sample_time: float
    time_unit: str
    estimator: str
    sigmas: float
    lags: int
    families: tuple[Family, ...] = dataclasses.field(repr=False)
    offsets: tuple[float, ...]
    amplitudes: Mapping[str, float]
    held_out_fit: Mapping[str, float]
    experiments: tuple[ExperimentFit, ...]
    notes: tuple[str, ...]
    integrating: tuple[str, ...] = ()
    operating_point: Mapping[str, float] = dataclasses.field(default_factory=dict)
    offset_errors: tuple[float, ...] = ()

    _noun, _indent = "identified model", None

    def __post_init__(self) -> None:
        positive(self.sample_time, "sample_time")
        whole(self.lags, "lags", most=MAX_LAGS)
        if [len(family.delays) for family in self.families] != [len(self.inputs)] * len(self.outputs):
            raise InputError("There must be one family for each output, with one dead time for each input.")
        for names in (self.inputs, self.outputs):
            if not (isinstance(names, tuple) and {*map(type, names)} == {str} and len({*names}) == len(names)):
                raise InputError(f"The inputs and the outputs must be lists of different names, not {names!r}.")
        for name in self.outputs:
            finite(self.held_out_fit[name], f'The held-out fit of "{name}"')
        if frozen_array(self.offsets, "offsets").shape != (len(self.outputs),):
            raise InputError("There must be one offset for each output.")
        if not all(isinstance(note, str) for note in self.notes):
            raise InputError("The notes must be text.")
        if not (isinstance(self.integrating, tuple) and all(name in self.outputs for name in self.integrating)):
            raise InputError(f"The integrating outputs must be a list of outputs, not {self.integrating!r}.")
        if not isinstance(self.operating_point, Mapping):
            raise InputError("The operating point must hold numbers by input.")
        by_input(self.operating_point, self.inputs, "The operating point")
        errors = frozen_array(self.offset_errors, "offset_errors", 1)
        if len(errors) not in (0, len(self.outputs)) or (errors < 0).any():
            raise InputError("There must be one offset error for each output, and none may be negative.")

    @cached_property
    def fir(self) -> RobustFIR:
        """The robust FIR model, whose intervals hold every experiment's own fit and its confidence region."""
        low, high, tail = map(np.array, zip(*(x.pulse_intervals(self.lags) for x in self.families), strict=True))
        return RobustFIR((low + high) / 2, (high - low) / 2, self.sample_time, tail, np.array(self.offsets))

    @property
    def gains(self) -> dict[str, dict[str, tuple[float, float, float]]]:
        """The steady-state gains by output and input, as (lowest, nominal, highest)."""
        found = {}
        for output, family in zip(self.outputs, self.families, strict=True):
            nominal, members, width = family.gains()
            rows = np.column_stack([members.min(axis=0) - width, nominal, members.max(axis=0) + width]).tolist()
            found[output] = dict(zip(self.inputs, map(tuple, rows), strict=True))
        return found

    def worst_case(self, amplitudes: float | Mapping[str, float] | None = None) -> dict[str, float]:
        """Return each output's largest deviation under inputs that stay within `amplitudes` of their rest values.

        It is exact for the robust FIR model, leaves out noise, and holds for the plant as far as the model does.
        `amplitudes` is one number, or numbers by input; those left out keep their stored values. An integrating
        output has no bound, and gives infinity.
        """
        given = {} if amplitudes is None else by_input(amplitudes, self.inputs, "amplitudes")
        sizes = [given.get(name, self.amplitudes[name]) for name in self.inputs]
        return {
            name: math.inf if name in self.integrating else self.fir.worst_case(sizes, output=index).upper
            for index, name in enumerate(self.outputs)
        }

    def vertices(self, output: str | None = None) -> list[Vertex]:
        """Return the uncertain state-space model from all inputs to one `output`, as `robustdc.lmi` takes it."""
        if output is None and len(self.outputs) == 1:
            output = self.outputs[0]
        if output not in self.outputs:
            raise InputError(f"vertices needs the name of an output, not {output!r}. {suggest(output, self.outputs)}")
        if output in self.integrating:
            raise InputError(f'"{output}" is integrating, so it has no finite gain to bound. Close its loop first.')
        return self.families[self.outputs.index(output)].vertices(self.sample_time)

    def to_control(self) -> Any:
        """Return the nominal model, in deviations, as a discrete-time python-control system with named signals.

        A dot in a name, which python-control reserves, becomes an underscore.
        """
        import control

        inputs, outputs = ([name.replace(".", "_") for name in names] for names in (self.inputs, self.outputs))
        return control.ss(*self._nominal(), inputs=inputs, outputs=outputs)

    def plot(self, *names: str) -> Any:
        """Draw each step response within its uncertainty, and return the Matplotlib figure.

        Parameters
        ----------
        names
            The outputs to show; by default all.
        """
        return _report().plot(self, names)

    def to_frame(self) -> Any:
        """Return a pandas data frame of the gains and dead times, with a row for each output and input."""
        return _report().frame(self)

    def _repr_html_(self) -> str:
        return str(_report().fragment(self))

    def _nominal(self) -> Vertex:
        from scipy.linalg import block_diag

        states = sum(x.basis.order + sum(x.delays) for x in self.families)
        whole(states, "The number of poles and samples of dead time", most=_MAX_STATES)
        systems = [family.system(self.sample_time) for family in self.families]
        systems = [_summed(x) if name in self.integrating else x for name, x in zip(self.outputs, systems, strict=True)]
        A, B, C, D, _ = zip(*systems, strict=True)
        return Vertex(block_diag(*A), np.vstack(B), block_diag(*C), np.vstack(D), self.sample_time)

    def __str__(self) -> str:
        lines = [f"Identified from {len(self.experiments)} experiment(s), every {self.sample_time:g} {self.time_unit}."]
        for (name, worst), gains in zip(self.worst_case().items(), self.gains.values(), strict=True):
            reach = "integrating: gains are per unit of time" if math.isinf(worst) else f"worst deviation {worst:.4g}"
            lines.append(f"{name}: held-out fit {self.held_out_fit[name]:.1f} %, {reach}")
            lines += [
                f"  from {x} (±{self.amplitudes[x]:.4g}): gain {gain:.4g}, between {low:.4g} and {high:.4g}"
                for x, (low, gain, high) in gains.items()
            ]
        return "\n".join([*lines, *self.notes])

    def _content(self) -> dict[str, Any]:
        stored = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        data = {"kind": "identification", "version": __version__} | stored
        data["experiments"] = [{key: getattr(x, key) for key in _STORED} for x in self.experiments]
        data["gains"], data["worst_case"] = self.gains, self.worst_case()
        data["fir"] = {key: getattr(self.fir, key) for key in ("coefficients", "uncertainty", "tail")}
        families = [(x.basis.sections, x.delays, x.nominal, x.members, x.axes) for x in self.families]
        data["families"] = [dict(zip(_FAMILY, family, strict=True)) for family in families]
        return data

    @classmethod
    def _from_content(cls, data: Mapping[str, Any]) -> Self:
        if data.get("kind") != "identification":
            raise InputError('This is no identified model: it lacks "kind": "identification".')
        values = {field.name: data[field.name] for field in dataclasses.fields(cls) if field.name not in _OPTIONAL}
        values |= {key: data[key] for key in _OPTIONAL if key in data}
        values["families"] = [_family(*(x[key] for key in _FAMILY)) for x in data["families"]]
        values["experiments"] = [ExperimentFit(*(x[key] for key in _STORED)) for x in data["experiments"]]
        values["amplitudes"] = {x: finite(data["amplitudes"][x], "An amplitude") for x in data["inputs"]}
        values = {key: tuple(x) if isinstance(x, list) else x for key, x in values.items()}
        return cls(**values)


_FAMILY = ("sections", "delays", "nominal", "members", "axes")
_OPTIONAL = ("integrating", "operating_point", "offset_errors")
_STORED = ("name", "samples", "fit", "held_out_fit", "outside")


def _family(sections: Any, delays: Any, nominal: Any, members: Any, axes: Any) -> Family:
    return Family(Basis(tuple(map(tuple, sections))), tuple(delays), nominal, members, axes)


def _report() -> Any:
    """The reports lie above this package, and load Matplotlib and pandas. So they are looked up on use."""
    return importlib.import_module("robustdc.report.identified")


def _summed(rate: Vertex) -> Vertex:
    """Return the system whose output changes at the rate that `rate` gives."""
    A, B, C, D, dt = rate
    summing = np.hstack([dt * C, [[1.0]]])
    return Vertex(np.vstack([np.pad(A, ((0, 0), (0, 1))), summing]), np.vstack([B, dt * D]), summing, dt * D, dt)


def by_input(given: Any, inputs: Sequence[str], what: str) -> dict[str, float]:
    """Return one number for every input, or the numbers of a mapping under the inputs' own spelling."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(inputs, finite(given, what))
    spelling, found = {fold(name): name for name in inputs}, {}
    for name, value in given.items():
        if name not in inputs and fold(str(name)) not in spelling:
            raise InputError(f'{what} names "{name}", which is not an input. {suggest(name, inputs)}')
        found[name if name in inputs else spelling[fold(str(name))]] = finite(value, f'{what} of "{name}"')
    return found
