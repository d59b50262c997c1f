"""Packages import in one direction, and the adapters reach the core through its interface."""

import ast
import importlib.util
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CORE = "sde_transform_plugin"
ORDERS = {
    CORE: "_trace _find _policy _treat _kernel _ensemble _results _interface __init__",
    "adapters/torchsde_transform": (
        "_compile _model _references _switches _smooth _trace _solve _wrapper _ensemble "
        "_solvers _study _gradcheck _stored __init__"
    ),
    "adapters/sdeint_transform": (
        "_calls _model _steps _prepare _transform _solve _compiled_solve _integrators integrate "
        "_ensemble _study _stored __init__"
    ),
}


def imports(folder):
    """Each top-level part of a package, with a module that it imports."""
    for file in (ROOT / folder).rglob("*.py"):
        parts = file.relative_to((ROOT / folder).parent).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                name = "." * node.level + (node.module or "")
                module = importlib.util.resolve_name(name, ".".join(parts[:-1]))
                own_parts = node.level and not node.module
                yield from (
                    (parts[1], f"{module}.{x.name}" if own_parts else module) for x in node.names
                )
            elif isinstance(node, ast.Import):
                yield from ((parts[1], alias.name) for alias in node.names)


@pytest.mark.parametrize("folder", ORDERS)
def test_no_part_imports_a_later_one(folder):
    """The core's single modules that are not listed come first."""
    ranks, package = {name: n for n, name in enumerate(ORDERS[folder].split())}, Path(folder).name
    for part, module in imports(folder):
        top, *inner = module.split(".")
        if top == package:
            assert ranks.get(inner[0], -1) <= ranks.get(part, -1), (part, module)


@pytest.mark.parametrize("folder", [name for name in ORDERS if name != CORE])
def test_an_adapter_uses_the_cores_interface_and_not_the_other_adapter(folder):
    ours = {module for _, module in imports(folder) if "_transform" in module.partition(".")[0]}
    others = {module for module in ours if not module.startswith(Path(folder).name)}
    assert others == {CORE, f"{CORE}._interface", f"{CORE}._trace"}


def test_the_core_imports_neither_library():
    tops = {module.partition(".")[0] for _, module in imports(CORE)}
    assert tops.isdisjoint(
        {"torch", "torchsde", "sdeint", "torchsde_transform", "sdeint_transform"}
    )


def test_only_the_finders_know_of_the_budget():
    for folder in ("_policy", "_treat", "_kernel", "_results"):
        for file in (ROOT / CORE / folder).rglob("*.py"):
            nodes = ast.walk(ast.parse(file.read_text("utf-8")))
            assert not any(isinstance(x, ast.Attribute) and x.attr == "budget" for x in nodes), file
