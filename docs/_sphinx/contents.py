"""Makes the site's navigation from the links of index.md, so that one list serves the site and the repository."""

import re


def add_navigation(app, name, source):
    if name == app.config.root_doc:
        for part, text in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", source[0], re.MULTILINE):
            pages = "\n".join(re.findall(r"^- \[.*?\]\((\S+)\.md\)", text, re.MULTILINE))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {part}\n\n{pages}\n```\n"


def setup(app):
    app.connect("source-read", add_navigation)
