"""Settings for Sphinx."""

import cdmafs

project = "cdmafs"
release = cdmafs.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme = "furo"
html_title = "cdmafs"
html_show_copyright = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False
default_role = "code"
autodoc_typehints = "none"
numpydoc_show_class_members = False
