"""Sphinx's settings."""

from typing import Any

from pygments.lexers import TextLexer
from sphinx.highlighting import lexers

import gpmm
from docs.site.reference import as_definitions

project = "gpmm"
release = gpmm.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]

myst_heading_anchors = 4
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
lexers["output"] = TextLexer()

html_theme = "furo"
html_title = f"gpmm {release}"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_show_copyright = html_copy_source = False


def _docstring(app: Any, what: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    lines[:] = list(as_definitions(lines))


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _docstring)
