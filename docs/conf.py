"""Build the manual with `sphinx-build docs build/manual`."""

from importlib import metadata

project = "pymc-dpglm"
release = metadata.version(project)
copyright = "2026, the pymc-dpglm developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
html_theme_options = {"page_width": "1150px", "sidebar_width": "260px"}
