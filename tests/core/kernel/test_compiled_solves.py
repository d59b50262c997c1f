"""``compile=True``: the kernel repeats the library's Euler solve, with the same numbers."""

import math

import numpy as np
import pytest
import sdeint
import torch
import torchsde

import sdeint_transform as st
import torchsde_transform as tt
from models import SDE
from sde_transform_plugin import Event, JumpWarning, PoissonEvent, Threshold
from sde_transform_plugin._ensemble import compiled_solve


@pytest.fixture
def kernel_runs(monkeypatch):
    runs, run = [], compiled_solve.CompiledSolve.run
    monkeypatch.setattr(compiled_solve.CompiledSolve, "run", lambda *x: runs.append(1) or run(*x))
    return runs


def unit(m, t, y):
    return torch.ones_like(y)


def relay(m, t, y):
    return -m.a * torch.sign(y - m.b)


def friction(m, t, y):
    return torch.stack([y[:, 1], -y[:, 0] - m.a * torch.sign(y[:, 1] + y[:, 0] - m.b)], 1)


TORCH_CASES = {
    "transform": (relay, unit, 1, {}),
    "spline": (relay, unit, 1, {"kappa": 0.25}),
    "bridge": (relay, unit, 1, {"treatment": "bridge"}),
    "no jump": (lambda m, t, y: m.b - m.a * y, lambda m, t, y: m.a + 0.3 * y.sin(), 2, {}),
    "turned off": (lambda m, t, y: m.b - m.a * y.sign(), unit, 1, {"jumps": []}),
    "plane": (friction, unit, 2, {}),
    "moving": (lambda m, t, y: -m.a * torch.sign(y - m.b - t / 2), unit, 1, {}),
    "switch in time": (lambda m, t, y: m.b + m.a * (t < 0.8) - y.sign(), unit, 1, {}),
    "wall": (relay, unit, 1, {"reflect": (-0.3, None)}),
    "stop": (relay, unit, 1, {"stop": 0.8}),
    "noise jump": (relay, lambda m, t, y: 1 + 0.5 * (y > 0.4).to(y.dtype), 1, {}),
    "reset": (relay, unit, 1, {"events": [Event(0.7, lambda t, y: y - 0.6)]}),
    "arrivals": (relay, unit, 1, {"events": [PoissonEvent(2, lambda t, y, z: y + z, marks=1)]}),
}


def solved(solver, case, dtype=torch.float64, ts=(0, 0.25, 0.3, 0.37, 1), dt=0.1, **options):
    """The paths, and the gradients of a loss over all times."""
    f, g, d, own = TORCH_CASES[case]
    model = SDE(f, g, a=0.9, b=0.1).to(dtype)
    y0 = torch.linspace(-0.21, 0.61, 150 * d, dtype=dtype).reshape(-1, d).requires_grad_()
    ys = solver(model, y0, ts, method="euler", dt=dt, **own, **options)
    loss = (ys * torch.linspace(1, 2, len(ys))[:, None, None]).sin().mean()
    return ys.detach(), *torch.autograd.grad(loss, [y0, model.a, model.b])


def assert_same(found, expected, tolerance=1e-9):
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.dtype == theirs.dtype
        torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.filterwarnings("ignore:.*Use expectation")
@pytest.mark.parametrize("case", TORCH_CASES)
def test_paths_and_gradients_equal_the_uncompiled_ones(case, kernel_runs):
    """Ten steps of 0.1 add up to just under 1, so torchsde takes an eleventh."""
    assert_same(solved(tt.sdeint, case, seed=3, compile=True), solved(tt.sdeint, case, seed=3))
    assert kernel_runs


@pytest.mark.parametrize("case", ["transform", "no jump", "wall", "switch in time"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_with_a_given_brownian_motion_and_float32_times(case, dtype, kernel_runs):
    def run(compile):
        bm = torchsde.BrownianInterval(0.0, 1.0, (150, TORCH_CASES[case][2]), dtype, entropy=1)
        return solved(tt.sdeint, case, dtype, torch.linspace(0, 1, 8), 0.02, bm=bm, compile=compile)

    assert_same(run(True), run(False), 2e-5 if dtype == torch.float32 else 1e-6)
    assert kernel_runs


@pytest.mark.filterwarnings("ignore:.*Use expectation")
@pytest.mark.parametrize("solver", [tt.sdeint, tt.sdeint_adjoint])
@pytest.mark.parametrize(("case", "dtype"), [("stop", torch.float64), ("wall", torch.float32)])
def test_a_solve_in_several_segments(solver, case, dtype, kernel_runs, monkeypatch):
    monkeypatch.setattr(compiled_solve, "MOST_DRAWN", 1000)
    found, expected = (solved(solver, case, dtype, dt=1 / 50, seed=1, compile=x) for x in (1, 0))
    assert_same(found, expected, 2e-5 if dtype == torch.float32 else 1e-9)
    assert kernel_runs


KNOTS = torch.linspace(0, 1, 11)


@pytest.mark.parametrize(
    "forcing",
    [
        lambda t, y: 1.0 * (t <= 0.7) + (t < torch.tensor(0.3)) + (t % 0.2 < 0.1),
        lambda t, y: KNOTS[int(t * 10)] + KNOTS[torch.searchsorted(KNOTS, t, right=True) - 1],
        lambda t, y: torch.full((len(y), 1), t) + torch.full_like(y, float(t)),
        lambda t, y: torch.distributions.Normal(t, 1.0).log_prob(y),
    ],
)
@pytest.mark.parametrize("ts", [KNOTS, KNOTS.double()])
def test_a_float32_model_sees_the_same_times(forcing, ts, kernel_runs):
    model = SDE(lambda m, t, y: forcing(t, y) + 0 * y, lambda m, t, y: 0 * y + 1e-6)
    y0, options = torch.zeros(4, 1), {"dt": 0.1, "seed": 0, "method": "euler"}
    expected = tt.sdeint(model, y0, ts, **options)
    assert_same([tt.sdeint(model, y0, ts, compile=True, **options)], [expected], 1e-5)
    assert kernel_runs
    if ts.dtype == torch.float32:
        assert_same([tt.simulate(model, y0, ts, save_at=ts, **options).ys], [expected], 1e-5)


def test_a_parameter_that_the_adjoint_leaves_out_gets_no_gradient():
    model = SDE(lambda m, t, y: m.b - m.a * y, unit, a=1.0, b=0.0)
    options = {"method": "euler", "dt": 0.25, "adjoint_params": [model.b], "compile": True}
    tt.sdeint_adjoint(model, torch.ones(2, 1).double(), [0, 1], **options).sum().backward()
    assert (model.a.grad, model.b.grad > 0) == (None, True)


def test_a_second_derivative_warns():
    model = SDE(lambda m, t, y: m.b - m.a * y, unit, a=1.0, b=0.5)
    ys = tt.sdeint(model, torch.ones(2, 1).double(), [0, 1], method="euler", dt=0.25, compile=True)
    (slope,) = torch.autograd.grad(ys.sum() * model.b, model.a, create_graph=True)
    with pytest.warns(JumpWarning, match=r"second derivative .* leave out compile=True"):
        torch.autograd.grad(slope, model.a, allow_unused=True)


def test_a_jump_that_only_the_solve_meets_is_treated_alike(kernel_runs):
    model = SDE(lambda m, t, y: 3 - 4 * (y.abs() ** 3 + y.exp() > 30).to(y.dtype), unit)
    y0 = torch.zeros(300, 1, dtype=torch.float64)
    options = {"method": "euler", "dt": 1 / 64, "seed": 0}
    assert_same(*(tt.sdeint(model, y0, [0, 1, 2], compile=x, **options) for x in (True, False)))


@pytest.mark.parametrize("options", [{}, {"method": "euler", "extra": True}])
def test_where_the_kernel_cannot_serve_torchsde_still_solves(options, kernel_runs):
    model, y0 = SDE(lambda m, t, y: -y, unit), torch.ones(4, 1)
    found, expected = (
        tt.sdeint(model, y0, [0, 1], dt=0.1, seed=0, compile=x, **options) for x in (1, 0)
    )
    assert torch.equal(found[0][-1], expected[0][-1])
    assert not kernel_runs


def test_a_random_model_keeps_its_draws(kernel_runs):
    model = SDE(lambda m, t, y: torch.randn_like(y), lambda m, t, y: 0 * y)
    ys = tt.sdeint(model, torch.zeros(2000, 1), [0, 1], method="euler", dt=0.25, compile=True)
    assert ys[-1].var().item() == pytest.approx(0.25, rel=0.15)
    assert not kernel_runs


def test_no_graph_is_kept_without_a_gradient(kernel_runs):
    model, y0 = SDE(relay, unit, a=1.0, b=0.0), torch.zeros(8, 1, dtype=torch.float64)
    expected = tt.sdeint(model, y0, [0, 1], dt=1 / 16, seed=0)
    for context in (torch.no_grad, torch.inference_mode):
        with context():
            found = tt.sdeint(model, y0, [0, 1], dt=1 / 16, seed=0, compile=True)
        assert not found.requires_grad
        assert_same([found], [expected.detach()])
    assert len(kernel_runs) == 2


def numpy_relay(y, t):
    return -np.sign(y)


def numpy_unit(y, t):
    return 1.0


def numpy_friction(y, t):
    return np.array([y[1], -y[0] - 0.5 * np.sign(y[1]) + math.cos(t)])


NUMPY_CASES = {
    "transform": (numpy_relay, numpy_unit, 0.1, {}),
    "no jump": (lambda y, t: 1 - y, lambda y, t: 1 + math.sin(y) / 2, 1, {}),
    "system": (numpy_friction, lambda y, t: np.array([[0.0], [0.5]]), [1.0, 0.0], {}),
    "switch in time": (lambda y, t: (t <= 0.3) - np.sign(y), numpy_unit, 0.1, {}),
    "wall": (numpy_relay, numpy_unit, 0.1, {"reflect": (-0.2, 0.4)}),
    "stop": (lambda y, t: 1.0, numpy_unit, 0.1, {"stop": 1.0}),
    "reset": (numpy_relay, numpy_unit, 0.1, {"events": [Event(Threshold(0.4), lambda y, t: 0.0)]}),
}


@pytest.mark.parametrize("case", NUMPY_CASES)
@pytest.mark.parametrize("times", [np.linspace(0, 4, 801), np.round(np.arange(501) / 200, 3)])
def test_ito_euler_gives_the_uncompiled_path(case, times, kernel_runs):
    *problem, options = NUMPY_CASES[case]
    found, expected = (
        st.itoEuler(*problem, times, generator=np.random.default_rng(0), compile=x, **options)
        for x in (True, False)
    )
    assert kernel_runs
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_ito_euler_takes_given_increments_and_leaves_them_alone():
    f, G, y0, _ = NUMPY_CASES["no jump"]
    dW = np.random.default_rng(0).normal(0, 0.1, (100, 1))
    before, times = dW.copy(), np.linspace(0, 1, 101)
    found = st.itoEuler(f, G, y0, times, dW, compile=True)
    np.testing.assert_allclose(found, sdeint.itoEuler(f, G, y0, times, dW), atol=1e-12)
    np.testing.assert_array_equal(dW, before)


def remembering():
    peak = [0.0]

    def f(y, t):
        peak[0] = max(peak[0], y)
        return peak[0] - y

    return f


def clamping(y, t):
    y[0] = max(y[0], 0.0)
    return -y


@pytest.mark.parametrize(
    ("make", "y0", "reason"),
    [
        (remembering, 0.1, "keeps state"),
        (lambda: clamping, np.array([0.1]), "writes into its argument"),
        (lambda: lambda y, t: float(f"{-y}"), 0.1, "plain number"),
        (lambda: lambda y, t: 1j * y, 1 + 0j, "complex"),
    ],
)
def test_ito_euler_says_why_it_does_not_compile(make, y0, reason):
    G = numpy_unit if np.isscalar(y0) else lambda y, t: np.ones((1, 1))
    times, dW = np.linspace(0, 1, 21), np.random.default_rng(0).normal(0, 0.2, (20, 1))
    with pytest.warns(JumpWarning, match=f"compile=True is ignored.*{reason}"):
        found = st.itoEuler(make(), G, y0, times, dW, jumps=[], compile=True)
    np.testing.assert_array_equal(found, sdeint.itoEuler(make(), G, y0, times, dW))


def test_ito_euler_warns_of_a_path_that_leaves_the_models_domain():
    with pytest.warns(JumpWarning, match="non-finite"):
        st.itoEuler(lambda y, t: -1 - math.sqrt(y), lambda y, t: 0.0, 0.1, range(4), compile=True)
