"""The site. It needs no network: the maths becomes MathML as it is built."""

import inspect
import re

import torch
from docutils import nodes
from latex2mathml.converter import convert
from sphinx_gallery.sorting import ExplicitOrder

from sde_transform_plugin import __version__

project, release, copyright = "sde-transform-plugin", __version__, "its authors"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_typehints, napoleon_use_ivar = "none", True
napoleon_use_param = False  # Arguments that share a description are listed together.
smartquotes_action = "De"  # Quotes stay straight, so that a string can be copied into code.
html_theme, html_title, html_math_renderer = "furo", project, "mathml"
html_static_path, html_css_files = ["_static"], ["site.css"]

# The gallery's pages, by topic, in the order of the list in examples/README.rst.
_GALLERY = """
    demo method
    learn_threshold dry_friction dividend_value learn_dividend_threshold
    lasso circle
    two_volatilities layers learn_queue
    neuron thermostat insurer
    paper
"""
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "ignore_pattern": "quickstart",
    "within_subsection_order": ExplicitOrder([f"{name}.py" for name in _GALLERY.split()]),
    "reset_modules": ("matplotlib", lambda *_: torch.set_default_dtype(torch.float32)),
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
}
suppress_warnings = ["config.cache"]  # the functions above cannot be pickled


def _plain_signature(app, what, name, value, options, signature, returns):
    """A function's own arguments, rather than those of its overloads."""
    if what == "function":
        own = inspect.signature(value)
        parameters = [x.replace(annotation=x.empty) for x in own.parameters.values()]
        return str(inspect.Signature(parameters)), None


def _mathml(latex, display):
    """Convert a formula, and write its primes beside their letter instead of as a superscript.

    The prime is already a raised glyph. Only some maths fonts lower it in a superscript, and with
    any other font it would be raised twice.
    """
    mathml = convert(latex, display=display)
    # Browsers would space a bar or a slash as widely as a plus sign.
    mathml = re.sub(r"<mo([^>]*>&#x000(7C|2F);)", r'<mo lspace="0" rspace="0"\1', mathml)
    primed = r"<msup>(<mi>[^<]*</mi>)<m[io]>(&#x0203[234];)</m[io]></msup>"
    return re.sub(primed, r'<mrow>\1<mo lspace="0" rspace="0">\2</mo></mrow>', mathml)


def _visitor(display):
    def visit(translator, node):
        latex = node.astext()
        if display == "block":
            # Formulas that share a line are converted separately, so that the line can wrap.
            parts = [latex] if r"\begin" in latex else latex.split(r"\qquad")
            formulas = "".join(_mathml(part, display) for part in parts)
            translator.body.append(f'<div class="formulas">{formulas}</div>')
        else:
            translator.body.append(_mathml(latex, display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", _visitor("inline"), _visitor("block"))
    app.connect("autodoc-process-signature", _plain_signature)
