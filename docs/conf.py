"""Sphinx's settings. Its sources are the whole checkout, so that links work there and here."""

import sys
from pathlib import Path

sys.path[:0] = [str(Path(__file__).parent), str(Path(__file__).parents[1])]

project = html_title = "mfjax"
extensions = ["myst_parser", "sitegen"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**.md", "mfjax/weights/README.md"]
exclude_patterns = [".*", "data", "runs", "site"]

myst_enable_extensions = ["deflist"]
myst_heading_anchors = 3
highlight_language = "text"
smartquotes = False  # It would make a dash of the hyphens of a flag.
maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"
add_function_parentheses = False

html_theme = "furo"
html_static_path = ["sitegen/style.css"]
html_css_files = ["style.css"]
html_copy_source = html_show_copyright = False
