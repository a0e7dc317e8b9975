"""The tank designed by SLSQP, around a search by L-BFGS-B for the worst profile of each limit.

It has the usual economies. Each search starts from its last profile, the outer slopes are taken with the profiles
held, a nudged profile is integrated only from its nudge onward, and the integrator is `odeint`, SciPy's quickest here.
Only the two ends of the uncertain flow are tried, and the answer is not verified.
"""

import itertools

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import minimize

from baselines import tank

#: The hours for which each level is held: short cells at the end, and long ones to reach the slow modes.
CELLS = np.diff(np.append(0, np.geomspace(0.02, 100, 12)))[::-1]
#: Flow, signal and direction of each search.
SIDES = list(itertools.product(tank.FLOWS, range(4), (-1, 1)))
#: Ranges that span a factor of ten are searched by their logarithms.
LOGARITHMIC = np.abs(np.log10(tank.RANGES[1] / tank.RANGES[0])) > 1
UNITS = np.array([1, 30, 0.3, 0.3])
_LOW, _HIGH = np.where(LOGARITHMIC, np.log(np.abs(tank.RANGES)), tank.RANGES)


def decisions(x):
    values = _LOW + x * (_HIGH - _LOW)
    values[LOGARITHMIC] = np.sign(tank.START[LOGARITHMIC]) * np.exp(values[LOGARITHMIC])
    return values.tolist()


def run(design, Fh, levels, x=None):
    """Return the state before and after each of the last cells. `levels` lie between -1 and 1."""
    path = [tank.rest(design, Fh) if x is None else x]
    for hours, Th in zip(CELLS[-len(levels) :], (tank.HOT + tank.AMPLITUDE * levels).tolist(), strict=True):
        options = {"tfirst": True, "rtol": 1e-7, "atol": 1e-8, "mxstep": 5000}
        path.append(odeint(tank.rates, path[-1], (0, hours), (design, Fh, Th), **options)[1])
    return path


def worst_profile(design, side, start):
    """Return the levels that drive one signal furthest at the end."""
    Fh, signal, sign = side

    def loss(levels):
        path = run(design, Fh, levels)
        nudged = [run(design, Fh, (levels + step)[k:], path[k])[-1] for k, step in enumerate(0.05 * np.eye(len(CELLS)))]
        ends = -sign * (tank.signals(np.transpose([path[-1], *nudged]), design)[signal] - path[0][signal])
        return ends[0], (ends[1:] - ends[0]) / 0.05

    if start is None:  # the worst profile of the linearised loop
        start = -np.sign(loss(np.zeros(len(CELLS)))[1])
    first = loss(start)
    unit = abs(first[0]) / 30 or 1.0  # so that the first step can cross the range

    def scaled(levels):
        value, slopes = first if np.array_equal(levels, start) else loss(levels)
        return value / unit, slopes / unit

    options = {"ftol": 1e-3, "gtol": 1e-2, "maxiter": 10, "maxls": 3}
    return minimize(scaled, start, jac=True, method="L-BFGS-B", bounds=[(-1, 1)] * len(CELLS), options=options).x


class Design:
    """The variables are the scaled decisions and the tank's size. `searches` counts the designs that were tried."""

    def __init__(self):
        self.searches, self._profiles, self._at, self._values = 0, dict.fromkeys(SIDES), None, None

    def solve(self, good_enough):
        """Return the decisions and size of the first design that holds the limits at that size, or else the last."""
        start = (np.where(LOGARITHMIC, np.log(np.abs(tank.START)), tank.START) - _LOW) / (_HIGH - _LOW)

        def stop(intermediate_result):
            if self._margins(np.append(intermediate_result.x[:-1], good_enough)).min() >= -1e-5:
                raise StopIteration

        x = minimize(
            lambda x: x[-1],
            np.append(start, 2.0),
            jac=lambda x: np.eye(len(x))[-1],
            method="SLSQP",
            bounds=[(0, 1)] * len(start) + [(0, None)],
            constraints={"type": "ineq", "fun": self._margins, "jac": self._slopes},
            callback=stop,
            options={"maxiter": 60, "ftol": 1e-7},
        ).x
        size = max(self._extremes(x[:-1])[k] for k, side in enumerate(SIDES) if side[1:] == (0, 1))
        return dict(zip(tank.DECISIONS, decisions(x[:-1]), strict=True)), size

    def _extremes(self, x):
        if not np.array_equal(x, self._at):
            self._profiles = {side: worst_profile(decisions(x), side, old) for side, old in self._profiles.items()}
            self._at, self._values, self.searches = x.copy(), self._replayed(x), self.searches + 1
        return self._values

    def _replayed(self, x):
        design = decisions(x)
        return np.array(
            [tank.signals(run(design, s[0], levels)[-1], design)[s[1]] for s, levels in self._profiles.items()]
        )

    def _margins(self, x, extremes=None):
        limits = np.where(np.isinf(tank.LIMITS), x[-1], tank.LIMITS)
        pairs = zip(SIDES, self._extremes(x[:-1]) if extremes is None else extremes, strict=True)
        return np.array([sign * (limits[int(sign > 0), k] - value) / UNITS[k] for (_, k, sign), value in pairs])

    def _slopes(self, x):
        base, steps = self._margins(x), np.where(x > 0.5, -1e-3, 1e-3)
        nudged = [self._margins(y, self._replayed(y[:-1])) for y in (x + np.diag(steps))[:-1]]
        nudged.append(self._margins(np.append(x[:-1], x[-1] + steps[-1])))
        return (np.array(nudged) - base).T / steps
