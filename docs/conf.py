"""Sphinx settings."""

import os
from importlib.metadata import version as installed_version

from astropy.modeling import Parameter
from sphinx_astropy.conf.v2 import *  # noqa: F403
from sphinx_astropy.conf.v2 import extensions

project = "astropy_shapelets"
author = "The astropy_shapelets developers"
copyright = f"2026, {author}"
version = release = installed_version("astropy-shapelets")

extensions += ["matplotlib.sphinxext.plot_directive", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build", "tutorials"]
sphinx_gallery_conf = {
    "examples_dirs": "tutorials",
    "gallery_dirs": "generated/tutorials",
    # Without the real data, the tutorials named real_* are shown but not run.
    "filename_pattern": (
        r"\.py$"
        if os.environ.get("ASTROPY_SHAPELETS_DATA")
        else r"[\\/](?!real_)\w+\.py$"
    ),
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "remove_config_comments": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
}
plot_formats = ["png"]
plot_html_show_formats = plot_html_show_source_link = False
# Members come from the package's own base classes, but not from these.
_FOREIGN = "Model Fitter Table QTable int Flag Enum tuple BaseException"
autodoc_default_options = {
    "members": True,
    "inherited-members": _FOREIGN.replace(" ", ","),
    # These are for astropy's own use.
    "exclude-members": "param_names, input_units, return_units",
}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "py:obj"
numpydoc_xref_param_type = False
html_title = f"{project} {version}"
# Astropy's own theme would put that project's name and menus above this one's pages.
html_theme = "furo"
html_theme_options = {}  # Those imported above are for another theme.
html_static_path, html_css_files = ["_static"], ["manual.css"]


def _is_parameter(app, what, name, member, skip, options):
    """Leave out a model's parameters, which the docstring of its class describes."""
    return isinstance(member, Parameter) or None


def _keep_errors_with_values(app, name, source):
    """Stop a narrow column from breaking the line at a plus-or-minus sign."""
    source[0] = source[0].replace(" ± ", "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}")


def setup(app):
    """Let Sphinx call the hooks above."""
    app.connect("source-read", _keep_errors_with_values)
    app.connect("autodoc-skip-member", _is_parameter)
