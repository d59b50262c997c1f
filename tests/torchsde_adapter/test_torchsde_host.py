"""torchsde's interface and its traps."""

import contextlib
import random
import types

import numpy as np
import pytest
import torch
import torchsde
from torch.utils._python_dispatch import TorchDispatchMode

import torchsde_transform as tt
from models import CASES, SDE, Bang, Increments, full, minus_sign, rms
from sde_transform_plugin import JumpWarning, Plane, Threshold

DW = CASES["example 1"].increments(64, 8)
TS = [0.0, 0.5, 1.0]


def solve(model, y0=None, ts=TS, dW=DW, solver=tt.sdeint, **options):
    y0 = full(0.1) if y0 is None else y0
    bm = Increments(
        dW,
        dtype=getattr(y0, "dtype", None)
        if torch.is_tensor(y0) and y0.is_floating_point()
        else torch.float64,
    )
    return solver(model, y0, ts, **{"dt": 1 / 64, "bm": bm} | options)


def plain_object(**methods):
    return types.SimpleNamespace(**{"noise_type": "diagonal", "sde_type": "ito"} | methods)


def f(t, y):
    return -torch.sign(y)


def g(t, y):
    return 1 + 0.3 * torch.sin(y)


CLEAN = solve(plain_object(f=f, g=g), jumps=[0.0])


@pytest.mark.parametrize("method", ["euler", "milstein", "srk"])
def test_the_wrapper_runs_in_the_unmodified_host(method):
    model, y0 = plain_object(f=f, g=g), full(0.1)
    wrapped = tt.transform(model, y0, dt=1 / 64, jumps=[0.0], method=method)
    zs = solve(wrapped, wrapped.to_transformed(y0), solver=torchsde.sdeint, method=method)
    torch.testing.assert_close(wrapped.to_original(zs), solve(model, method=method))
    assert zs.shape == (3, 8, 1)
    assert not any(hasattr(wrapped, name) for name in ("g_prod", "f_and_g_prod", "h"))


@pytest.mark.parametrize(
    "methods",
    [
        {"f_and_g": lambda t, y: (f(t, y), g(t, y))},
        {"f": f, "g_prod": lambda t, y, v: g(t, y) * v},
        {"f_and_g_prod": lambda t, y, v: (f(t, y), g(t, y) * v)},
        {"f": f, "g_prod": lambda t, y, v: g(t, y) * v, "noise_type": "general"},
        {"f": f, "g": lambda t, y: g(t, y)[..., None], "noise_type": "scalar"},
    ],
)
def test_any_set_of_methods_will_do(methods):
    torch.testing.assert_close(solve(plain_object(**methods)), CLEAN)


def test_a_renamed_drift_beats_f_and_g():
    model = plain_object(other=f, f_and_g=lambda t, y: (5 + y, g(t, y)))
    torch.testing.assert_close(solve(model, names={"drift": "other"}), CLEAN)
    with pytest.raises(ValueError, match="unknown key 'drfit'"):
        solve(model, names={"drfit": "other"})
    with pytest.raises(ValueError, match="no such method"):
        solve(model, names={"drift": "missing"})


@pytest.mark.parametrize(
    ("noise", "sigma", "jump", "label"),
    [
        ("diagonal", [1.0, 2.0], "own", "diagonal"),
        ("diagonal", [1.0, 2.0], "mixing", "general"),
        ("additive", [[1.0, 0.0], [0.0, 2.0]], "own", "diagonal"),
        ("additive", [[1.0, 0.5], [0.0, 2.0]], "own", "general"),
        ("additive", [[1.0], [2.0]], "mixing", "scalar"),
        ("scalar", [[1.0], [2.0]], "own", "scalar"),
        ("general", [[1.0, 0.5], [0.0, 2.0]], "mixing", "general"),
    ],
)
def test_the_label_is_the_narrowest_true_one(noise, sigma, jump, label):
    sigma = torch.tensor(sigma, dtype=torch.float64)
    model = SDE(
        lambda m, t, y: -torch.sign(y if jump == "own" else y.sum(1, keepdim=True) + 0 * y),
        lambda m, t, y: sigma.expand(len(y), *sigma.shape),
        noise,
    )
    wrapped = tt.transform(model, full([0.1, 0.2]))
    assert wrapped.noise_type == label
    assert torchsde.sdeint(wrapped, full([0.1, 0.2]), [0, 0.1], dt=0.05).isfinite().all()


def test_a_method_that_cannot_take_general_noise_is_replaced():
    case = CASES["total variation"]
    run = {"y0": full(case.y0), "dW": case.increments(64, 8), "treatment": "transform"}
    with pytest.warns(JumpWarning, match="srk cannot solve"):
        replaced = solve(case.torch_model(), method="srk", **run)
    assert torch.equal(replaced, solve(case.torch_model(), **run))


def test_a_stratonovich_method_is_kept_unless_the_transform_is_forced():
    case = CASES["stratonovich"]
    dW = case.increments(4096, 200)
    run = {"y0": full(0.1, 200), "dW": dW, "method": "midpoint", "dt": 1 / 256}
    assert rms(solve(case.torch_model(), **run)[-1].detach().numpy() - case.plain(dW)) < 0.015
    with pytest.warns(JumpWarning, match="midpoint cannot solve"):
        ys = solve(case.torch_model(), treatment="transform", **run)
    assert rms(ys[-1].detach().numpy() - case.plain(dW)) < 0.015


def test_milstein_is_milstein_under_inference_mode():
    model = plain_object(f=f, g=g)
    with torch.inference_mode():
        quiet = solve(model, full(0.1), method="milstein")
        wrapped = tt.transform(model, full(0.1))
        with pytest.raises(ValueError, match="inference_mode"):
            solve(wrapped, solver=torchsde.sdeint, method="milstein")
        torch.testing.assert_close(solve(model, full(0.1)), CLEAN)
    torch.testing.assert_close(quiet, solve(model, method="milstein"))


def test_milstein_with_scalar_noise_in_two_dimensions_is_not_transposed():
    """The second coordinate is ∫W dW, which Milstein's method gets exactly."""
    model = SDE(
        lambda m, t, y: -torch.sign(y) * y.new_tensor([0, 0, 1]),
        lambda m, t, y: torch.stack([y[:, 0] * 0 + 1, y[:, 0], y[:, 0] * 0 + 1], 1)[..., None],
        "scalar",
    )
    ys = solve(model, full([0.0, 0.0, 0.1]), method="milstein")
    np.testing.assert_allclose(ys[-1, :, 1], (DW.sum(0)[:, 0] ** 2 - 1) / 2, atol=1e-12)
    with pytest.raises(ValueError, match="grad_free"):
        solve(tt.transform(model, ys[0]), ys[0], solver=torchsde.sdeint, method="milstein")


@pytest.mark.parametrize("name", ["example 3", "total variation"])
def test_logqp_is_that_of_the_original_model(name):
    case = CASES[name]
    model, d = case.torch_model(), len(case.y0)
    model.h = lambda t, y: -y
    dW = np.random.default_rng(0).normal(0, 1 / 64, (4096, 50, d + 1))
    run = {"y0": full(case.y0, 50), "dW": dW, "logqp": True, "extra": True, "method": "euler"}
    ys, logqp, extra = solve(model, dt=1 / 512, **run)
    exact, exact_logqp, _ = solve(model, dt=1 / 4096, solver=torchsde.sdeint, **run)
    assert (logqp.shape, extra) == ((2, 50), ())
    assert rms(ys[-1] - exact[-1]) < 0.03
    assert (logqp - exact_logqp).abs().mean() < 0.02 * exact_logqp.mean()


def test_adaptive_steps_converge_on_the_same_path():
    bm = tt.BrownianInterval(0.0, 1.0, size=(4, 1), dtype=torch.float64, entropy=1)
    run = {"sde": SDE(minus_sign), "y0": full(0.1, 4), "ts": TS, "bm": bm}
    ours = tt.sdeint(**run, adaptive=True, dt=0.01, rtol=1e-3, atol=1e-3)
    assert (ours - torchsde.sdeint(**run, dt=1e-3, method="euler")).abs().max() < 0.04
    run |= {"bm": None, "seed": 1, "adaptive": True, "dt": 0.01, "rtol": 1e-2, "atol": 1e-2}
    assert torch.equal(tt.sdeint(**run), tt.sdeint(**run))


class Counting(Bang):
    def __init__(self):
        super().__init__(dtype=torch.float32)
        self.times, self.calls = [], 0
        self.register_buffer("count", torch.zeros(()))

    def f_and_g(self, t, y):
        self.times.append(t)
        self.calls += 1
        self.count += 1
        return self.f(t, y), self.g(t, y)


@pytest.mark.parametrize("start", [0.0, 32768.0])
def test_one_call_a_step_no_sliver_and_the_models_own_time_dtype(start):
    model = Counting()
    tt.sdeint(model, full(0.1, 4, torch.float32), torch.tensor([start, start + 1]), dt=0.01)
    assert model.calls == 101  # torchsde makes a call of its own, to check shapes
    assert {t.dtype for t in model.times} == {torch.float32}


def test_probing_leaves_no_trace():
    model, y0 = Counting(), full(0.1, 4, torch.float32)
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    tt.transform(model, y0).report()
    assert (model.calls, model.times, float(model.count)) == (0, [], 0.0)
    tt.sdeint(model, y0, TS, dt=0.1, seed=1)
    assert torch.equal(states[0], torch.get_rng_state())
    assert (states[1] == np.random.get_state()[1]).all()
    assert states[2] == random.getstate()
    assert (y0 == 0.1).all()
    assert model.b.grad is None


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_seeds(dtype):
    def run(**options):
        return tt.sdeint(SDE(minus_sign), full(0.1, 4, dtype), TS, dt=0.1, **options)

    torch.manual_seed(3)
    first, second = run(), run()
    torch.manual_seed(3)
    assert torch.equal(first, run())
    assert not torch.equal(first, second)
    assert torch.equal(run(seed=5), run(seed=5))
    assert not torch.equal(run(seed=5), run(seed=6))
    assert first.dtype == dtype


def test_the_fast_source_has_the_right_space_time_area():
    """One srk step of dx = v dt, dv = dW gives x = ∫W dt, of variance 1/3 and covariance 1/2."""
    model = SDE(
        lambda m, t, y: y.flip(1) * y.new_tensor([1, 0]),
        lambda m, t, y: y.new_tensor([[0], [1]]).expand(len(y), 2, 1),
        "additive",
    )
    end = tt.sdeint(model, full([0.0, 0.0], 40_000), [0, 1], dt=1.0, method="srk", seed=0)[-1]
    np.testing.assert_allclose(np.cov(end.T), [[1 / 3, 1 / 2], [1 / 2, 1]], atol=0.02)


def test_parameters_and_thresholds_may_differ_by_row():
    b, theta = torch.linspace(-0.2, 0.3, 8)[:, None], torch.linspace(-1, 3, 8)[:, None]
    model = Bang(b, theta)
    for jumps in ([model.b], [Threshold(model.b[:, 0])], "auto"):
        together = solve(model, jumps=jumps)
        for n in (0, 5):
            alone = solve(Bang(b[n], theta[n]), full(0.1, 1), dW=DW[:, [n]])
            torch.testing.assert_close(together[:, [n]], alone)


def test_a_model_that_clamps_in_place_moves_the_state_as_in_the_host():
    model, y0 = SDE(lambda m, t, y: -torch.sign(y.clamp_(min=-0.2))), full(-0.5, 100)
    dW = CASES["example 1"].increments(1024, 100)
    ours = solve(model, y0, dW=dW, dt=1 / 1024)
    assert (y0 == -0.5).all()
    host = solve(model, y0.clone(), dW=dW, dt=1 / 1024, solver=torchsde.sdeint, method="euler")
    assert rms(ours[-1] - host[-1]) < 0.01


def test_a_clamp_in_place_also_holds_without_a_jump():
    model = SDE(lambda m, t, y: 0 * y.clamp_(min=0) - 1, lambda m, t, y: 0 * y)
    assert tt.sdeint(model, full(0.0), [0, 1], dt=0.125)[-1].mean() == -0.125


class Transfers(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += func.overloadpacket.__name__ in ("_local_scalar_dense", "nonzero", "equal")
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", ["example 2", "lasso", "total variation", "tracking"])
@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_a_step_reads_no_value_and_makes_no_tensor_on_another_device(name, device):
    case = CASES[name]
    y0, t = full(case.y0), torch.tensor(0.5, dtype=torch.float64)
    wrapped = tt.transform(case.torch_model(), y0, jumps=case.jumps)
    with torch.device(device), Transfers() as transfers:
        mu, sigma = wrapped.f_and_g(t, y0)
    assert transfers.count == 0
    assert mu.device == sigma.device == y0.device


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", ["example 2", "total variation", "circle"])
def test_a_gpu_gives_what_the_cpu_gives(name):
    case = CASES[name]
    model, y0 = case.torch_model(), full(case.y0)
    runs = [tt.simulate(model, y0.to(device), TS, dt=0.01, seed=0).ys for device in ("cpu", "cuda")]
    torch.testing.assert_close(runs[0], runs[1].cpu())
    assert tt.sdeint(model, y0.cuda(), TS, dt=0.01).device.type == "cuda"


def test_compile_captures_one_graph_and_gives_the_same_values_and_gradients():
    from torch._dynamo.utils import counters

    counters.clear()
    results = []
    for compile, solver in ((False, tt.sdeint), (True, tt.sdeint), (True, tt.sdeint_adjoint)):
        model = Bang()
        options = {"compile": compile, "solver": solver, "extra": True}  # no kernel gives that
        ys = solve(model, full(0.1).requires_grad_(), **options)[0]
        results.append((ys, *torch.autograd.grad(ys.sum(), list(model.parameters()))))
    torch.testing.assert_close(results[1], results[0])
    torch.testing.assert_close(results[2], results[0])
    assert 1 <= counters["stats"]["unique_graphs"] <= 4
    assert not counters["graph_break"]


@pytest.mark.parametrize("ts", [np.array(TS), tuple(TS), torch.tensor(TS), [0, 0.5, 1]])
def test_times_as_people_type_them(ts):
    torch.testing.assert_close(solve(plain_object(f=f, g=g), ts=ts), CLEAN, rtol=0, atol=0)


def test_float32_times_mean_their_decimals():
    def run(ts, end):
        bm = tt.BrownianInterval(0.0, end, size=(8, 1), dtype=torch.float64, entropy=0)
        return [tt.sdeint(Bang(), full(0.1), ts, dt=0.01, **k) for k in ({"seed": 0}, {"bm": bm})]

    ts = torch.linspace(0, 0.7, 8)
    clean = run([n / 10 for n in range(8)], 0.7)
    torch.testing.assert_close(run(ts, 0.7), clean)
    assert run(ts, ts[-1])[1].isfinite().all()


@pytest.mark.parametrize(
    "y0", [[[1]], 1, 1.0, torch.tensor(1), np.ones((1, 1)), torch.ones(1).double()]
)
def test_starts_as_people_type_them(y0):
    assert torch.equal(solve(Bang(), y0, dW=DW[:, :1]), solve(Bang(), full(1.0, 1), dW=DW[:, :1]))


@pytest.mark.parametrize(
    "jumps",
    [0, 0.0, (0.0, 0, -0.0), np.zeros(2), torch.tensor(0.0), [torch.zeros(1)], Threshold(0), {0}],
)
def test_jumps_as_people_type_them(jumps):
    torch.testing.assert_close(solve(plain_object(f=f, g=g), jumps=jumps), CLEAN)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("at", "scale"), [(0.1, 1), (0, 1), (1e6, 1e5), (1e-6, 1), (1e-6, 1e-6)])
def test_a_start_on_the_jump_does_not_depend_on_the_comparison(at, scale, dtype):
    spellings = [
        lambda y: -torch.sign(y - at),
        lambda y: 2 * (y < at).to(dtype) - 1,
        lambda y: 2 * (y <= at).to(dtype) - 1,
        lambda y: (at - y) / (y - at).abs(),
    ]
    wanted = solve(SDE(minus_sign), full(0.0))
    for drift in spellings:
        model = plain_object(f=lambda t, y, d=drift: scale * d(y), g=lambda t, y: scale + 0 * y)
        ys = solve(model, full(at, 8, dtype), jumps=[at]).double()
        tolerance = 2e-4 if dtype == torch.float32 else 1e-10
        torch.testing.assert_close((ys - at) / scale, wanted, rtol=0, atol=tolerance)


def test_a_threshold_kept_in_float32_is_met_from_float64():
    rounded = float(np.float32(0.1))
    ys = solve(SDE(lambda m, t, y: -torch.sign(y - rounded)), jumps=[0.1])
    torch.testing.assert_close(ys, solve(Bang(0.1)), rtol=0, atol=1e-6)


@pytest.mark.parametrize("gap", [1e-2, 1e-7, 1e-16])
def test_jumps_closer_than_the_ramp_keep_its_accuracy(gap):
    model = SDE(lambda m, t, y: -(torch.sign(y) + torch.sign(y - gap)) / 2)
    run = {"y0": full(0.1, 500), "dW": CASES["example 1"].increments(4096, 500)}
    exact, plain = (
        solve(model, solver=torchsde.sdeint, method="euler", dt=dt, **run) for dt in (2**-12, 2**-6)
    )
    assert rms((solve(model, jumps=[gap, 0], **run) - exact)[-1]) < 0.8 * rms((plain - exact)[-1])


def test_each_coordinate_has_its_own_thresholds():
    rows = [[0.0], [-0.3, 0.2, 0.5], [], [0.1 * k for k in range(-5, 6)]]

    def drift(y, thresholds):
        return -sum(torch.sign(y - at) for at in thresholds) / 3 - y

    model = SDE(lambda m, t, y: torch.stack([drift(y[:, i], r) for i, r in enumerate(rows)], 1))
    jumps = [Threshold(at, i) for i, row in enumerate(rows) for at in row]
    dW = np.random.default_rng(0).normal(0, 2**-5.5, (2048, 8, 4))
    together = solve(model, full([0.1] * 4), dW=dW, jumps=jumps, dt=2**-11)
    for i, row in enumerate(rows):
        alone = SDE(lambda m, t, y, row=row: drift(y, row))
        torch.testing.assert_close(
            together[..., [i]], solve(alone, dW=dW[..., [i]], jumps=row, dt=2**-11, method="euler")
        )


def test_a_table_in_time_that_ends_at_the_final_time():
    table = torch.tensor([1.0, 2.0, 0.5, 1.0])
    short = SDE(lambda m, t, y: -y.sign() * table[int(4 * t)])
    padded = SDE(lambda m, t, y: -y.sign() * table[min(int(4 * t), 3)])
    torch.testing.assert_close(solve(short), solve(padded))


def test_half_precision_goes_to_the_host():
    y0 = full(0.1, 8, torch.bfloat16)
    with pytest.warns(JumpWarning, match="cannot be treated in torch.bfloat16"):
        ours = solve(SDE(minus_sign), y0, method="euler")
    assert torch.equal(ours, solve(SDE(minus_sign), y0, method="euler", solver=torchsde.sdeint))


def test_a_jump_that_float32_cannot_resolve_is_announced():
    with pytest.warns(JumpWarning, match="Use float64"):
        solve(SDE(lambda m, t, y: -torch.sign(y - 1e6)), full(1e6, 8, torch.float32))


def test_a_brownian_tree_survives_the_last_sliver_of_a_step():
    bm = tt.BrownianTree(0.0, full(0.0), t1=1.0, entropy=0)
    ys = tt.sdeint(SDE(lambda m, t, y: -1e-9 * y.sign()), full(0.1), [0, 1], dt=0.1, bm=bm)
    torch.testing.assert_close(ys[-1], 0.1 + bm(0.0, 1.0))


@pytest.mark.parametrize("name", ["tracking", "circle"])
def test_what_cannot_be_compiled_runs_all_the_same(name):
    case = CASES[name]
    run = {"model": case.torch_model(), "y0": full(case.y0), "dW": case.increments(64, 8)}
    run["extra"] = True  # which the kernel does not give
    with pytest.warns(JumpWarning, match="compile=True is ignored"):
        assert torch.equal(solve(compile=True, **run)[0], solve(**run)[0])


def test_a_thousand_jumps():
    edges = torch.linspace(-5, 5, 1000, dtype=torch.float64)
    model = SDE(lambda m, t, y: 5 - torch.bucketize(y, edges) / 100 + 0 * y)
    wrapped = tt.transform(model, full(0.1), jumps=edges)
    z = wrapped.to_transformed(edges[:, None])
    assert (wrapped.f(0.0, z + 1e-12) - wrapped.f(0.0, z - 1e-12)).abs().max() < 1e-9
    torch.testing.assert_close(solve(model), solve(model, jumps=edges))


def consensus(model, t, y):
    cost = (y**2).sum(1, keepdim=True)
    mean = (torch.softmax(-cost, 0) * y).sum(0)
    return (mean - y) * (cost > (mean**2).sum())


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"model": SDE(minus_sign, lambda m, t, y: y)}, ValueError, "no noise across it"),
        ({"model": SDE(minus_sign, lambda m, t, y: y.abs().sqrt())}, ValueError, "no noise"),
        ({"model": SDE(lambda m, t, y: 1 / y)}, ValueError, "no finite limit"),
        ({"model": SDE(lambda m, t, y: y.sign() * y.abs().log())}, ValueError, "no finite limit"),
        ({"model": SDE(lambda m, t, y: y.sqrt())}, ValueError, "no finite limit"),
        ({"model": SDE(minus_sign, lambda m, t, y: 2 + y.sign())}, ValueError, "noise jumps"),
        ({"model": SDE(consensus)}, ValueError, "rows are coupled"),
        ({"model": SDE(lambda m, t, y: torch.randn_like(y) - y.sign())}, ValueError, "eval"),
        ({"model": SDE(lambda m, t, y: y[:, 0])}, ValueError, r"drift returned shape \(8,\)"),
        ({"model": SDE(minus_sign, noise_type="general")}, ValueError, r"shape \(8, 1, m\)"),
        ({"model": SDE(minus_sign, noise_type="diag")}, ValueError, "noise_type"),
        ({"kappa": 1.0}, ValueError, "between 0 and 1"),
        ({"kappa": 0}, ValueError, "between 0 and 1"),
        ({"y0": torch.zeros(8).double()}, ValueError, r"y0\[:, None\]"),
        ({"y0": full(np.nan)}, ValueError, "finite"),
        ({"y0": full(0.1).half()}, ValueError, "float32 or float64"),
        ({"ts": [1.0, 0.0]}, ValueError, "increasing"),
        ({"ts": np.arange(2**17), "y0": full(0.1, 2**16)}, ValueError, "past the limit"),
        ({"dt": -0.1}, ValueError, "positive"),
        ({"jmups": [0.0]}, TypeError, "jmups"),
        ({"method": "rk4"}, ValueError, "method must be"),
        ({"method": "heun"}, ValueError, "Stratonovich"),
        ({"seed": 1}, ValueError, "Drop one"),
        ({"logqp": True}, ValueError, r"needs \(8, 2\)"),
        ({"jumps": [np.nan]}, ValueError, "finite"),
        ({"jumps": "0"}, TypeError, "jumps must be"),
        ({"jumps": [f]}, TypeError, "Surface"),
        ({"jumps": np.arange(10_001)}, ValueError, "limit of 10,000"),
        ({"jumps": [Threshold(0, axis=1)]}, ValueError, "axis=1"),
        ({"jumps": [Plane([1, 1], 0)]}, ValueError, "normal has shape"),
        ({"jumps": [torch.zeros(3, 3)]}, ValueError, "broadcast"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, error, words):
    with pytest.raises(error, match=words):
        solve(**{"model": SDE(minus_sign), "jumps": [0.0], "treatment": "transform"} | change)


def test_coupled_rows_are_left_in_by_the_transform():
    with pytest.warns(JumpWarning, match="rows are coupled") as caught:
        ys = solve(SDE(consensus), method="euler", treatment="transform")
    assert len(caught) == 1
    assert torch.equal(ys, solve(SDE(consensus), solver=torchsde.sdeint, method="euler"))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["euler", "srk", "milstein", "midpoint"])
@pytest.mark.parametrize("jumps", ["auto", [0.0]])
def test_without_a_jump_the_result_is_exactly_the_hosts(method, dtype, jumps):
    calculus = "stratonovich" if method == "midpoint" else "ito"
    model = SDE(
        lambda m, t, y: -y.abs() + (t > 0.3) * (t < 0.5), lambda m, t, y: g(t, y), sde_type=calculus
    )
    bm = tt.BrownianInterval(
        0.0, 1.0, size=(8, 1), dtype=dtype, levy_area_approximation="space-time"
    )
    run = {
        "sde": model,
        "y0": full(0.1, 8, dtype),
        "ts": TS,
        "dt": 0.05,
        "method": method,
        "bm": bm,
    }
    idle = pytest.warns(JumpWarning, match="does not jump at the declared 0")
    with contextlib.nullcontext() if jumps == "auto" else idle:
        assert torch.equal(tt.sdeint(**run, jumps=jumps), torchsde.sdeint(**run))


def test_the_adapter_has_all_of_the_hosts_public_names():
    for name in [*(name for name in dir(torchsde) if name[0] != "_"), "__version__"]:
        assert name.startswith("sdeint") or getattr(tt, name) is getattr(torchsde, name)
