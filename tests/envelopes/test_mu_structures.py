"""The structures of the mu envelope, on plants whose worst case is known."""

import math

import control
import pytest
from problems import lag

import robustdc as rdc

STRUCTURES = ["box", "ellipsoid", "parameters"]


def washout(disturbance):
    """y = d - x with x' = d - x: the rate of d through a unit lag."""
    plant = rdc.Plant(lambda v: {"x": v.d - v.x}, states={"x": 0.0}, outputs=lambda v: {"y": (v.d - v.x) / v.size})
    return lag(plant=plant, disturbances={"d": disturbance}, limits={"y": (-0.25, 0.25)})


def envelope(problem, name, **settings):
    return rdc.analyze(problem, {"size": 1}, rdc.Mu(**settings)).signals[name].envelope


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("rate", [0.3, 2.0])
def test_a_rate_limit_is_used(structure, rate):
    exact = rate * (1 - math.exp(-2 / rate))  # one ramp across the whole range
    found = envelope(washout(rdc.Bounded(-1, 1, rate=rate)), "y", structure=structure)
    assert found == pytest.approx((-exact, exact), rel=5e-3)


def test_a_rate_limit_with_a_hold_and_an_off_centre_rest():
    exact = 0.5 * sum(math.exp(-k) for k in range(4))  # four steps of 0.5, one time unit apart
    found = envelope(washout(rdc.Bounded(-1, 1, nominal=0.5, hold=1.0, rate=0.5)), "y")
    assert found == pytest.approx((-exact, exact), rel=5e-3)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_rate_limit_on_a_discrete_plant(structure):
    # y[k] = d[k - 1] - d[k - 2], so it moves by the rate times the sample time, and by 2 without a limit.
    system = control.ss([[0, 0], [1, 0]], [[1], [0]], [[1, -1]], 0, 0.5, inputs="d", outputs="y")
    problem = lag(
        plant=rdc.Plant.from_control(system),
        disturbances={"d": rdc.Bounded(-1, 1, hold=0.5, rate=0.6)},
        limits={"y": (-1, 1)},
    )
    assert envelope(problem, "y", structure=structure) == pytest.approx((-0.3, 0.3), rel=5e-3)


def test_a_design_gains_from_a_rate_limit():
    result = rdc.design(washout(rdc.Bounded(-1, 1, rate=0.5)), "mu")
    assert result.verified and result.cost == pytest.approx(2 * (1 - math.exp(-4)), rel=1e-2)  # 8 without the limit


def test_each_structure_covers_a_nonlinear_plant_and_the_box_is_widest():
    # A monotone plant peaks at its steady state under a lasting extreme: x + x^2 / 5 = 1, and x + x^2 / 5 = -1.
    problem = lag(plant=rdc.Plant(lambda v: {"x": v.d / v.size - v.x - v.x**2 / 5}, states={"x": 0.0}))
    found = {structure: envelope(problem, "x", structure=structure) for structure in STRUCTURES}
    for low, high in found.values():  # the replayed profile ends 0.3 % short of the slow, low steady state
        assert low <= 0.995 * (math.sqrt(5) - 5) / 2 and high >= (math.sqrt(45) - 5) / 2
    assert 1 < found["ellipsoid"][1] < found["box"][1]
    # Here the fit has one sign at every lag, so scaling it as a whole reaches the box's corner.
    assert found["parameters"][1] == pytest.approx(found["box"][1], rel=1e-9)


@pytest.mark.parametrize("structure", STRUCTURES[1:])
def test_a_design_under_each_structure(structure):
    result = rdc.design(lag(), rdc.Mu(structure=structure))
    assert result.verified and 4 <= result.cost <= 4.02


def test_an_unknown_structure_is_refused():
    with pytest.raises(rdc.InputError, match="structure must be"):
        rdc.Mu(structure="sphere")
