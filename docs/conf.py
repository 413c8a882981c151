"""Build the manual from the repository's root: ``sphinx-build -W -c docs . output/site``."""

import lbfw

project, version = "lbfw", lbfw.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = [
    "README.md",
    "docs/*",
    "docs/gallery/*",
    "examples/README.md",
    "plugins/*/README.md",
]
exclude_patterns = [".*", "output"]

myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
napoleon_use_ivar = True
suppress_warnings = ["ref.python"]  # "shape (m, n)" in a type is no reference to an attribute
html_theme_options = {"page_width": "1100px"}
html_show_copyright = False
