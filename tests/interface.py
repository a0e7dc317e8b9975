"""Describe the public interface, for the listing that pins it and for the manual's reference.

`python tests/interface.py` rewrites the listing.
"""

import dataclasses
import enum
import functools
import inspect
import json
import operator
import re
import tempfile
import textwrap
import typing
from pathlib import Path

import numpy as np
import typer.main
from problems import lag
from scipy.signal import lfilter
from typer.testing import CliRunner

import robustdc as rdc
import robustdc.designs.propane_column
import robustdc.designs.tennessee_eastman
from robustdc.cli import app
from robustdc.methods import METHODS

ROOT = Path(__file__).parents[1]
LISTING = ROOT / "tests" / "public_interface.txt"
_PROTOCOLS = ("__call__", "__getitem__", "__iter__", "__len__")
_GROUPS = {
    "Stating a problem": ("robustdc.model",),
    "Methods": ("robustdc.methods",),
    "Prediction models and checks for MPC": ("robustdc.study.mpc_models", "robustdc.study.mpc_checks"),
    "Results": ("robustdc.results", "robustdc.report"),
    "Studies": ("robustdc.study",),
    "Errors": ("robustdc.errors",),
}
_CASE_NAMES = [
    "propane_column.correlations",
    *(f"tennessee_eastman.{name}" for name in ("closed_loop", "plant", "sampled", "sampled_extremes")),
]


def held(kind):
    """Return the package's data classes that a class holds in its public fields, at any depth."""
    found, fields = [], fields_of(kind)
    pending = [hint for name, hint in typing.get_type_hints(kind).items() if name in fields] if fields else []
    while pending:
        if dataclasses.is_dataclass(hint := pending.pop(0)):
            found += [hint, *held(hint)]
        pending += typing.get_args(hint)
    return list(dict.fromkeys(found))


def fields_of(kind):
    return [x.name for x in dataclasses.fields(kind) if x.name[0] != "_"] if dataclasses.is_dataclass(kind) else []


@functools.cache
def sections():
    """Return the public objects by heading and name, which include the classes that a result holds."""
    named = {name: getattr(rdc, name) for name in rdc.__all__}
    modules = {name: named.pop(name) for name in rdc.__all__ if inspect.ismodule(named[name])}
    assert {kind.__name__ for kind in held(rdc.Result)} <= named.keys()
    found = {heading: {} for heading in _GROUPS}
    for name in sorted(named, key=str.lower):
        heading = next(key for key, homes in _GROUPS.items() if f"{named[name].__module__}.{name}".startswith(homes))
        found[heading][name] = named[name]
    order = ["Stating a problem", "Studies", "Methods", "Results"]
    found = {heading: found[heading] for heading in (*order, *found)}
    for prefix, module in modules.items():
        found[f"robustdc.{prefix}"] = {
            f"{prefix}.{x}": getattr(module, x) for x in sorted(module.__all__, key=str.lower)
        }
    found["robustdc.designs"] |= {f"designs.{x}": operator.attrgetter(x)(rdc.designs) for x in _CASE_NAMES}
    return found


def is_built(item):
    """Whether users call it. The docstring of a class that is only returned lists attributes, not parameters."""
    plain = not inspect.isclass(item) or not issubclass(item, Exception | enum.Enum)
    return plain and "Attributes\n" not in (item.__doc__ or "")


def members(kind):
    """Return the public methods, properties and class attributes that the package gives a class."""
    if not inspect.isclass(kind) or issubclass(kind, enum.Enum):
        return {}
    names = {name for base in kind.__mro__ if base.__module__.startswith("robustdc") for name in vars(base)}
    return {x: getattr(kind, x) for x in sorted(names - {*fields_of(kind)}) if x[0] != "_" or x in _PROTOCOLS}


def parameters(item):
    return [x for x in inspect.signature(item).parameters.values() if x.name != "self" and x.name[0] != "_"]


def signature(item):
    """Return the arguments with their defaults and without annotations."""
    factories = {x.name: x.default_factory for x in dataclasses.fields(item)} if dataclasses.is_dataclass(item) else {}
    bare = []
    for x in parameters(item):
        factory = factories.get(x.name)
        default = x.default if not callable(factory) else factory() if factory in (dict, list) else ...
        bare.append(x.replace(annotation=x.empty, default=default))
    return str(inspect.Signature(bare)).replace("Ellipsis", "...").replace("'", '"')


def heading(name, item):
    if inspect.isclass(item) and issubclass(item, Exception):
        return f"{name}({', '.join(base.__name__ for base in item.__bases__)})"
    return name + signature(item) if callable(item) and is_built(item) else name


def docstring(item):
    """Return a docstring's prose, and its entries as (names, text) pairs. Examples are left out."""
    prose, *rest = re.split(r"\n+(\w+)\n-{3,}\n", inspect.cleandoc(item.__doc__ or ""))
    entries = []
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        for names, text in re.findall(r"^(\S.*)\n((?: .*\n?|\n)*)", body, re.MULTILINE):
            if title in ("Parameters", "Attributes"):
                entries.append((names.split(", "), " ".join(text.split())))
    return prose, entries


def owners(item):
    return [x for x in item.__mro__ if x.__module__.startswith("robustdc")] if inspect.isclass(item) else [item]


def undocumented(item):
    """Return the arguments or fields that have no entry in the docstring, and are not quoted in its prose."""
    texts = [docstring(owner) for owner in owners(item)]
    covered = {name for _, entries in texts for names, _ in entries for name in names}
    covered |= {word for quoted in re.findall("`(.*?)`", texts[0][0], re.DOTALL) for word in re.findall(r"\w+", quoted)}
    names = [x.name for x in parameters(item)] if callable(item) and is_built(item) else fields_of(item)
    return [name for name in names if name not in covered]


def commands():
    return typer.main.get_command(app)


def _flags(command):
    for option in command.params:
        spelt = "/".join([*option.opts, *option.secondary_opts])
        yield spelt + (" (required)" if option.required else "" if option.default is None else f"={option.default}")


def _keys(data):
    """Return the keys of a JSON object, and those of the objects in its lists."""
    inner = {name: x[0] for name, x in data.items() if isinstance(x, list) and x and isinstance(x[0], dict)}
    return [f"{name}[{', '.join(inner[name])}]" if name in inner else name for name in data]


def _stored_keys():
    stored = {name: json.loads((ROOT / f"tests/formats/{name}-1.json").read_bytes()) for name in ("result", "law")}
    result, moves = rdc.Result.from_dict(stored["result"]), np.repeat([1.0, -1, 1, 1, -1, -1, 1, -1], 6)
    log = {"u": moves, "y": lfilter([0, 0.5], [1, -0.5], moves) + np.random.default_rng(0).normal(0, 0.01, len(moves))}
    model = json.loads(rdc.identification.identify(log, inputs="u", outputs="y", sample_time=1, order=1).to_json())
    with tempfile.TemporaryDirectory() as folder:
        rdc.design(lag(), checkpoint=(path := Path(folder) / "checkpoint"))
        checkpoint = json.loads(path.read_bytes())
    return {
        "result": list(result.to_dict()),  # the keys inside it are the fields of the classes that it holds
        "comparison": list(rdc.Comparison([result]).to_dict()),
        "sweep": list(rdc.Sweep("size", [1.0], [result]).to_dict()),
        "explicit law": _keys(rdc.mpc.ExplicitLaw.from_dict(stored["law"]).to_dict()),
        "identified model": _keys(model),
        "its fir": list(model["fir"]),
        "checkpoint": list(checkpoint),
        "list of cases": list(json.loads(CliRunner().invoke(app, ["list", "--json", "-"]).stdout)),
    }


def listing():
    """Return everything that a release must keep."""
    lines = ["# The public interface. Add to it freely; never remove or change what a release has had."]
    lines += ["# Rewritten by: python tests/interface.py"]
    for title, items in sections().items():
        lines += ["", f"[{title}]"]
        for name, item in items.items():
            lines.append(heading(name, item))
            if not is_built(item):
                own = [x.value for x in item] if issubclass(item, enum.Enum) else fields_of(item)
                lines += [f"    has {', '.join(own)}"] * bool(own)
            lines += [f"    {heading(f'.{key}', member)}" for key, member in members(item).items()]
    lines += ["", "[Commands]", f"robustdc: {', '.join(_flags(commands()))}"]
    lines += [f"{name}: {', '.join(_flags(command))}" for name, command in commands().commands.items()]
    lines += ["", "[Methods by name]", ", ".join(["auto", *METHODS]), "", "[Cases and their decisions]"]
    lines += [f"{name}: {', '.join(rdc.designs.load(name).decisions)}" for name in rdc.designs.names()]
    tables = rdc.designs.tennessee_eastman.PUBLISHED
    lines += [f"designs.tennessee_eastman.PUBLISHED: {', '.join(tables)}; each has {', '.join(vars(tables['5.5']))}"]
    lines += ["", "[JSON keys]", *(f"{name}: {', '.join(keys)}" for name, keys in _stored_keys().items())]
    wrapped = [textwrap.fill(x, 120, subsequent_indent=" " * 8, break_on_hyphens=False) for x in lines]
    return "\n".join(wrapped) + "\n"


if __name__ == "__main__":
    LISTING.write_text(listing(), "utf-8")
