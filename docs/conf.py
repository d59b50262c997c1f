"""The site. It needs no network: the maths becomes MathML as it is built."""

import inspect
import json
import os
from pathlib import Path

import torch
from docutils import nodes
from latex2mathml.converter import convert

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
html_theme, html_title, html_math_renderer = "furo", project, "mathml"
html_static_path, html_css_files = ["_static"], ["site.css"]
_PLOTS = Path(__file__).parent / "_build" / "plots"
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "ignore_pattern": "common|quickstart",
    "within_subsection_order": "ExampleTitleSortKey",
    "reset_argv": lambda *_: ["--out", str(_PLOTS), *os.environ.get("EXAMPLES", "").split()],
    "reset_modules": ("matplotlib", lambda *_: torch.set_default_dtype(torch.float32)),
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
}
suppress_warnings = ["config.cache"]  # the functions above cannot be pickled

_COMMON = "from common import "
_STANDING_ALONE = """def size(usual, small):
    return usual


def save(figure, name):
    plt.show()
"""


def _stand_alone(app):
    """A notebook has no command line, and no ``common`` beside it."""
    for path in Path(app.srcdir, "gallery").glob("*.ipynb"):
        notebook = json.loads(path.read_text("utf-8"))
        for cell in notebook["cells"]:
            lines = "".join(cell["source"]).splitlines(keepends=True)
            cell["source"] = [_STANDING_ALONE if x.startswith(_COMMON) else x for x in lines]
        path.write_text(json.dumps(notebook, indent=1), "utf-8")


def _plain_signature(app, what, name, value, options, signature, returns):
    """A function's own arguments, rather than those of its overloads."""
    if what == "function":
        own = inspect.signature(value)
        parameters = [x.replace(annotation=x.empty) for x in own.parameters.values()]
        return str(inspect.Signature(parameters)), None


def _visitor(display):
    def visit(translator, node):
        translator.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", _visitor("inline"), _visitor("block"))
    app.connect("builder-inited", _stand_alone, priority=900)
    app.connect("autodoc-process-signature", _plain_signature)
