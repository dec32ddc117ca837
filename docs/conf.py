"""Sphinx's settings. `make docs` builds the site, which then loads nothing from the network."""

import re
from importlib.metadata import version as installed

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

project, version = "radiowl", installed("radiowl")
html_title, html_theme, html_show_copyright = f"radiowl {version}", "furo", False
html_static_path, html_css_files = ["tools/site.css"], ["site.css"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints, napoleon_use_ivar = "literal", "none", True
toc_object_entries_show_parents, nitpick_ignore_regex = "hide", [("py:class", r"numpy\..*")]
html_math_renderer = "mathml"


def _as_mathml(translator, node):
    """Equations are typeset now, since MathJax would have to be fetched by each reader."""
    latex = re.sub(r"\\[lr]vert ?", "|", node.astext())  # Or they are spaced as relations.
    mathml = convert(latex, display="block" if isinstance(node, nodes.math_block) else "inline")
    if "\\" in mathml:
        logging.getLogger(__name__).warning("Unknown command in %s", node.astext(), location=node)
    translator.body.append(mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
