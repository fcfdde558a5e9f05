"""Sphinx settings."""

from importlib.metadata import version as installed_version

project = "pyomo_blackbox"
release = installed_version(project)
extensions = ["myst_parser"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_theme = "furo"
html_show_copyright = False
