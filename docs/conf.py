"""Builds the manual, and runs all the code in it: ``make docs``."""

import logging
import os
import sys
from pathlib import Path

from extremofit import __version__

sys.path.insert(0, str(Path(__file__).with_name("_ext")))
logging.basicConfig()  # before a theme sets it to show all that a notebook's client says
os.environ.pop(
    "MPLBACKEND", None
)  # with any backend but a notebook's, pages would lack their plots

project, release, copyright = "extremofit", __version__, "the extremofit developers, MIT licence"
extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
    "mathml",
    "reference",
]
exclude_patterns = ["gallery/*.ipynb", "sg_execution_times.rst", "gallery/sg_execution_times.rst"]
templates_path = ["_templates"]
default_role = "literal"
smartquotes = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_custom_formats = {".md": "pages.notebook"}
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_timeout = 600
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_merge_streams = True

sphinx_gallery_conf = {
    "examples_dirs": "../examples/gallery",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "reset_modules": ("matplotlib", "pages.plain_warnings"),
    "abort_on_example_error": True,
    "capture_repr": ("_repr_html_",),
    "download_all_examples": False,
    "notebook_extensions": set(),
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
    "parallel": True,
}
suppress_warnings = ["config.cache"]

autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "furo"
html_title = "extremofit"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_math_renderer = "mathml"
