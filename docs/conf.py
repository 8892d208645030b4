"""Sphinx's settings. `make docs` builds the site into build/site."""

project = "pyamd"
copyright = "the pyamd developers"
extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_theme = "furo"
html_title = "pyamd"
suppress_warnings = ["misc.highlighting_failure"]  # Pygments knows no LAMMPS
