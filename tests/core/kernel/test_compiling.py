"""When code is compiled, and how it is kept on disk."""

import concurrent.futures as futures
import math
import os
import subprocess
import sys

import numpy as np
import pytest

import sdeint_transform as st
from sde_transform_plugin._ensemble import tracing
from sde_transform_plugin._kernel import disk, kernel

WEIGHTS = np.random.default_rng(0).normal(size=(9, 9)) / 3


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SDE_TRANSFORM_CACHE", str(tmp_path / "new"))
    return tmp_path / "new"


def never():
    raise AssertionError("it was built again")


def test_a_small_job_does_not_compile_and_has_the_very_same_paths(monkeypatch):
    def f(y, t):
        return np.tanh(WEIGHTS @ y) + np.arctan(y) * math.sin(t) + np.exp(-abs(y)) - np.sign(y)

    def run(paths):
        options = {"paths": paths, "seed": 0, "reflect": (-3, None)}
        return st.simulate(
            f, lambda y, t: np.eye(9), np.zeros(9), np.linspace(0, 1, 17), **options
        ).ys

    tracing.traces.clear()
    compilations, compiled = [], kernel.compiled
    monkeypatch.setattr(kernel, "compiled", lambda *x: compilations.append(1) or compiled(*x))
    small = run(2)
    assert not compilations
    for _ in range(30):  # but many of them repay it
        assert np.array_equal(run(2), small)
    assert compilations
    assert np.array_equal(run(1000)[:, :2], small)


def test_code_is_kept_by_its_recipe(folder):
    assert disk.kept("one", lambda: b"1") == disk.kept("one", never) == b"1"
    assert disk.kept("two", lambda: b"2") == b"2"
    assert len(list(folder.iterdir())) == 2


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-1], lambda x: x[:-1] + b"?", lambda x: x + b"\r\n"]
)
def test_a_damaged_file_is_replaced(folder, damage):
    disk.kept("recipe", lambda: b"code")
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert disk.kept("recipe", lambda: b"code") == disk.kept("recipe", never) == b"code"


def test_a_file_under_another_name_is_not_taken(folder):
    disk.kept("one", lambda: b"1")
    (first,) = folder.iterdir()
    disk.kept("two", lambda: b"2")
    (second,) = set(folder.iterdir()) - {first}
    second.write_bytes(first.read_bytes())
    assert disk.kept("two", lambda: b"2") == b"2"


def test_a_folder_that_cannot_be_written_does_no_harm(folder, monkeypatch):
    def refuse(*args, **kwargs):
        raise PermissionError

    folder.write_text("a file is in its place")
    assert disk.kept("one", lambda: b"1") == b"1"
    folder.unlink()
    disk.kept("one", lambda: b"1")
    monkeypatch.setattr(os, "utime", refuse)
    monkeypatch.setattr(os, "open", refuse)
    assert (disk.kept("one", never), disk.kept("two", lambda: b"2")) == (b"1", b"2")


def test_it_is_bounded_drops_the_least_used_and_spares_other_files(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 350_000)
    folder.mkdir()
    (folder / "notes.kernel").write_bytes(bytes(10**6))
    for n in range(6):
        for path in folder.iterdir():
            os.utime(path, (0, path.stat().st_mtime - 10))
        disk.kept("0", never if n else lambda: bytes(100_000))
        disk.kept(str(n), lambda: bytes(100_000))
    assert len(list(folder.iterdir())) == 4
    assert (folder / "notes.kernel").exists()


@pytest.mark.parametrize("setting", ["off", "0", ""])
def test_one_setting_turns_it_off(setting, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SDE_TRANSFORM_CACHE", setting)
    assert [disk.kept("recipe", lambda x=x: x) for x in (b"1", b"2")] == [b"1", b"2"]
    assert not list(tmp_path.iterdir())


SCRIPT = """
import sys, numpy as np, llvmlite.binding as llvm, sdeint_transform as st
if sys.argv[2:]:
    llvm.TargetMachine.emit_object = None
f = lambda y, t: float(sys.argv[1]) - np.sign(y)
print(st.simulate(f, lambda y, t: 1.0, 0.1, np.linspace(0, 1, 257), paths=9999, seed=0).ys.mean())
"""


def test_many_processes_share_it_and_a_later_one_compiles_nothing(folder):
    def run(*arguments):
        return float(subprocess.check_output([sys.executable, "-c", SCRIPT, *arguments]))

    with futures.ThreadPoolExecutor(3) as pool:
        (first,) = set(pool.map(run, ["0.3"] * 3))
    assert {path.suffix for path in folder.iterdir()} == {".kernel"}
    assert run("0.3", "warm") == first
    assert run("0.4", "warm") > first + 0.01
