"""The kernel writes saved states itself, and reads their gradients."""

import concurrent.futures
import math
import tracemalloc

import numpy as np
import pytest
import torch

import sdeint_transform as st
import torchsde_transform as tt
from models import SDE, Increments
from sde_transform_plugin._ensemble import execution
from sde_transform_plugin._ensemble import model as ensemble_model
from sde_transform_plugin._kernel import compiler, random_numbers

GRID = np.linspace(0, 1, 65)


@pytest.fixture(autouse=True)
def always_compile(monkeypatch):
    monkeypatch.setattr(ensemble_model, "_repays_compiling", lambda *_: True)


def relay(y, t):
    return -np.sign(y)


def unit(y, t):
    return 1.0


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize(("paths", "d"), [(1, 1), (13, 3), (300, 1), (300, 2)])
def test_every_step_is_eulers(paths, d, dtype):
    dW = np.random.default_rng(0).normal(0, 1 / 8, (64, paths, d))
    expected = [np.ones((paths, d))]
    for increment in dW:
        expected.append(expected[-1] + np.sin(expected[-1]) / 64 + increment)
    f, G = lambda y, t: np.sin(y), lambda y, t: np.eye(d)
    ys = st.simulate(f, G, np.ones(d, dtype), GRID, dW=dW, save_at=GRID).ys
    assert ys.dtype == dtype
    np.testing.assert_allclose(ys, expected, rtol=np.finfo(dtype).eps, atol=1e-13)


@pytest.mark.parametrize("options", [{}, {"stop": 0.5}, {"reflect": (0.0, None)}])
def test_paths_are_the_same_however_the_work_is_cut(options, monkeypatch):
    """With a stop, most paths leave the work early. A few paths get their noise in another way."""
    times = np.linspace(0, 8, 1025)
    options |= {"seed": 0, "save_at": np.union1d(times, [0.3001, 7.7777])}

    def run(paths, **more):
        return st.simulate(relay, unit, 0.1, times, paths=paths, **options, **more).ys

    whole = run(400)
    for paths in (1, 3, 8, 9):
        np.testing.assert_array_equal(run(paths), whole[:, :paths])
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(run(400, executor=pool), whole)
    monkeypatch.setattr(execution, "_SLICE", 1.0)
    np.testing.assert_array_equal(run(400), whole)


@pytest.mark.parametrize("channels", [3, 40])
def test_a_few_paths_of_a_system_get_the_noise_that_many_do(channels):
    f, G = lambda y, t: 0 * y, lambda y, t: np.eye(channels)
    few, many = (st.simulate(f, G, np.zeros(channels), GRID, paths=n, seed=0).ys for n in (2, 20))
    np.testing.assert_array_equal(few, many[:, :2])


@pytest.mark.filterwarnings("ignore:.*Use expectation")
@pytest.mark.parametrize("paths", [2, 150])
@pytest.mark.parametrize("options", [{}, {"stop": 5.0}, {"treatment": "bridge"}])
def test_gradients_through_all_saved_times_are_those_of_sdeint(paths, options):
    """The steps are more than one backward sweep keeps, and some times lie between steps."""
    model = SDE(lambda m, t, y: -m.a * torch.sign(y - m.b), a=0.8, b=0.1)
    y0 = torch.linspace(-0.5, 0.4, paths, dtype=torch.float64)[:, None].requires_grad_()
    dW = np.random.default_rng(0).normal(0, 1 / 32, (1024, paths, 1))
    ts = np.union1d(np.arange(1025) / 1024, [0.0001, 0.0002, 0.4683, 0.9999])

    def results(ys):
        loss = (ys.transpose(0, 1).sin() * torch.arange(len(ts))[:, None]).mean()
        return ys, *torch.autograd.grad(loss, [y0, model.a, model.b])

    found = tt.simulate(model, y0, ts, dt=1 / 1024, dW=dW, save_at=ts, grad=True, **options).ys
    expected = tt.sdeint(model, y0, ts, Increments(dW), dt=1 / 1024, **options)
    torch.testing.assert_close(results(found), results(expected), rtol=1e-8, atol=1e-9)


def test_the_result_is_the_only_large_array():
    def run():
        return st.simulate(relay, unit, np.float32(0.1), GRID, paths=10**5, save_at=GRID).ys

    run()
    tracemalloc.start()
    size, peak = run().nbytes, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * size


def test_the_sine_of_large_arguments_is_that_of_the_c_library():
    angles = np.outer([1, -1], np.geomspace(1, 1e300, 1000)).ravel()
    f, G = lambda y, t: np.array([0.0, np.sin(y[0]), np.cos(y[0])]), lambda y, t: np.zeros((3, 1))
    ys = st.simulate(f, G, np.c_[angles, 0 * angles, 0 * angles], [0.0, 1.0], jumps=[]).ys[0]
    np.testing.assert_allclose(ys[:, 1:], [[math.sin(x), math.cos(x)] for x in angles], atol=4e-16)


@pytest.mark.parametrize("compiles", [True, False])
def test_default_integers_of_32_bits_give_the_same_paths(compiles, monkeypatch):
    """NumPy 1 has those on Windows."""
    monkeypatch.setattr(ensemble_model, "_repays_compiling", lambda *_: compiles)
    expected, arange = st.simulate(relay, unit, 0.1, GRID, paths=20, seed=0).ys, np.arange

    def narrow_arange(*arguments, **options):
        values = arange(*arguments, **options)
        return values.astype(np.int32) if values.dtype == np.int64 and not options else values

    monkeypatch.setattr(np, "arange", narrow_arange)
    np.testing.assert_array_equal(
        st.simulate(relay, unit, 0.1, GRID, paths=20, seed=0).ys, expected
    )


def test_the_noise_does_not_repeat_after_2_to_the_32_counters():
    paths, noise = np.arange(4), random_numbers.Noise.from_seed(0)
    early, late = (random_numbers.normals(paths, n, noise)[0] for n in (5, 5 + 2**32))
    assert not np.isin(late, early).any()


def test_a_worker_without_llvmlite_names_the_remedy(monkeypatch):
    def lose_llvmlite():
        monkeypatch.setattr(compiler, "is_available", lambda: False)

    with (
        concurrent.futures.ThreadPoolExecutor(1, initializer=lose_llvmlite) as pool,
        pytest.raises(RuntimeError, match=r"llvmlite .* on each worker"),
    ):
        st.simulate(lambda y, t: -1.2345 * y, unit, 0.1, GRID, paths=10, executor=pool)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"stop": True}, "stop must say where"),
        ({"executor": concurrent.futures.ThreadPoolExecutor}, "must be an instance"),
    ],
)
def test_odd_arguments_are_refused(options, words):
    with pytest.raises(TypeError, match=words):
        st.simulate(relay, unit, 0.1, GRID, paths=2, **options)
