"""Small problems whose answers are known in closed form."""

import ctypes
import math
import os

import robustdc as rdc
from robustdc.simulation.integrators.compiler import compilers


def compiled(x):
    """Return a number as a compiled library takes it, which no trace can follow."""
    return ctypes.c_double(x).value


def has_compiler():
    return os.environ.get("CC") != "false" and bool(compilers())


def lag(**changes):
    """x' = (d / size - x) / 2 under |d| <= 1 peaks at 1 / size, so |x| <= 0.25 needs size 4."""
    fields = {
        "plant": rdc.Plant(lambda v: {"x": (v.d / v.size - v.x) / 2}, states={"x": 0.0}),
        "disturbances": {"d": rdc.Bounded(-1, 1)},
        "decisions": {"size": rdc.Real(1, 20, start=9)},
        "limits": {"x": (-0.25, 0.25)},
        "cost": lambda s: s.size,
    }
    return rdc.Problem(**fields | changes)


def oscillator(damping, frequency=1.0, **changes):
    """A second-order plant of steady gain 1 / size, with |y| <= 1."""

    def motion(v):
        return {"y": v.w, "w": frequency**2 * (v.d / v.size - v.y) - 2 * damping * frequency * v.w}

    fields = {
        "plant": rdc.Plant(motion, states={"y": 0.0, "w": 0.0}),
        "decisions": {"size": rdc.Real(0.5, 500, start=300)},
        "limits": {"y": (-1, 1)},
    }
    return lag(**fields | changes)


def oscillator_peak(damping):
    """The integral of |impulse response|: a geometric series over the half periods."""
    return 1.0 if damping >= 1 else 1 / math.tanh(math.pi * damping / (2 * math.sqrt(1 - damping**2)))


def filling(**changes):
    """h' = q / area from 1 for 4 units of time, with q from 1 to 3: it ends between 1 + 4 / area and 1 + 12 / area."""
    fields = {
        "plant": rdc.Plant(lambda v: {"h": v.q / v.area}, {"h": 1.0}),
        "disturbances": {"q": rdc.Bounded(1, 3)},
        "decisions": {"area": rdc.Real(1, 50, start=20)},
        "initial": {"h": 1.0},
        "duration": 4,
        "limits": {"h": (None, 4)},
        "cost": lambda s: s.area,
    }
    return rdc.Problem(**fields | changes)


def level(gain=-2.0, **options):
    """A tank whose level is held by its outflow. With gain -2 and reset 2 both poles are at -1."""
    return rdc.Problem(
        rdc.Plant(lambda v: {"h": v.inflow - v.outflow}, states={"h": 1.0}, inputs={"outflow": 1.0}),
        controllers=[rdc.PI("h", "outflow", setpoint="sp", gain=gain, reset=2.0, **options)],
        disturbances={"inflow": rdc.Bounded(0.5, 1.5)},
        decisions={"sp": rdc.Real(0.1, 10, start=3)},
        limits={"h": (0.2, None)},
        cost=lambda s: s.h.max,
    )


#: The step response t exp(-t) rises to 1/e and falls back, and the amplitude is 0.5.
LEVEL_SWING = 1 / math.e
