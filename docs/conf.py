"""Sphinx settings."""

from importlib.metadata import version as installed_version

from sphinx_astropy.conf.v3 import *  # noqa: F403
from sphinx_astropy.conf.v3 import extensions

project = "astropy_shapelets"
author = "The astropy_shapelets developers"
copyright = f"2026, {author}"
version = release = installed_version("astropy-shapelets")

extensions += ["matplotlib.sphinxext.plot_directive"]
plot_formats = ["png"]
plot_html_show_formats = plot_html_show_source_link = False
# Members come from the package's own base classes, but not from these.
_FOREIGN = "Model Fitter Table QTable int Flag Enum tuple BaseException"
autodoc_default_options = {
    "members": True,
    "inherited-members": _FOREIGN.replace(" ", ","),
}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "py:obj"
numpydoc_xref_param_type = False
html_title = f"{project} {version}"
html_theme_options = {"goatcounter_analytics_url": False}
