"""Settings of the manual's site, which `make docs` builds with Sphinx."""

import sys
from pathlib import Path

from robustdc import __version__

HERE = Path(__file__).parent
sys.path += [str(HERE / "_sphinx"), str(HERE.parent / "tests")]

project, release, html_title = "robustdc", __version__, "robustdc"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "contents", "mathml", "public_names"]

myst_heading_anchors = 3
myst_fence_as_directive = ["math"]

default_role, autodoc_typehints = "quoted", "none"
napoleon_google_docstring = False
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme, html_math_renderer = "furo", "mathml"
html_static_path, html_css_files = ["_sphinx/manual.css"], ["manual.css"]
html_show_copyright = html_copy_source = False
