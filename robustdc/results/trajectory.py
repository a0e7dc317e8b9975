"""One time run."""

from __future__ import annotations

from dataclasses import dataclass, field

from robustdc._values import Array
from robustdc.errors import InputError, suggest
from robustdc.results.viewable import Viewable


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Viewable):
    """A time run. `run["T"]` gives one signal, with time on the first axis.

    Attributes
    ----------
    times
        The instants. One at which something jumps appears twice: before and after.
    signals
        By name.
    limits, units
        The problem's, by name. A limit is `(low, high)`, with None for an open end.
    """

    times: Array
    signals: dict[str, Array]
    limits: dict[str, tuple[float | None, float | None]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Array:
        if name not in self.signals:
            raise InputError(f'There is no signal "{name}". {suggest(name, self.signals)}')
        return self.signals[name]

    def __repr__(self) -> str:
        return f"Trajectory of {', '.join(self.signals)} at {len(self.times)} instants up to {self.times[-1]:g}"
