"""The linearised loop with its true dead times: an exact test of its stability, and the Padé orders that it needs."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.errors import SimulationError
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.sampled_delays import spectral_radius

_MAX_FREQUENCIES = 200_000
#: The error that an approximation may cause: in a signal, as a share of its largest gain; and in a loop's gain.
_SIGNAL_ERROR, _LOOP_ERROR = 0.02, 0.02
#: The same at an outlet. It is looser, since the order only steers.
_OUTLET_ERROR = 0.25
MAX_ORDER = 120
_NEUTRAL = 1e-9  # a multiplier this close to one belongs to an integrator, which the poles name


def pade_error(order: Array | int, phases: Array) -> Array:
    """Estimate how far the approximation is from the delay at these phase lags, by the error's leading term."""
    logs = scipy.special.gammaln([order, np.add(order, 1), 2 * order, 2 * order + 1])
    size = logs[0] + logs[1] - logs[2] - logs[3] + 2 * order * np.log(phases + 1e-300)
    return np.asarray(np.exp(np.minimum(size, 0.4)))


class DelayLoop:
    """`dx/dt = A x + B w` with the inlets `C x + D w`, where each outlet `w` is its inlet `times` earlier."""

    def __init__(self, loop: ClosedLoop, state: Array, d: Array, p: Array, sizes: Array, poles: Array) -> None:
        (opened, inlets), m = loop.opened, len(d)
        self._opened, self._inlets, self._approximate = opened, inlets, poles
        self._orders = np.array([line.delay.order for line in loop.equations.delays])
        n, count = len(opened.equations.guess), len(self._orders)
        #: Where the outlets are among the whole loop's states.
        self.outlets = np.array([loop.equations.states.rows[line.name].start for line in loop.equations.delays])
        #: Of the opened loop's states and disturbances.
        self.sizes = np.concatenate([sizes[:n], sizes[len(state) :], sizes[self.outlets]])
        self._at = state[:n], np.append(d, state[self.outlets]), p, self.sizes
        flow = opened.flow.linearise(*self._at)[1] * self.sizes / self.sizes[:n, None]
        values, passed = inlets.linearise(*self._at)
        passed = passed[:count] * self.sizes / self.sizes[n + m :, None]
        self.times, self._n, self._m = values[count:], n, m
        self._A, self._B, self._C, self._D = flow[:, :n], flow[:, n:], passed[:, :n], passed[:, n:]
        #: Those of the opened loop.
        self.poles = np.linalg.eigvals(self._A).astype(complex)

    @property
    def negligible(self) -> bool:
        """Whether no inlet can jump, and all are so slow that the approximation is exact to rounding."""
        speed = max(
            np.abs(self.poles).max(), np.abs(self._approximate)[np.abs(self._approximate).argsort()[self._n - 1]]
        )
        slow = (pade_error(self._orders, 10 * speed * self.times) < 1e-9).all()
        return bool(slow and not (self._opened.cycle or self._inlets.reads_disturbances))

    @cached_property
    def multiplier(self) -> float | None:
        """By what factor the worst small departure of a sampled loop grows in a cycle; None if that is not known."""
        loop, n = self._opened, self._n
        columns = np.r_[:n, n + self._m : len(self.sizes)]
        flow, inlets = np.hstack([self._A, self._B])[:, columns], np.hstack([self._C, self._D])[:, columns]
        jumps = [(x.linearise(*self._at)[1] * self.sizes / self.sizes[:n, None])[:, columns] for x in loop.jumps]
        return spectral_radius(flow, inlets, jumps, loop.periods, loop.cycle, self.times)

    def unstable_roots(self) -> str | None:
        """Say in words what is unstable; None if Padé's poles are as good, or all that there is."""
        if not self._opened.cycle:
            return self._by_the_argument_principle()
        if self.multiplier is None or abs(self.multiplier - 1) < _NEUTRAL:
            return None
        return f"a small departure grows {self.multiplier:.6g} times in each cycle" if self.multiplier > 1 else ""

    def _by_the_argument_principle(self) -> str | None:
        """Count a continuous loop's roots in the right half-plane (Stépán 1989)."""
        through = float(np.abs(np.linalg.eigvals(np.abs(self._D[:, self._m :]))).max())
        if through >= 1:
            return f"a jump comes back through the delay {through:.3g} times as large"
        probes = self._probes()
        gains = np.abs(np.linalg.eigvals(np.abs(self._transfer(probes, self._C, self._D)[..., self._m :]))).max(axis=1)
        # Above this frequency the gain round the delays is below one, so whatever their phase no root lies there.
        top = probes[min(np.flatnonzero(gains > max(0.8, (1 + through) / 2)).max(initial=0) + 1, len(probes) - 1)]
        if (pade_error(self._orders, top * self.times) < 1e-9).all():
            return None
        if (count := top * self.times.sum() / 0.4) > _MAX_FREQUENCIES:
            raise SimulationError("the dead time is too long, beside the loop's bandwidth, to test its stability.")
        speeds = np.unique(np.append(np.linspace(0, top, int(count) + 16), probes[probes < top]))
        phases = self._characteristic(speeds)
        for _ in range(45):
            coarse = np.flatnonzero(np.abs(np.angle(phases[1:] * phases[:-1].conj())) > 1)
            if not len(coarse):
                break
            middles = (speeds[coarse] + speeds[coarse + 1]) / 2
            speeds, phases = (
                np.insert(speeds, coarse + 1, middles),
                np.insert(phases, coarse + 1, self._characteristic(middles)),
            )
        if len(coarse) or not phases.all():
            return "a root of its characteristic equation lies on the imaginary axis"
        last = np.exp(-1j * top * self.times)[:, None] * self._transfer(speeds[-1:], self._C, self._D)[0, :, self._m :]
        to_come = np.where(self.poles.real > 0, -1, 1) * (
            np.pi / 2 - np.arctan2(top - self.poles.imag, np.abs(self.poles.real))
        )
        turned = (
            np.angle(phases[1:] * phases[:-1].conj()).sum()
            + to_come.sum()
            - np.angle(1 - np.linalg.eigvals(last)).sum()
        )
        roots = round(self._n / 2 - turned / np.pi)
        return (
            f"its characteristic equation has {roots} root{'s' * (roots != 1)} in the right half-plane" if roots else ""
        )

    def gains(self, names: Sequence[str]) -> Array:
        """Return a continuous loop's gains around its resonances, shaped (frequencies, signals, disturbances).

        They are zero for a signal that only the closed loop has.
        """
        known = np.isin(names, self._opened.equations.signals.labels)
        found = np.abs(self._responses(speeds := self._probes(), self._slopes(names))[0])
        gains = np.zeros((len(speeds), len(names), self._m))
        gains[:, known] = found / self.sizes[self._n : self._n + self._m]
        return gains

    def needed_orders(self, names: Sequence[str]) -> Array:
        """Return for each delay the least order whose error hardly shows, in these signals and in its own loop.

        In a nonlinear loop it must not show at the outlet either, whose square, say, has no slope at rest.
        """
        m, speeds = self._m, self._probes()
        if self._opened.cycle:  # what matters is that a plant's ringing, and its answer within a sample, come through
            ringing = self.poles.imag[self.poles.imag > -self.poles.real]
            speeds = np.append(ringing, min(np.pi / min(self._opened.periods), np.abs(self.poles).max()))
            weights = np.ones((len(speeds), len(self.times))) / _LOOP_ERROR
        else:
            seen = self._slopes(names)
            errors = np.full(len(seen), _SIGNAL_ERROR)
            if kinks := self._opened.kinks.arguments:  # what lies behind a clip has no slope at rest
                seen = np.vstack([seen, np.nan_to_num(kinks.linearise(*self._at)[1], posinf=0, neginf=0) * self.sizes])
                errors = np.append(errors, np.full(len(seen) - len(errors), 5 * _SIGNAL_ERROR))
            if not self._opened.linear:
                seen = np.vstack([seen, np.eye(len(self.sizes))[self._n + m :]])
                errors = np.append(errors, np.full(len(self.times), _OUTLET_ERROR))
            signals, outlets, errors_seen, round_trips = self._responses(speeds, seen)
            gains = np.abs(signals).sum(axis=2).max(axis=0, initial=0) + 1e-300
            felt = (np.abs(errors_seen) / (gains * errors)[:, None]).max(axis=1, initial=0) * np.abs(outlets).sum(
                axis=2
            )
            weights = np.maximum(felt, np.abs(np.einsum("wii->wi", round_trips)) / (10 * _LOOP_ERROR))
        orders = np.arange(1, MAX_ORDER + 1)
        errors = (pade_error(orders[:, None, None], np.outer(speeds, self.times)) * weights).max(axis=1)
        return np.asarray(np.maximum(self._orders, 1 + (errors[:-1] > 1).sum(axis=0)))

    def _slopes(self, names: Sequence[str]) -> Array:
        """Return the scaled slopes of those of these signals that the opened loop has."""
        labels = self._opened.equations.signals.labels
        rows = [labels.index(name) for name in names if name in labels]
        return np.asarray(self._opened.signals.linearise(*self._at)[1][rows] * self.sizes)

    def _responses(self, speeds: Array, slopes: Array) -> tuple[Array, Array, Array, Array]:
        """Return four frequency responses of the true loop.

        They are of some signals and of the outlets to the disturbances, and of those signals and of the inlets to an
        error at the outlets.
        """
        m = self._m
        passed = self._transfer(speeds, self._C, self._D)
        signals = self._transfer(speeds, *np.split(slopes, [self._n], axis=1))
        turns = np.exp(-1j * np.outer(speeds, self.times))[:, :, None]
        closed = np.linalg.inv(np.eye(len(self.times)) - turns * passed[..., m:])
        outlets = closed @ (turns * passed[..., :m])
        return (
            signals[..., :m] + signals[..., m:] @ outlets,
            outlets,
            signals[..., m:] @ closed,
            passed[..., m:] @ closed,
        )

    def _probes(self) -> Array:
        """Return frequencies over the whole band, and around each resonance of the opened and of the closed loop."""
        poles = np.append(self.poles, self._approximate)
        sizes = np.append(np.abs(poles)[np.abs(poles) > 1e-12 * np.abs(poles).max()], 1 / self.times)
        ringing = poles[poles.imag > 2 * np.abs(poles.real)]
        near = (
            ringing.imag[:, None] + (np.abs(ringing.real) + 1e-9 * ringing.imag)[:, None] * [-1.5, -0.5, 0.1, 0.5, 1.5]
        ).ravel()
        low, high = sizes.min() / 20, sizes.max() * 20
        return np.unique(np.append(np.geomspace(low, high, int(10 * np.log10(high / low))), near))

    def _transfer(self, speeds: Array, C: Array, D: Array) -> Array:
        """Return the opened loop's response, from the disturbances and then the outlets."""
        return np.asarray(
            C @ np.linalg.solve(1j * speeds[:, None, None] * np.eye(self._n) - self._A, self._B[None]) + D
        )

    def _characteristic(self, speeds: Array) -> Array:
        """Return the characteristic function on the imaginary axis, divided by its size."""
        n, m = self._n, self._m
        matrices = np.tile(-np.block([[self._A, self._B[:, m:]], [self._C, self._D[:, m:]]]) + 0j, (len(speeds), 1, 1))
        matrices[:, n:] *= np.exp(-1j * np.outer(speeds, self.times))[:, :, None]
        diagonal = np.arange(matrices.shape[1])
        matrices[:, diagonal, diagonal] += np.where(diagonal < n, 1j * speeds[:, None], 1)
        return np.asarray(np.linalg.slogdet(matrices)[0])
