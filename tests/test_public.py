"""The public names, their docstrings and their types."""

import doctest
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import sde_transform_plugin as core
import sdeint_transform as st
import torchsde_transform as tt

CALLS = [
    value
    for package in (tt, st)
    for value in map(package.__dict__.get, package.__all__)
    if inspect.isfunction(value) and "_transform" in value.__module__
]


@pytest.mark.parametrize(
    "call",
    [*CALLS, core.Threshold, core.Plane, core.Surface],
    ids=lambda call: f"{call.__module__[:6]}.{call.__name__}",
)
def test_each_call_has_an_example_that_runs(call):
    (test,) = (x for x in doctest.DocTestFinder(recurse=False).find(call) if x.examples)
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.parametrize("call", CALLS, ids=lambda call: f"{call.__module__[:6]}.{call.__name__}")
def test_no_argument_is_left_untyped(call):
    assert "Any" not in call.__annotations__.values()
    assert call.__annotations__.keys() == {*inspect.signature(call).parameters, "return"}


def test_a_users_type_checker_sees_the_types():
    root = Path(__file__).parents[1]
    command = [sys.executable, "-m", "mypy", "tests/typed_usage.py"]
    run = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout


def test_both_adapters_offer_the_declarations_and_the_warning():
    for name in ("Threshold", "Plane", "Surface", "JumpWarning"):
        assert getattr(tt, name) is getattr(st, name) is getattr(core, name)
    assert issubclass(core.UntransformableError, ValueError)
    assert core.__version__ in (Path(__file__).parents[1] / "CITATION.cff").read_text("utf-8")
