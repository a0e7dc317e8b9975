"""What a release must keep: names, signatures, commands, flags, cases and stored formats."""

import inspect
import json
import math
import shutil

import interface
import numpy as np
import pytest
from problems import lag, level

import robustdc as rdc

ADVICE = "If the change is meant, and breaks nothing that was released, run: python tests/interface.py"
FORMATS = {
    "result": rdc.Result,
    "comparison": rdc.Comparison,
    "law": rdc.mpc.ExplicitLaw,
    "model": rdc.identification.Identification,
}


def stored(name):
    """These files stand for what users have on disk, so they are never rewritten."""
    return interface.ROOT / "tests" / "formats" / f"{name}-1.json"


def test_the_interface_is_the_listed_one():
    assert interface.listing() == interface.LISTING.read_text("utf-8"), ADVICE


def test_every_public_name_and_argument_is_documented():
    items = {name: item for section in interface.sections().values() for name, item in section.items()}
    for name, kind in items.copy().items():
        members = interface.members(kind).items()
        items |= {f"{name}.{key}": x for key, x in members if key[0] != "_" and not isinstance(x, str)}
    assert [name for name, item in items.items() if not inspect.getdoc(item)] == []
    assert {name: missing for name, item in items.items() if (missing := interface.undocumented(item))} == {}


def test_an_undocumented_argument_is_noticed():
    def function(first, second, third):
        """Take the `first`, and wait a second.

        Parameters
        ----------
        third
            The last.
        """

    assert interface.undocumented(function) == ["second"]


def test_every_flag_has_help_and_is_in_the_manual():
    manual = "".join((interface.ROOT / "docs" / x).read_text("utf-8") for x in ("command-line.md", "identification.md"))
    program = interface.commands()
    options = [x for command in (program, *program.commands.values()) for x in command.params if x.opts[0][0] == "-"]
    assert [x.opts for x in options if not x.help or (x.secondary_opts or x.opts)[0] not in manual] == []


def kept(old, new):
    """Return `new` without the keys that `old` lacks: a later version may add some."""
    if isinstance(old, dict):
        return {name: kept(item, new[name]) for name, item in old.items()}
    return [kept(*pair) for pair in zip(old, new, strict=True)] if isinstance(old, list) else new


@pytest.mark.parametrize("name", FORMATS)
def test_a_file_of_format_1_opens_whole(name):
    data, opened = json.loads(stored(name).read_bytes()), FORMATS[name].load(stored(name))
    again = json.loads(opened.to_json())
    if name == "model":  # it is stamped with the version that writes it, and its gains are worked out anew
        assert again["gains"]["y"]["u"] == pytest.approx(data["gains"]["y"]["u"], rel=1e-9)
        assert again["worst_case"] == pytest.approx(data["worst_case"], rel=1e-9)
        assert np.array(again["fir"]["coefficients"]) == pytest.approx(np.array(data["fir"]["coefficients"]), rel=1e-9)
        again |= {key: data[key] for key in ("version", "gains", "worst_case", "fir")}
    assert kept(data, again) == data
    assert FORMATS[name].from_dict(data | {"added later": 1}).to_dict() == opened.to_dict()


def test_what_is_opened_can_be_used(tmp_path):
    result, comparison = rdc.Result.load(stored("result")), rdc.Comparison.load(stored("comparison"))
    assert result.status is rdc.Status.VIOLATED and isinstance(result.violations[0].witness, rdc.Witness)
    assert comparison["pse-stochastic"].coverage[0].draws > 0 and comparison["mu"].cost == math.inf
    rdc.write_report(comparison, tmp_path / "report.html")
    assert "does not suit" in (tmp_path / "report.html").read_text("utf-8")
    law = rdc.mpc.ExplicitLaw.load(stored("law"))
    assert law({"x[0]": 0, "u.previous": 0, "y": -2, "y.setpoint": 2}) == pytest.approx([1])  # on its limit


def late_feedback():
    late = {"late": rdc.Delay("x", 0.5)}
    return lag(plant=rdc.Plant(lambda v: {"x": (v.d / v.size - v.late) / 4}, {"x": 0.0}, delays=late))


@pytest.mark.parametrize(("name", "problem"), [("checkpoint", level), ("delay-checkpoint", late_feedback)])
def test_a_checkpoint_of_format_1_resumes_at_its_design(name, problem, tmp_path):
    path = shutil.copy(stored(name), tmp_path)
    reached, result = json.loads(stored(name).read_bytes())["decisions"], rdc.design(problem(), checkpoint=path)
    assert result.verified and result.history[0].decisions == pytest.approx(reached)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["cost"], "cheap", "\"cost\" cannot be 'cheap'"),
        (["status"], "fine", "'fine' is not a valid Status"),
        (["decisions", "size"], math.nan, 'the decision "size" is nan'),
        (["signals", "x", "envelope"], [1], '"envelope" cannot be'),
        (["limits", 0], {}, 'the key "name" is missing'),
    ],
)
def test_a_damaged_result_is_refused(path, value, message):
    place = data = json.loads(stored("result").read_bytes())
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = value
    with pytest.raises(rdc.InputError, match=message):
        rdc.Result.from_dict(data)


def test_a_file_of_the_other_kind_is_named():
    with pytest.raises(rdc.InputError, match="This is a comparison"):
        rdc.Result.load(stored("comparison"))
    with pytest.raises(rdc.InputError, match="This is one result"):
        rdc.Comparison.load(stored("result"))
