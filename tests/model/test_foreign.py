import itertools
import math

import control
import numpy as np
import pytest
from problems import lag

import robustdc as rdc


def wrapped(update, output=None, **options):
    return lag(plant=rdc.Plant.from_control(control.nlsys(update, output, states=["x"], inputs=["d"], **options)))


def boxed(simulate):
    return lag(plant=rdc.Plant.from_simulator(simulate, {"x": 0.0}, period=1.0))


@pytest.mark.parametrize("params", [{}, {"size": np.int64(1)}, {"size": np.array([1.0])}, {"size": 1, "row": 0}])
def test_a_decision_reaches_a_parameter_however_it_is_given(params):
    problem = wrapped(lambda t, x, u, p: u[p.get("row", 0)] / p.get("size", 1.0) - x, params=params)
    assert rdc.simulate(problem, {"size": 4}, times=[0, 40], disturbances={"d": 1})["x"][-1] == pytest.approx(0.25)


def test_a_black_box_sees_only_numbers_and_is_not_called_untraced():
    kinds = set()

    def simulate(v, duration):
        kinds.add(type(v.x))
        return {"x": v.d / v.size + (v.x - v.d / v.size) * math.exp(-duration)}

    result = rdc.analyze(boxed(simulate), {"size": 4})
    assert result.signals["x"].envelope == pytest.approx((-0.25, 0.25), rel=1e-3)
    assert kinds == {np.float64}
    assert result.notes[1:] == ["The simulator is read every 1, so no peak in between is seen."]


CASES = {
    "uses the time t": lambda: wrapped(lambda t, x, u, p: u + np.sin(t) - x),
    "must not change with time": lambda: wrapped(lambda t, x, u, p: u + (1 if t > 500 else 0) - x),
    'output "x" differs': lambda: wrapped(lambda t, x, u, p: u - x, lambda t, x, u, p: 2 * x, outputs=["x"]),
    "returned 2 values for: x": lambda: wrapped(lambda t, x, u, p: [0, 0]),
    "has no states": lambda: rdc.Plant.from_control(control.nlsys(lambda t, x, u, p: -x)),
    "Plant.from_control": lambda: rdc.Plant(control.tf(1, [1, 1]), {"x": 0}),
    r"simulate\(v, duration\), raised TypeError": lambda: boxed(lambda v: {"x": v.x}),
    "simulator's period": lambda: rdc.Plant.from_simulator(lambda v, t: {}, {"x": 0}, period=None),
    "no memory of its own": lambda: boxed(lambda v, t, calls=itertools.count(): {"x": next(calls)}),  # noqa: B008
}


@pytest.mark.parametrize("message", CASES)
def test_a_model_that_cannot_be_used_is_refused(message):
    with pytest.raises(rdc.InputError, match=message):
        CASES[message]()
