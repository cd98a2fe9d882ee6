"""Settings of the site that scripts/docs builds. It makes no requests, either to be built or to be read."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import gpumaps

project, release = "gpumaps", gpumaps.__version__
author = copyright = "The gpumaps contributors"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
exclude_patterns = ["_build", "_site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
highlight_language = "none"
smartquotes = False  # It would turn the two hyphens of an option into a dash.

templates_path = ["_site/templates"]
default_role = "literal"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = strip_signature_backslash = True
napoleon_use_param = False
napoleon_use_rtype = False

html_theme = "pydata_sphinx_theme"
html_title = f"gpumaps {release}"
html_static_path = ["_site/static"]
html_css_files = ["site.css"]
html_theme_options = {"navbar_align": "left", "navigation_depth": 2, "secondary_sidebar_items": ["page-toc"]}
html_sidebars = {"tutorial": []}
html_copy_source = False
html_math_renderer = "mathml"
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True


def setup(app: Sphinx) -> None:
    # Browsers draw MathML by themselves, where MathJax would be fetched.
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))


def _write_mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    writer.body.append(convert(node.astext(), display="block" if isinstance(node, nodes.math_block) else "inline"))
    raise nodes.SkipNode
