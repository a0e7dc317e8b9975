"""The state estimate that an MPC predicts from, which leaves no offset (Muske and Badgwell 2002)."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import scipy

from robustdc._values import Array, whole
from robustdc.errors import InputError
from robustdc.mpc.linear import MARGINAL, LinearModel, spectral_radius

_SWEEPS = 30  # of scaling rows and columns in turn


class Observer:
    """How an MPC carries its model's state from one sample to the next.

    A stable model runs open loop. One that integrates or is unstable would drift away from the plant. It gets one more
    state for each output, a constant load that nobody measures, and a Kalman filter corrects all states from the
    measurements. The loads enter where the inputs do, as far as the outputs can tell those apart.

    Parameters
    ----------
    model
        The prediction model.
    horizon
        The controller's, in periods. The filter is tuned so that it finds a load in about that time.

    Attributes
    ----------
    model
        The model with its loads as the last states.
    gain
        From the errors of the predicted outputs to the state, shaped (states, outputs). Zero for a stable model.
    """

    def __init__(self, model: LinearModel, horizon: int) -> None:
        self._corrects = spectral_radius(model.A) > 1 - MARGINAL
        self.model = _with_loads(model) if self._corrects else model
        self.gain = np.zeros(self.model.C.T.shape)
        if self._corrects:
            self.gain = _kalman_gain(self.model, whole(horizon, "horizon"))

    def next_state(self, x: Any, previous: Any, w: Any, y: Any, u: Any) -> Array:
        """Return the state for the next sample.

        Parameters
        ----------
        x, previous, w, y
            The state, the last inputs, the measured values and the outputs, as the programme was given them.
        u
            The inputs that it returned.
        """
        model = self.model
        if self._corrects:
            expected = model.y0 + model.C @ x + model.D @ (previous - model.u0) + model.F @ (w - model.w0)
            x = x + self.gain @ (y - expected)
        return np.asanyarray(model.A @ x + model.B @ (u - model.u0) + model.E @ (w - model.w0))


def _with_loads(model: LinearModel) -> LinearModel:
    """Add as many loads as outputs, such that every error that lasts is explained in one way only."""
    (count, n), inputs = model.C.shape, len(model.u0)
    change = model.A - np.eye(n)
    np.fill_diagonal(change, np.where(np.abs(np.diag(change)) > MARGINAL, np.diag(change), 0))
    at_rest = np.block([[change, model.B], [model.C, model.D]])
    rows, columns = _scales(at_rest)
    # On the inputs first, then on the outputs, and last on single states.
    candidates = np.hstack([at_rest[:, n:], np.diag(1 / rows)[:, np.roll(np.arange(n + count), count)]])
    scaled = rows[:, None] * candidates * np.append(columns[n:], np.ones(n + count))
    basis, chosen = rows[:, None] * at_rest[:, :n] * columns[:n], list[int]()
    for index in range(inputs + n + count):
        if np.linalg.matrix_rank(wider := np.column_stack([basis, scaled[:, index]]), rtol=1e-8) == wider.shape[1]:
            basis, chosen = wider, [*chosen, index]
    if len(chosen) < count:
        raise _unseen()
    into_states, into_outputs = np.split(candidates[:, chosen], [n])
    return dataclasses.replace(
        model,
        A=np.block([[model.A, into_states], [np.zeros((count, n)), np.eye(count)]]),
        B=np.pad(model.B, ((0, count), (0, 0))),
        E=np.pad(model.E, ((0, count), (0, 0))),
        C=np.hstack([model.C, into_outputs]),
    )


def _kalman_gain(model: LinearModel, horizon: int) -> Array:
    """Return the gain for sensors whose noise equals what one step of each load does over the horizon.

    That makes it independent of units. Noise on the inputs and measured values stirs the modes that no load reaches.
    """
    count, n = model.C.shape
    sources = np.hstack([np.eye(n)[:, -count:], model.B, model.E])
    # The growth of an unstable mode is left out, or it would count as noise and slow the filter down.
    A = model.A.copy()
    A[:-count, :-count] /= max(spectral_radius(A), 1.0)
    pushed, effect = sources, np.zeros((count, sources.shape[1]))
    for step in range(horizon + n):
        if step <= horizon or not (effect[:, :count].any(axis=0).all() and effect[:, :count].any(axis=1).all()):
            effect, pushed = np.maximum(effect, np.abs(model.C @ pushed)), A @ pushed
    by_output, by_load = _scales(effect[:, :count])
    others = by_output @ effect[:, count:] * horizon
    noise = sources * np.append(by_load, np.divide(1, others, out=np.zeros_like(others), where=others > 0))
    C = by_output[:, None] * model.C
    # In units of how far the noise moves each state, so that the user's units do not upset the solver.
    reach = np.max([np.abs(np.linalg.matrix_power(A, k) @ noise).max(axis=1) for k in (0, 1, horizon, n)], axis=0)
    unit = np.where(reach > 0, reach, 1.0)
    A, noise, C = model.A * unit / unit[:, None], noise / unit[:, None], C * unit
    try:
        P = scipy.linalg.solve_discrete_are(A.T, C.T, noise @ noise.T, np.eye(count))
    except (np.linalg.LinAlgError, ValueError):
        raise _unseen() from None
    gain = np.linalg.solve(C @ P @ C.T + np.eye(count), C @ P).T
    if spectral_radius(A - A @ gain @ C) > 1 - MARGINAL:
        raise _unseen()
    return np.asarray(unit[:, None] * gain * by_output)


def _scales(matrix: Array) -> tuple[Array, Array]:
    """Return factors for the rows and the columns that bring the length of each near one."""
    squares, rows, columns = matrix**2, np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    for _ in range(_SWEEPS):
        rows = 1 / np.where((sums := squares @ columns) > 0, sums, 1)
        columns = 1 / np.where((sums := rows @ squares) > 0, sums, 1)
    return np.sqrt(rows), np.sqrt(columns)


def _unseen() -> InputError:
    return InputError(
        "The model has an integrating or unstable mode that its outputs do not show, or that nothing in it drives. "
        "Add that level or temperature to the controlled signals, or leave it out of the model, to a loop of its own."
    )
