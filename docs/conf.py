"""Sphinx's settings for `make docs`. What it writes on the way goes to docs/generated/."""

import logging
import sys
from importlib.metadata import version as version_of
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_ext"))
# The theme's code styles set up logging on import, which would take the notices out of the gallery.
logging.getLogger("rollfolio").propagate = False

project = "Rollfolio"
release = version_of("rollfolio")
copyright = "The Rollfolio contributors. MIT licence"

extensions = ["myst_parser", "sphinx_copybutton", "sphinx_gallery.gen_gallery", "site_pages"]
default_role = "literal"
smartquotes = False  # a setting's "value" must be copied as it stands
highlight_language = "none"
toc_object_entries_show_parents = "hide"

myst_enable_extensions = ["deflist", "dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

html_theme = "furo"
html_title = f"Rollfolio {release}"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = False
html_use_index = False  # the search does its job
copybutton_exclude = ".linenos, .gp, .go"  # prompts and output

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "generated/gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 60,
    "show_signature": False,
    "capture_repr": (),
}
