"""The jump of a controller that calls a solver at every sample."""

from __future__ import annotations

from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.model.constrained_mpc import MPC, answer_with_slopes, in_two_parts, room_to_limits
from robustdc.model.controllers import label_of
from robustdc.model.namespace import Namespace, call
from robustdc.simulation.functions import Plain, Traced
from robustdc.simulation.tracing import Tracer


class SolvingJump(Plain):
    """It sets the states `rows`. What the `law` reads is traced if it can be, so only its solver runs in Python."""

    def __init__(self, law: MPC, tracer: Tracer, rows: Array, states: int) -> None:
        gather, count, self._solve = in_two_parts(law)
        self._read = tracer.function(lambda values, _: list(call(gather, label_of(law), Namespace(values))), count)
        self._law, self._rows = law, rows
        super().__init__(self._jump, states)

    def _jump(self, z: Array, d: Array, p: Array) -> Any:
        after = z.copy()
        after[self._rows] = self._solve(self._read(z, d, p))
        return after

    def linearise(self, z: Array, d: Array, p: Array, sizes: Array) -> tuple[Array, Array]:
        """Return the value and its Jacobian from one solution and its active limits, unless the weights move."""
        arguments, reading = self._read.linearise(z, d, p, sizes)
        answer, slopes = answer_with_slopes(self._law, arguments)
        if reading[slopes.shape[1] :].any():
            return super().linearise(z, d, p, sizes)
        after, jacobian = z.copy(), np.eye(len(z), len(z) + len(d))
        after[self._rows], jacobian[self._rows] = answer, slopes @ reading[: slopes.shape[1]]
        return after, jacobian

    def kinked(self, z: Array, d: Array, p: Array) -> Traced | None:
        """Return a function with a kink where the law meets each limit, for the weights at this point."""
        if not isinstance(self._read, Traced):
            return None
        return self._read.clipped(room_to_limits(self._law, self._read(z, d, p)))
