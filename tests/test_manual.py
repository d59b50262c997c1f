"""The manual and the examples run, and the imports point one way."""

import ast
import re
import runpy
import shutil
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

import sde_transform_plugin as core
import sdeint_transform as st
import torchsde_transform as tt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(autouse=True)
def _restore_defaults():
    with warnings.catch_warnings():
        yield
    torch.set_default_dtype(torch.float32)
    plt.close("all")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_code_runs_and_prints_what_is_shown(page, capsys):
    torch.manual_seed(0)
    exec("\n".join(blocks(page, "python")), {"__name__": "__main__"})
    printed = capsys.readouterr().out.split()
    for shown in blocks(page, "text"):
        assert set(shown.split()) - {"…"} <= set(printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./]+)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


@pytest.mark.parametrize("package", [tt, st, core], ids=lambda package: package.__name__)
def test_the_api_page_links_each_public_name_to_its_docstring(package):
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in set(package.__all__) - {"__version__"}:
        if getattr(package, name).__module__.startswith(package.__name__):
            assert f"](#{package.__name__}.{name})" in page
            assert re.search(rf"\.\. auto\w+:: {package.__name__}\.{name}\b", page)


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.name)
def test_the_example_runs_by_itself(script, tmp_path, monkeypatch, capsys):
    shown = []
    monkeypatch.setenv("SMALL_EXAMPLES", "1")
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gcf().canvas.draw()))
    runpy.run_path(shutil.copy(script, tmp_path), run_name="__main__")
    assert "nan" not in capsys.readouterr().out
    assert shown or "quickstart" in script.name


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("sde_transform_plugin", "torch torchsde sdeint torchsde_transform sdeint_transform"),
        ("adapters/torchsde_transform", "sdeint sdeint_transform"),
        ("adapters/sdeint_transform", "torch torchsde torchsde_transform"),
    ],
)
def test_imports_point_one_way(package, forbidden):
    imported = set()
    for source in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                imported.add(node.module.partition(".")[0])
    assert "numpy" in imported
    assert not imported & set(forbidden.split())
