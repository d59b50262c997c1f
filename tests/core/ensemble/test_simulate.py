"""Ensembles, against the hosts' own solvers and against closed forms."""

import _thread
import functools
import math
import signal
import sys
import threading
from math import tanh

import numba
import numpy as np
import pytest
import torch
from scipy import special, stats

import sdeint_transform as st
import torchsde_transform as tt
from models import CASES, SDE, Bang, Increments, full, minus_sign, rms
from sde_transform_plugin import JumpWarning, Plane, Threshold

GRID = np.linspace(0, 1, 65)
DW = CASES["example 1"].increments(64, 5)


def bang(y, t):
    return -np.sign(y)


def unit(y, t):
    return 1.0


def by_host(f, G, y0, dW=DW, **options):
    return np.stack([st.itoEuler(f, G, y0, GRID, dW=w, **options) for w in dW.swapaxes(0, 1)], 1)


@pytest.mark.parametrize("name", CASES)
def test_given_the_same_noise_both_adapters_give_the_hosts_paths(name):
    case = CASES[name]
    dW, model, y0 = case.increments(128, 5), case.torch_model(), full(case.y0, 5)
    ts = [0, 0.5, 1]
    host = tt.sdeint(model, y0, ts, dt=1 / 64, bm=Increments(dW), jumps=case.jumps)
    run = tt.simulate(model, y0, ts, dt=1 / 64, dW=dW, save_at=ts, jumps=case.jumps)
    torch.testing.assert_close(run.ys, host, rtol=0, atol=1e-8)
    options = {"jumps": case.sdeint_jumps, "stratonovich": case.calculus != "ito"}
    run = st.simulate(case.f, case.G, case.y0, GRID, dW=dW, **options)
    np.testing.assert_allclose(run.ys, host[-1:], rtol=0, atol=1e-8)
    assert (run.ts.tolist(), run.steps.tolist(), run.stop_times) == ([1.0], [64] * 5, None)


def chain(y, t):
    if y < -0.5:
        return 1.0
    elif y < 0 and t < 0.5:
        return math.exp(y) + max(y, -0.2)
    assert y < 100
    return -tanh(float(y)) - math.cos(y) * math.log(2 + y)


def filled(y, t):
    out = np.zeros(2)
    out[0] = y[1] - np.clip(y[0], -1, 1)
    out[1] -= 1 if y[1] > 0 else -1
    out[y > 0.5] = 0.0
    return out / np.sqrt(1 + np.linalg.norm(y) ** 2)


@numba.njit
def helper(y):
    return -1.0 if y > 0 else 1.0


class Plant:
    def __init__(self):
        self.gains = [1.0, 2.0, 3.0]

    def relay(self, y):
        return math.copysign(math.exp(-y * y), y)

    def f(self, y, t):
        return round(t, 1) - self.gains[int(2 * t)] * self.relay(y)


LEVELS, EDGES = np.linspace(1, -1, 41), np.linspace(-2, 2, 40)


@pytest.mark.parametrize(
    ("f", "y0", "options"),
    [
        (chain, 0.1, {}),
        (Plant().f, 0.1, {}),
        (filled, [0.1, 0.1], {"treatment": "transform"}),
        (lambda y, t: helper(y) + special.expit(y), 0.1, {}),
        (lambda y, t: LEVELS[np.searchsorted(EDGES, y)] * 3, 0.1, {"jumps": EDGES}),
        (lambda y, t: LEVELS[int(t * 40)] + np.interp(y, EDGES, EDGES**2) - np.sign(y), 0.1, {}),
        (functools.partial(lambda y, t, k: np.where(y > 0, -k, k), k=2), 0.1, {"kappa": 0.05}),
    ],
)
def test_functions_as_people_write_them_are_compiled(f, y0, options):
    d = np.size(y0)
    dW, G = np.random.default_rng(0).normal(0, 1 / 8, (64, 5, d)), lambda y, t: np.eye(d)
    run = st.simulate(f, G, y0, GRID, dW=dW, save_at=GRID, **options)
    np.testing.assert_allclose(run.ys, by_host(f, G, y0, dW, **options), atol=1e-9)


def written_in_place(m, t, y):
    out = torch.zeros_like(y)
    out[:, 0] = m.net(y)[:, 0] + y.norm(dim=1).clamp(max=2) * (1 if t < 0.5 else 2)
    out[:, 1] += y.new_tensor([1.0, 0.0, -1.0])[
        torch.bucketize(y[:, 1].contiguous(), y.new_tensor([-0.2, 0.2]))
    ]
    out[y > 50] = 0.0
    return out @ torch.eye(2, dtype=y.dtype) + torch.cat([y[:, 1:], y.mean(1, keepdim=True)], 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_torch_code_is_compiled(dtype):
    torch.manual_seed(0)
    model = SDE(written_in_place)
    model.net = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2))
    dW, y0 = CASES["circle"].increments(64, 5), full([0.1, 0.3], 5, dtype)
    run = tt.simulate(model.to(dtype), y0[0], [0, 1], dt=1 / 64, dW=torch.tensor(dW))
    host = tt.sdeint(model, y0, [0, 1], dt=1 / 64, bm=Increments(dW, dtype=dtype))
    torch.testing.assert_close(
        run.ys[0], host[-1], rtol=0, atol=1e-4 if dtype == torch.float32 else 1e-9
    )


SETTINGS = [{}, {"adaptive": True}, {"stop": Threshold(-0.3), "save_at": [0.3, 1]}]


def assert_same(one, other):
    np.testing.assert_allclose(one.ys, other.ys, atol=1e-9)
    assert np.array_equal(one.steps, other.steps)
    if one.stop_times is not None:
        np.testing.assert_allclose(one.stop_times, other.stop_times, atol=1e-9)


@pytest.mark.parametrize("options", SETTINGS)
def test_the_slower_paths_give_the_same_results_and_say_why(options, monkeypatch):
    options = options | {"paths": 20, "seed": 3}
    fused = st.simulate(bang, unit, 0.1, GRID, **options)
    assert_same(tt.simulate(Bang(), 0.1, [0, 1], dt=1 / 64, **options), fused)
    per_row = tt.simulate(Bang(np.zeros((20, 1))), full(0.1, 20), [0, 1], dt=1 / 64, **options)
    assert_same(per_row, fused)
    with pytest.warns(JumpWarning, match="slower path.*gammaln"):
        assert_same(
            st.simulate(
                lambda y, t: bang(y, t) + 0 * special.gammaln(y * y + 1), unit, 0.1, GRID, **options
            ),
            fused,
        )
    with pytest.warns(JumpWarning, match="slower path.*lgamma"):
        model = SDE(lambda m, t, y: -y.sign() + 0 * (y * y + 1).lgamma())
        assert_same(tt.simulate(model, full(0.1, 1), [0, 1], dt=1 / 64, **options), fused)
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    with pytest.warns(JumpWarning, match="llvmlite is missing"):
        assert_same(st.simulate(bang, unit, 0.1, GRID, **options), fused)


def test_a_trace_that_differs_from_the_function_is_not_used():
    def sly(y, t):
        return -np.sign(y) * (1 if type(y) is np.float64 else 2)

    with pytest.warns(JumpWarning, match="other values"):
        np.testing.assert_allclose(
            st.simulate(sly, unit, 0.1, GRID, dW=DW).ys[0], by_host(bang, unit, 0.1)[-1]
        )


STRENGTH = 3.0


def test_changed_globals_and_closures_are_never_stale(monkeypatch):
    levels = np.array([0.25])

    def f(y, t):
        return -STRENGTH * np.sign(y - levels[0])

    for strength, levels[0] in ((3.0, 0.25), (4.0, 0.25), (4.0, -0.3)):
        monkeypatch.setattr(sys.modules[__name__], "STRENGTH", strength)
        run = st.simulate(f, unit, 0.1, GRID, dW=DW)
        np.testing.assert_allclose(run.ys[0], by_host(f, unit, 0.1)[-1], atol=1e-12)


@pytest.mark.parametrize("options", SETTINGS)
def test_a_seed_fixes_each_path(options, monkeypatch):
    def run(paths, seed=1):
        return st.simulate(bang, unit, 0.1, GRID, paths=paths, seed=seed, **options).ys

    many = run(70_000)
    assert np.array_equal(many[:, :3], run(3))
    assert not np.array_equal(many[:, :3], run(3, seed=2))
    monkeypatch.setattr("sde_transform_plugin._ensemble.execution.thread_count", lambda: 1)
    monkeypatch.setattr("sde_transform_plugin._ensemble.execution._SLICE", 1e3)
    assert np.array_equal(many[:, :5000], run(5000))


def test_the_law_is_the_closed_form_one():
    end = st.simulate(bang, unit, 0.1, np.linspace(0, 1, 1025), paths=200_000, seed=0).ys[0, :, 0]
    y = np.linspace(-6, 6, 24001)
    density = np.exp(0.1 - abs(y) - 0.5) * stats.norm.pdf(y - 0.1)
    density += np.exp(-2 * abs(y)) * stats.norm.cdf(0.9 - abs(y))
    cumulative = (np.cumsum(density) - density / 2) * (y[1] - y[0])
    assert stats.kstest(end, lambda x: np.interp(x, y, cumulative)).pvalue > 0.01


def test_saved_times_do_not_change_the_paths_and_may_lie_between_steps():
    def run(save_at):
        return st.simulate(bang, unit, 0.1, GRID, paths=9, seed=0, save_at=save_at).ys

    whole = run(GRID)
    assert np.array_equal(run(None), whole[-1:])
    assert np.array_equal(run(0.25), whole[[16]])
    assert (whole[0] == 0.1).all()
    problem = st.transform(bang, unit, 0.1, GRID)  # the line is straight in its variables
    first, second = (problem.to_transformed(each) for each in whole[:2])
    between = [problem.to_original((1 - way) * first + way * second) for way in (0.25, 0.5)]
    np.testing.assert_allclose(run([1 / 256, 1 / 128]), between)


def test_a_stopped_path_is_on_its_barrier_between_steps_too():
    times, options = [0.03, 0.1, 0.125, 0.3], {"paths": 5000, "seed": 0, "stop": 0.0}
    grid = np.linspace(0, 1, 9)
    run = st.simulate(lambda y, t: 1 - y, lambda y, t: 1.0, 0.3, grid, save_at=times, **options)
    for t, ys in zip(times, run.ys[..., 0], strict=True):
        assert (run.stop_times <= t).any()
        np.testing.assert_array_equal(ys == 0, run.stop_times <= t)


def test_a_last_step_that_is_shorter():
    model = SDE(lambda m, t, y: 1 + 0 * y, lambda m, t, y: 0 * y)
    run = tt.simulate(model, full([0.0, 1.0], 1), [1, 2], dt=0.3, paths=2, save_at=[1.95, 2])
    torch.testing.assert_close(run.ys[:, 0], torch.tensor([[0.95, 1.95], [1.0, 2.0]]).double())


def wavy(y, t):
    return 1 + 0.5 * np.sin(y)


def fine(G, paths=1500):
    dW = CASES["example 1"].increments(2**15, paths)
    return dW, st.simulate(
        bang, G, 0.1, np.linspace(0, 1, 2**15 + 1), dW=dW, jumps=[], method="milstein"
    ).ys[0]


def errors_and_steps(G, dW, exact, counts, **options):
    runs = [st.simulate(bang, G, 0.1, np.linspace(0, 1, n + 1), dW=dW, **options) for n in counts]
    errors, steps = [rms(run.ys[0] - exact) for run in runs], [run.steps.mean() for run in runs]
    return errors, steps, -np.polyfit(np.log(steps), np.log(errors), 1)[0]


def test_milsteins_correction_raises_the_order_to_three_quarters():
    dW, exact = fine(wavy)
    assert 0.45 < errors_and_steps(wavy, dW, exact, (64, 256, 1024))[2] < 0.62
    assert 0.70 < errors_and_steps(wavy, dW, exact, (64, 256, 1024), method="milstein")[2] < 0.88


@pytest.mark.parametrize("G", [unit, wavy])
def test_adaptive_steps_have_order_one(G):
    dW, exact = fine(G)
    errors, steps, order = errors_and_steps(G, dW, exact, (8, 16, 32, 64), adaptive=True)
    assert 0.95 <= order < 1.3
    plain = errors_and_steps(G, dW, exact, (512, 2048), jumps=[])[0]
    at_the_same_steps = np.exp(np.interp(np.log(steps[-1]), np.log([512, 2048]), np.log(plain)))
    assert errors[-1] <= 0.35 * at_the_same_steps


def test_adaptive_steps_with_their_own_noise_have_the_right_law():
    run = st.simulate(
        bang, unit, 0.0, GRID, paths=200_000, seed=0, adaptive=True, save_at=[0, 0.3, 1]
    )
    assert abs((run.ys[-1] ** 2).mean() - 0.33336906) < 0.005
    assert run.steps.min() >= 64 < run.steps.mean() / 4


@pytest.mark.parametrize("adaptive", [False, True])
def test_stopping_times_follow_the_reflection_principle_at_a_long_step(adaptive):
    grid = np.linspace(0, 1, 9)
    run = st.simulate(
        lambda y, t: 0.5 * (y > 5),
        unit,
        1.0,
        grid,
        paths=100_000,
        seed=0,
        stop=0,
        adaptive=adaptive,
    )
    for t in (0.5, 1.0):
        assert abs((run.stop_times <= t).mean() - 2 * stats.norm.cdf(-1 / math.sqrt(t))) < 0.005
    stopped = np.isfinite(run.stop_times)
    assert (run.ys[0, stopped] == 0).all()
    assert (run.ys[0, ~stopped] > 0).all()
    assert np.array_equal(run.steps[stopped], np.ceil(run.stop_times[stopped] * 8))


def test_stopping_at_a_moving_plane_and_at_two_ends():
    options = {"paths": 100_000, "seed": 0}
    moving = Plane([0.6, 0.8], lambda t: 1 + 0.5 * t)
    run = st.simulate(
        lambda y, t: 0 * y, lambda y, t: np.eye(2), [0, 0], GRID, stop=moving, **options
    )
    stopped = np.isfinite(run.stop_times)
    assert abs(stopped.mean() - stats.norm.cdf(-1.5) - math.exp(-1) * stats.norm.cdf(-0.5)) < 0.004
    np.testing.assert_allclose(run.ys[0, stopped] @ [0.6, 0.8], 1 + 0.5 * run.stop_times[stopped])
    run = st.simulate(
        lambda y, t: 0.0, unit, 0.0, np.linspace(0, 30, 1501), stop=[-1, 2], **options
    )
    assert abs((run.ys == 2).mean() - 1 / 3) < 0.005
    assert abs(run.stop_times.mean() - 2) < 0.02
    assert st.simulate(bang, unit, 1.0, GRID, paths=1, stop=1.0).stop_times == 0


def test_paths_that_blow_up_are_counted():
    with pytest.warns(JumpWarning, match="of 1,000 paths became non-finite"):
        run = st.simulate(lambda y, t: np.sqrt(y), unit, 0.5, GRID, paths=1000, seed=0)
    assert 0 < run.nonfinite == np.isnan(run.ys).sum() < 1000


def test_ctrl_c_ends_a_long_run_and_its_threads(capsys, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    st.simulate(bang, unit, 0.1, GRID, paths=1, progress=True)
    assert "100%" in capsys.readouterr().err
    ended = threading.Event()
    request.addfinalizer(ended.set)

    def press():
        """Python drops an interrupt that arrives while an object is being finalised."""
        for pause in (0.5, 30):
            if not ended.wait(pause):
                _thread.interrupt_main()

    threading.Thread(target=press).start()
    with pytest.raises(KeyboardInterrupt):  # or this would take hours
        st.simulate(bang, unit, 0.1, np.linspace(0, 1, 10**6 + 1), paths=10**7)
    ended.set()
    for thread in threading.enumerate():
        if "ThreadPool" in thread.name:
            thread.join(20)  # a pool does not wait for one whose start was interrupted
            assert not thread.is_alive()


def clamping(y, t):
    y[0] = max(y[0], -1)
    return -np.sign(y)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"paths": None}, ValueError, "how many paths"),
        ({"paths": 0}, ValueError, "at least 1"),
        ({"paths": 2.5}, TypeError, "whole number"),
        ({"paths": 10**9, "save_at": GRID}, ValueError, "past the limit"),
        ({"save_at": [2.0]}, ValueError, "within it"),
        ({"dW": DW[:50]}, ValueError, r"\(64, 5, 1\)"),
        ({"method": "srk"}, ValueError, "euler"),
        ({"stop": Threshold(0, period=1)}, TypeError, "without a period"),
        ({"executor": 4}, TypeError, "executor must be"),
        ({"seed": -1}, ValueError, "seed"),
        ({"f": clamping, "y0": [0.1]}, ValueError, "writes into its argument"),
        (
            {
                "y0": [0, 0],
                "G": lambda y, t: np.diag(1 + y[::-1] ** 2),
                "method": "milstein",
                "f": lambda y, t: -y,
            },
            ValueError,
            "Milstein",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, error, words):
    with pytest.raises(error, match=words):
        st.simulate(**{"f": bang, "G": unit, "y0": 0.1, "tspan": GRID, "paths": 5} | change)


def test_torch_seeds_and_shapes():
    def run():
        torch.manual_seed(0)
        return tt.simulate(
            SDE(minus_sign), torch.zeros(2), [0, 1], dt=0.1, paths=7, stop=Threshold(1)
        )

    first = run()
    assert (first.ys.shape, first.ys.dtype, first.stop_times.shape) == (
        (1, 7, 2),
        torch.float32,
        (7,),
    )
    assert torch.equal(first.ys, run().ys)
    with pytest.raises(ValueError, match="3 rows"):
        tt.simulate(SDE(minus_sign), torch.zeros(3, 1), [0, 1], paths=7)


@pytest.mark.parametrize("reflect", [None, (-0.5, None)])
def test_each_path_of_an_sdeint_model_may_have_its_own_start(reflect):
    def f(y, t):
        return -math.copysign(1.0, y) - (y > 400)  # one jump lies far from the first start

    starts = np.array([[0.1], [-0.3], [400.1], [2.0], [399.9]])
    given, dW = starts.copy(), DW.swapaxes(0, 1)
    ys = st.simulate(f, unit, given, GRID, dW=DW, seed=0, reflect=reflect).ys[-1]
    options = {"reflect": reflect, "jumps": [0.0, 400.0]}
    alone = [st.simulate(f, unit, y[0], GRID, dW=DW, seed=0, **options).ys[-1] for y in starts]
    np.testing.assert_allclose(ys, np.diagonal(alone).T, atol=1e-7)
    if reflect is None:
        hosts = [
            st.itoEuler(f, unit, y[0], GRID, dW=w, **options)[-1]
            for y, w in zip(starts, dW, strict=True)
        ]
        np.testing.assert_allclose(ys, hosts, atol=1e-7)
    np.testing.assert_array_equal(given, starts)
    with pytest.raises(ValueError, match="5 rows, but paths=7"):
        st.simulate(f, unit, starts, GRID, paths=7)
