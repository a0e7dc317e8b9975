"""The directive `public`, which gives autodoc one section of the names that tests/interface.py pins."""

import inspect
import re

import interface
from docutils import nodes
from sphinx import addnodes
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective

NAMES = {name: item for section in interface.sections().values() for name, item in section.items()}


class Public(SphinxDirective):
    required_arguments, final_argument_whitespace = 1, True

    def run(self):
        text = ""
        for name, item in interface.sections()[self.arguments[0]].items():
            module, _, own = f"robustdc.{name}".rpartition(".")
            kind = "class" if inspect.isclass(item) else "function"
            members = [key for key, x in interface.members(item).items() if key[0] != "_" and not isinstance(x, str)]
            text += f".. currentmodule:: {module}\n\n.. auto{kind}:: {own}\n"
            text += f"   :members: {', '.join(members)}\n   :inherited-members:\n" * bool(members)
            text += "   :show-inheritance:\n" * (kind == "class" and issubclass(item, Exception)) + "\n"
        return self.parse_text_to_nodes(text)


def plain_signature(app, kind, name, item, options, signature, returns):
    """Show no arguments for a class that is only returned, and no private ones for any other."""
    if kind in ("class", "function") and signature is not None:
        return interface.signature(item) if interface.is_built(item) else "", None
    return None


def complete_docstring(app, kind, name, item, options, lines):
    """Add the settings that a class inherits, and keep absolute values and plurals from being read as markup."""
    if inspect.isclass(item):
        described = {key for keys, _ in interface.docstring(item)[1] for key in keys}
        inherited = []
        for keys, text in (entry for base in interface.owners(item)[1:] for entry in interface.docstring(base)[1]):
            if fresh := [key for key in keys if key not in described]:
                inherited += [", ".join(fresh), f"    {text}"]
                described.update(fresh)
        title = "Other Parameters" if interface.is_built(item) else "Attributes"
        lines += ["", title, "-" * len(title), *inherited, ""] * bool(inherited)
    lines[:] = [line if "`" in line or ">>>" in line else line.replace("|", r"\|") for line in lines]
    lines[:] = [re.sub(r"(`\w+`)s\b", r"\1\\ s", line) for line in lines]


def quoted(role, raw, text, *_):
    """Set a quotation in a docstring as code, with a link if it is a public name."""
    code = nodes.literal(raw, text := text.replace("\0", "\\"))
    if text in NAMES and (text[0].isupper() or "." in text):
        return [addnodes.pending_xref("", code, refdomain="py", reftype="obj", reftarget=f"robustdc.{text}")], []
    return [code], []


def check_complete(app, environment):
    for name in sorted(NAMES):
        if f"robustdc.{name}" not in environment.domains["py"].objects:
            logging.getLogger(__name__).warning("%s is public, but is not in the reference", name)


def setup(app):
    app.add_directive("public", Public)
    app.add_role("quoted", quoted)
    app.connect("autodoc-process-signature", plain_signature)
    app.connect("autodoc-process-docstring", complete_docstring, priority=100)  # before napoleon
    app.connect("env-check-consistency", check_complete)
