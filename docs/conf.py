"""Settings of the site that scripts/docs builds. It makes no requests, either to be built or to be read."""

import inspect
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util.inspect import stringify_signature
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
smartquotes_action = "D"  # Dashes only: curly quotes in a docstring could not be pasted into code.

templates_path = ["_site/templates"]
default_role = "literal"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = strip_signature_backslash = True
napoleon_use_param = False
napoleon_use_rtype = False
# A member that the reference shows is public for good, so each is named here.
autosummary_context = {
    "of_estimators": "fit fit_transform transform inverse_transform novelty update reconstruction_error sample save "
    "to_module score kneighbors",
    "shown": {
        "Batch": "edge_sum sampled_sum all_pairs_sum triplet_sum log_gaussian_sums own pick row_sum",
        "Data": "neighbors rng X matrix",
        "Edges": "from_rows from_scipy to_scipy degrees heaviest total reweighted",
        "Loss": "prepare forward link forget_rows",
        "Preprocessing": "apply",
        "Recipe": "make_loss make_start make_plan steps solve place check_params",
        "Ring": "draw",
        "TableFeatures": "fit transform fit_transform get_feature_names_out save load",
        "Trainer": "run state_dict",
        "WithinBatch": "forward",
    },
}
autodoc_member_order = "bysource"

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
    app.connect("autodoc-process-signature", _signature_of_init)


def _signature_of_init(app: Sphinx, kind: str, name: str, thing: Any, *_: Any) -> tuple[str, None] | None:
    """Sphinx would show an estimator's `__new__`, which has no names or defaults."""
    if kind != "class" or not hasattr(thing, "fit"):
        return None
    signature = inspect.signature(thing.__init__)
    without_self = signature.replace(parameters=list(signature.parameters.values())[1:])
    return stringify_signature(without_self, show_annotation=False, show_return_annotation=False), None


def _write_mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    writer.body.append(convert(node.astext(), display="block" if isinstance(node, nodes.math_block) else "inline"))
    raise nodes.SkipNode
