"""A sampled controller runs once at each sample, wherever the disturbances switch."""

import numpy as np
import pytest

import robustdc as rdc


@pytest.mark.parametrize("offset", [-1e-12, -3e-13, -1.5e-13, 1.5e-13, 3e-13, 1e-12])
def test_a_switch_within_rounding_of_a_sample_does_not_run_the_controller_twice(offset):
    problem = rdc.Problem(
        rdc.Plant(lambda v: {"x": v.u + v.d - v.x}, {"x": 0.0}, inputs={"u": 0.0}),
        controllers=[rdc.PI("x", "u", setpoint=0.0, gain=0.3, reset=1.0, period=1.0)],
        disturbances={"d": rdc.Bounded(-1, 1)},
        cost=lambda s: s.x.max,
    )

    def final(switch):
        times = np.array([0, switch, switch, 4.5])
        return rdc.simulate(problem, times=times, disturbances={"d": [1, 1, -1, -1]})["x"][-1]

    assert final(2 * (1 + offset)) == pytest.approx(final(2.0), rel=1e-6)


@pytest.mark.parametrize("lag_time", [5, pytest.param(200, marks=pytest.mark.slow)])
def test_a_feedforward_is_misled_by_a_pulse_at_each_sample(lag_time):
    # The controller reads one end of the range while the plant feels the other, so the lag settles at their distance.
    plant = rdc.Plant(lambda v: {"x": (v.d - v.u - v.x) / lag_time}, {"x": 0.0}, {"u": 0.0})
    law = rdc.Controller(lambda v: {"u": v.d}, ["u"], period=0.5)
    fields = {"disturbances": {"d": rdc.Bounded(-1, 1)}, "limits": {"x": (-3, 3)}, "cost": lambda s: 0.0}
    result = rdc.verify(rdc.Problem(plant, controllers=[law], **fields))
    assert result.signals["x"].worst_found == pytest.approx((-2, 2), rel=1e-3)
