"""Terms of two variables in ordinary Python. The tests run this file both with its source and without."""

import enum
import functools
import math
import math as m
from dataclasses import dataclass
from math import exp, sqrt as root

import numpy as np
from numpy import empty
from scipy import linalg

Phase = enum.Enum("Phase", "LIQUID VAPOUR")


def by_math(x):
    a = math.exp(-x[0]) + m.log(1 + x[1] ** 2, 3) + exp(x[1]) * root(1 + x[0] ** 2) + math.pow(2, x[0])
    return a + math.hypot(x[0], x[1], 1) + math.atan2(x[0], 2) + math.fsum(math.tanh(y) for y in x) + math.erfc(x[0])


def by_builtins(x):
    return max(0.4, x[0], -x[1]) + min(x) + abs(float(x[1])) + sum(max(y, 0) for y in x) + max(map(math.sin, x))


def by_rounding(x):
    return (
        math.floor(x[0])
        + math.copysign(x[0], x[1])
        + math.fmod(x[1], 0.7)
        + math.trunc(x[1])
        + x[0] % 0.3
        + x[1] % -0.4
        + x[0] // 0.2
    )


def ladder(x):
    if x[0] > 1 and not x[1] > 1:
        y = x[0] ** 2
    elif -0.5 < x[0] <= 0.5 or x[1] < -1:
        y = 3 * x[1]
    else:
        y = -x[0]
    return y if y > -1 else y / 2


def early_returns(x):
    for limit in (-1, 0, 1):
        if x[0] < limit:
            return limit * x[1]
        if x[1] > 1:
            continue
        if x[1] < -1:
            break
    else:
        return x[0] * x[1]
    return 7.0


def guarded(x):
    return (math.sqrt(x[0]) if x[0] > 0 else 0) + (0 if x[1] <= 0 else x[1] ** 1.5 * math.log(x[1]))


def blank(n):
    return np.zeros(n)


def filled(x):
    a, b, c, d = blank(2), empty(2), 2 * np.ones(2), np.full((2, 2), 0.5)
    a[0], b[:], c[1] = x[0], x, x[1]
    d[0, 1] += x[0]
    e = np.array([x[0], 1], dtype=float) + np.asarray(x, float) + x.astype(float)
    e[e < 0] = 0
    return a @ b + (d @ c).sum() + e.sum() + np.exp(np.ones(2))[0] + linalg.expm(np.eye(2))[0, 0]


def changed_in_a_branch(x):
    out, flows, table = np.zeros(3), [1.0], {"a": 0.0}
    alias, head = out, out[:2]
    if x[0] > 0:
        head[1] += x[0]
        flows.append(x[1])
        table["a"] = x[1]
    chosen = out if x[1] > 0 else np.ones(3)
    chosen[2] = 5 * x[1]
    return alias.sum() + sum(flows) / len(flows) + table["a"]


def regimes(x):
    regime, row = ("laminar", 0) if x[0] < 0.3 else ("turbulent", 1)
    return {"laminar": 2.0, "turbulent": x[1]}[regime] * [3.0, x[0]][row] + sorted(x)[0]


def matched(x):
    match Phase.LIQUID if x[0] < 0.3 else Phase.VAPOUR:
        case Phase.LIQUID:
            y = x[1]
        case Phase.VAPOUR:
            y = math.exp(x[1])
    return y


def caught(x):
    try:
        y = math.log(x[0])
    except ValueError:
        y = -9.0
    try:
        return y + checked(x[1])
    except RuntimeError:
        return y


def checked(y):
    if y < 0:
        raise RuntimeError(f"{y:.3g} is negative")
    return y


def solved(x):
    a = np.zeros((3, 3))
    a[0], a[1], a[2] = [x[0], 1, 0], [1, x[0], 9], [4 + x[1], 0, 0]
    return np.linalg.solve(a, [1, x[1], 2]).sum() + np.linalg.inv([[3, x[0]], [0.1, 1]])[0, 1]


@functools.lru_cache
def friction(y):
    return 1.0 if y < 0.5 else 0.7 / math.sqrt(y)


def remembered(x):
    return friction(x[0]) if x[1] > 0 else 2 * friction(x[0])


def tables(x):
    y = np.interp(x[0], [-1, 0, 1], [0, 0.2, 1], left=-1, right=x[1]) + np.clip(x[1], a_min=-0.5, a_max=None)
    return y + np.select([x > 1, x > 0], [-(x**2), 3 * x], 2.0).sum()


class Valve:
    def __init__(self, size):
        self.size = math.exp(size)

    def flow(self, drop):
        return self.size * math.sqrt(drop) if drop > 0 else 0.0

    def __call__(self, x):
        return self.flow(x[0]) - self.flow(-x[1])


@dataclass
class Stream:
    flow: float

    @property
    def speed(self):
        return math.tanh(self.flow)


def closure(scale):
    limited = lambda y: min(y, scale)  # noqa: E731

    def term(x, *, power=2):
        import math as local

        def inner(y):
            return local.cos(y) if y > 0 else 1.0

        return limited(Stream(x[0]).speed) ** power + inner(x[1])

    return term


def for_solve_ivp(t, y, k):
    a, b = y
    dy = np.zeros_like(y, dtype=float)
    dy[0] = -k * math.exp(a) if a > b else b
    return [dy[0], max(a, b)]


def iterated(x):
    y = 1.0
    for _ in range(6):
        step = (y * y - 2 - x[0] ** 2) / (2 * y)
        y -= step
        if abs(step) < 1e-7:
            break
    return y


TERMS = {
    **{f.__name__: f for f in (by_math, by_builtins, by_rounding, ladder, early_returns, guarded, filled)},
    **{f.__name__: f for f in (changed_in_a_branch, regimes, matched, caught, solved, iterated, tables)},
    "cached": remembered,
    "callable object": Valve(0.3),
    "closure": functools.partial(closure(0.5), power=3),
    "solve_ivp": lambda x: sum(for_solve_ivp(0, x, 2.0)),
}
