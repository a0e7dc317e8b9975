import numpy as np
import pytest
from problems import oscillator

import robustdc as rdc
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.operating import OperatingPoint

DAMPING = 0.3


@pytest.fixture(scope="module")
def asked():
    problem = oscillator(DAMPING)
    point = OperatingPoint(ClosedLoop(problem), np.ones(1))
    rows = np.array([point.loop.equations.signals.labels.index("y")])
    return rdc.Gamma()._envelope(problem), (point, rows, np.ones((2, 1), bool))


def test_a_search_keeps_the_choices_of_its_last_design(asked):
    envelope, arguments = asked
    samples, orders, settling = envelope.reach(*arguments).frozen
    assert orders == {(0, 0): 2}
    earlier = samples + 20, {(0, 0): 1}, 1.5 * settling
    assert envelope.resume(*arguments, earlier).frozen == earlier


@pytest.mark.parametrize("earlier", [None, (127, {(0, 0): 1}, 1e3)], ids=["none", "a far slower loop"])
def test_a_search_chooses_afresh_where_it_has_no_choices_that_suit(asked, earlier):
    envelope, arguments = asked
    resonance = 1 / (2 * DAMPING * np.sqrt(1 - DAMPING**2))
    assert envelope.resume(*arguments, earlier).deviation == pytest.approx(
        resonance, rel=0.02
    )  # the hold loses a little
