"""Sphinx settings."""

from importlib.metadata import version as installed_version

from sphinx_astropy.conf.v3 import *  # noqa: F403
from sphinx_astropy.conf.v3 import html_theme_options

project = "astropy_shapelets"
author = "The astropy_shapelets developers"
copyright = f"2026, {author}"
version = release = installed_version("astropy-shapelets")

default_role = "py:obj"
automodapi_inheritance_diagram = False
numpydoc_xref_param_type = False
html_title = f"{project} {version}"
html_theme_options["goatcounter_analytics_url"] = False
