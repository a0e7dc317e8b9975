"""Schedules must stand for admissible histories, whatever their numbers, and have the slopes that they claim."""

import numpy as np
import pytest
from problems import lag

import robustdc as rdc
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case.switching import SwitchingSequence, Timeline
from robustdc.worst_case.switching_times import SequenceRun, optimise_switching

KINDS = [{}, {"hold": 0.3}, {"rate": 2.0}, {"hold": 0.3, "rate": 2.0}, {"hold": 0.7, "rate": 50.0}]


def random_sequence(rng, channels):
    durations = rng.exponential(1.0, (channels, 9)) * (rng.random((channels, 9)) > 0.1)
    levels = np.where(rng.random((channels, 9)) < 0.7, np.arange(9) % 2, rng.random((channels, 9)))
    return SwitchingSequence(tuple(np.column_stack(pair) for pair in zip(durations, levels, strict=True)))


@pytest.mark.parametrize("first", KINDS)
@pytest.mark.parametrize("second", KINDS)
def test_any_sequence_is_admissible(first, second):
    items, rng = (
        [rdc.Bounded(-1, 2, nominal=0.5, **first), rdc.Bounded(3, 4, nominal=3, **second)],
        np.random.default_rng(0),
    )
    for _ in range(20):
        one, other = random_sequence(rng, 2), random_sequence(rng, 2)
        times, values = Timeline(one.after(rng.uniform(0, 12), other, rng.uniform(0, 12)), items, 0.01).waveform.table()
        for item, column in zip(items, values.T, strict=True):
            assert item.low <= column.min() and column.max() <= item.high
            moves, waits = np.abs(np.diff(column, prepend=item.nominal)), np.diff(times, prepend=0)
            if item.hold:
                counts = times[moves > 0] / item.hold
                assert counts == pytest.approx(counts.round(), abs=1e-9) and not waits[moves > 0].any()
                assert len(set(counts.round())) == len(counts)
            if item.rate:
                assert (moves <= item.rate * (item.hold or waits) + 1e-9).all()


@pytest.mark.parametrize("kind", KINDS[:2])
def test_a_history_of_steps_gives_its_sequence_back(kind):
    items = [rdc.Bounded(-1, 1, **kind)]
    history = Timeline(
        SwitchingSequence((np.array([[0.2, 1], [1.45, 0], [2.07, 1], [1.3, 0.2]]),)), items, 0.01
    ).waveform.merged()
    again = Timeline(SwitchingSequence.of(history, items), items, 0.01).waveform.merged()
    assert again.start[-6:] == pytest.approx(history.start[-6:])
    assert np.diff(again.times)[-4:] == pytest.approx(np.diff(history.times)[-4:])


def oscillator(**kind):
    plant = rdc.Plant(lambda v: {"x": v.w, "w": v.d - v.x - 0.4 * v.w}, states={"x": 0.0, "w": 0.0})
    problem = lag(plant=plant, disturbances={"d": rdc.Bounded(-1, 1, **kind)})
    point = OperatingPoint(loop := ClosedLoop(problem), loop.equations.first_parameters)
    return point, point.loop.equations.signals.labels.index("x")


@pytest.mark.parametrize("kind", KINDS[:3])
def test_the_slopes_match_differences(kind):
    (point, row), dwells = oscillator(**kind), np.array([[2.0, 0.9], [2.6, 0.1], [4.1, 0.8], [2.2, 0.3]])

    def reached(dwells):
        return SequenceRun(point, SwitchingSequence((dwells,)), row, 1.0).deviation

    steps = 0.02 * np.eye(8).reshape(8, 4, 2)
    expected = [(reached(dwells + step) - reached(dwells - step)) / 0.04 for step in steps]
    assert np.abs(expected).max() > 1
    assert SequenceRun(point, SwitchingSequence((dwells,)), row, 1.0).gradient()[0].ravel() == pytest.approx(
        expected, abs=0.03
    )


def test_retiming_finds_the_resonance_of_an_oscillator():
    # Switching n times at the half period takes a second-order lag to (1 - exp(-n δ)) coth(δ / 2), δ = π ζ / √(1 - ζ²).
    start = SwitchingSequence((np.column_stack([np.full(12, 2.2), np.arange(1, 13) % 2]),))
    point, row = oscillator()
    peak = optimise_switching(point, start, row, 1.0, 40)
    durations, decay = peak.sequence.dwells[0][:, 0], np.pi * 0.2 / 0.96**0.5
    assert len(durations) >= 8 and durations == pytest.approx(np.pi / 0.96**0.5, rel=0.01)
    assert peak.deviation == pytest.approx(-np.expm1(-decay * len(durations)) / np.tanh(decay / 2), rel=1e-4)


@pytest.mark.parametrize("hold", [None, 0.3])
def test_a_sequence_keeps_its_end_among_the_samples_whatever_its_past(hold):
    items, history = [rdc.Bounded(-1, 1, hold=hold)], Waveform.steps([0, 0.9, 3.3, 3.47], [[1], [-1], [1]])
    sequence = SwitchingSequence.of(history, items)
    for longer in (sequence, sequence.after(2.0, random_sequence(np.random.default_rng(0), 1), 0.4)):
        waveform = Timeline(longer, items, 0.01, cycle=1.5).waveform.merged()
        assert waveform.times[-2:] % 1.5 == pytest.approx([0.3, 0.47])
