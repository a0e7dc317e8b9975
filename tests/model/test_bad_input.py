import math

import numpy as np
import pytest
from problems import lag, level

import robustdc as rdc


def model(dynamics, **changes):
    return lag(plant=rdc.Plant(dynamics, states={"x": 0.0}), **changes)


def controlled(law, **plant):
    return lag(plant=rdc.Plant(lambda v: {"x": v.u + v.d - v.x}, {"x": 0}, {"u": 0}, **plant), controllers=[law])


CASES = {
    'In the plant\'s dynamics: "Size".*Did you mean "size"': lambda: model(lambda v: {"x": v.Size - v.x}),
    'unexpected key "X".*Did you mean "x"': lambda: model(lambda v: {"X": -v.x}),
    'nothing for "x"': lambda: model(lambda v: {}),
    "must return a dict": lambda: model(lambda v: [-v.x]),
    "dynamics raised KeyError": lambda: model(lambda v: {}["oops"]),
    '"x" is not finite': lambda: model(lambda v: {"x": np.log(v.x - 1)}),
    '"x" is not a real number': lambda: model(lambda v: {"x": None}),
    r'"x" has the shape \(2,\)': lambda: model(lambda v: {"x": [v.x, v.x]}),
    "different values for the same arguments": lambda: model(lambda v: {"x": np.random.default_rng().random() - v.x}),
    "read-only": lambda: model(lambda v: setattr(v, "x", 1)),
    'limit on "xx".*Did you mean "x"': lambda: lag(limits={"xx": (0, 1)}),
    'limit on "x" are reversed': lambda: lag(limits={"x": (1, 0)}),
    'lower end of the limit on "x" must be a finite': lambda: lag(limits={"x": (math.nan, 1)}),
    "must be a pair": lambda: lag(limits={"x": 1}),
    r"Real\(5, 1\) are reversed": lambda: rdc.Real(5, 1),
    "upper end of Bounded.*finite": lambda: rdc.Bounded(0, math.inf),
    "start of Real.*outside": lambda: rdc.Real(0, 1, start=2),
    "hold of Bounded.*above zero": lambda: rdc.Bounded(0, 1, hold=0),
    '"size" in decisions must be Real': lambda: lag(decisions={"size": (1, 2)}),
    '"d" is in both': lambda: lag(uncertain={"d": rdc.Interval(0, 1)}),
    '"x" is a state and also': lambda: lag(uncertain={"x": rdc.Interval(0, 1)}),
    'In the cost: "y" is not defined': lambda: lag(cost=lambda s: s.y.max),
    '"x" has no "maximum"': lambda: lag(cost=lambda s: s.x.maximum),
    '"x" varies in time': lambda: lag(cost=lambda s: 2 * s.x),
    "cost is not finite": lambda: lag(cost=lambda s: np.sqrt(-s.size)),
    "cost raised ZeroDivisionError": lambda: lag(cost=lambda s: 1 / 0),
    'controller of "x" by "u": "Kc" is not': lambda: controlled(rdc.PI("x", "u", setpoint=0, gain="Kc", reset=1)),
    '"U" has no lasting effect': lambda: controlled(rdc.PI("x", "U", setpoint=0, gain=1, reset=1)),
    "reset of the PI.*above zero": lambda: rdc.PI("x", "u", setpoint=0, gain=1, reset=0),
    '"size" belongs both to': lambda: controlled(rdc.PI("x", "size", setpoint=0, gain=1, reset=1)),
    'sign of the gain of the PI controller of "h" by "outflow" looks wrong': lambda: level(gain=2.0),
    'nothing brings "x" back to rest.*integrating': lambda: model(lambda v: {"x": v.d + 0.1}),
    "no steady state was found": lambda: level(clip=(0, 0.9), anti_windup=False),
    'clip on "outflow" may be too narrow': lambda: level(clip=(0, 0.9)),
    "take one argument": lambda: model(lambda t, x: -x),
    r"write s.T.max, not s.T.max\(\)": lambda: lag(cost=lambda s: s.x.max()),
    '"x" varies in time, so it is not a number': lambda: lag(cost=lambda s: max(s.x)),
    "give it a name in the problem's decisions": lambda: level(gain=rdc.Real(-5, -1)),
    "That belongs in uncertain": lambda: lag(disturbances={"d": rdc.Interval(0, 1)}),
    'no "limit".*Did you mean "limits"': lambda: lag().replace(limit={}),
    "A controller drives an input": lambda: controlled(rdc.PI("u", "x", setpoint=0, gain=1, reset=1)),
    'Nothing reads the disturbance "Feed", while the plant\'s "feed" stays constant': lambda: lag(
        plant=rdc.Plant(lambda v: {"x": v.feed - v.x}, {"x": 0}, {"feed": 0}), disturbances={"Feed": rdc.Bounded(-1, 1)}
    ),
}


@pytest.mark.parametrize("message", CASES)
def test_the_message_names_the_cause(message):
    with pytest.raises(rdc.InputError, match=message):
        rdc.design(CASES[message]())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rdc.design(lag(), "musim"), 'Did you mean "mu-sim"'),
        (lambda: rdc.design(lag(), starts=0), "starts"),
        (lambda: rdc.design(lag(), progress=True), "progress must be a function"),
        (lambda: rdc.design(lag(), seed=-1), "seed"),
        (lambda: rdc.design("mixing-tank-1"), "must be a Problem"),
        (lambda: rdc.verify(lag(), {"sise": 2}), 'Did you mean "size"'),
        (lambda: rdc.analyze(lag(), {"size": math.nan}), '"size" must be a finite'),
        (lambda: rdc.Gamma(multiple=-1), "multiple"),
        (lambda: rdc.Mu(solver="mosek"), "solver"),
        (lambda: rdc.simulate(lag(), times=[0, 2, 1]), "never decrease"),
        (lambda: rdc.simulate(lag(), times=[0, 1], disturbances={"e": 1}), "not a disturbance"),
        (lambda: rdc.simulate(lag(), times=50), r"times=\[0, 50\]"),
        (lambda: rdc.simulate(lag(), None, [0, 50]), "one Witness"),
        (lambda: rdc.simulate(lag(), times=[0, 1], disturbances={"d": rdc.Steps([0, 1], every=1)}), "replace"),
        (lambda: rdc.write_report("report.html", None), "a result or a comparison"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(rdc.InputError, match=message):
        call()


def test_verify_reports_a_wrong_sign_as_a_violation():
    result = rdc.verify(level(gain=2.0))
    assert result.status == "violated"
    assert "looks wrong" in result.notes[0]


def test_a_name_without_effect_is_noted():
    problem = lag(
        uncertain={"fouling": rdc.Interval(1, 2), "price": rdc.Interval(1, 2)},
        decisions={name: rdc.Real(1, 20) for name in ("size", "spare", "area")},
        cost=lambda s: s.price * s.size + s.area,
    )
    notes = [note.partition(" at the")[0] for note in rdc.analyze(problem).notes if "reads" in note]
    assert notes == [
        'Nothing reads the uncertain parameter "fouling"',
        'Nothing reads the decision "spare"',
        'Only the cost reads the decision "area"',
    ]


def test_a_misspelt_function_gets_a_suggestion():
    with pytest.raises(AttributeError, match='Did you mean "linearised_model"'):
        rdc.linearized_model  # noqa: B018
