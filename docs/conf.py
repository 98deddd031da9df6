"""Sphinx's settings for the manual. `./run docs` builds it."""

import nhcsr_fenics

project = "nhcsr-fenics"
release = nhcsr_fenics.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinxarg.ext",
]

# The pages use only Markdown that a repository's viewer shows too: $ for formulas, and #anchors.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

smartquotes = False  # It would turn the -- of a flag into a dash.

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"

html_theme = "furo"
html_title = project
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["wide.css"]
