"""The site's settings. Build it with ``sphinx-build -W docs build/site``."""

import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parent
sys.path[:0] = [str(DOCS / "tools"), str(DOCS.parent)]

from torchcmgnd import __version__  # noqa: E402

project = "torchcmgnd"
author = "The torchcmgnd developers"
copyright = f"2026, {author}"
release = __version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",  # so that the site loads nothing from elsewhere
    "site_extension",
]
exclude_patterns = ["_build", "tools"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = False  # "$5 or $6" is no formula
myst_heading_anchors = 4
nb_execution_mode = "off"  # the notebooks store their outputs; see tools/refresh.py
nb_merge_streams = True

default_role = "py:obj"
autosummary_generate = False
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings give types with their shapes
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
viewcode_follow_imported_members = True

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = False
