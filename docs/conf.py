"""Sphinx's settings. `make docs` builds the site, which then loads nothing from the network."""

from importlib.metadata import version as installed

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

project, version = "radiowl", installed("radiowl")
html_title, html_theme, html_show_copyright = f"radiowl {version}", "furo", False
html_static_path, html_css_files = ["tools/site.css"], ["site.css"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints, napoleon_use_ivar = "literal", "none", True
smartquotes, toc_object_entries_show_parents = False, "hide"
html_math_renderer = "mathml"


def _as_mathml(translator, node):
    """Equations are typeset now, since MathJax would have to be fetched by each reader."""
    mathml = tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block))
    translator.body.append(mathml.replace("\n", ""))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
