"""Jumps that the start does not show: far away, behind a branch, or seen only by the solve."""

import math

import numpy as np
import pytest
import sdeint
import torch
import torchsde
from torch import nn

import sdeint_transform as st
import torchsde_transform as tt
from models import SDE, Increments, full, unseen
from sde_transform_plugin import JumpWarning, Threshold


def by_differences(make, b, width, y0, end, steps, paths=4000):
    """The slope of E[X] by b, from plain Euler with a short step on common random numbers."""
    means = []
    for model in (make(b + width), make(b - width)):
        generator, y, dt = torch.Generator().manual_seed(0), full(y0, paths), end / steps
        with torch.no_grad():
            for t in torch.arange(steps) * dt:
                kick = model.g(t, y) * torch.randn(y.shape, generator=generator) * dt**0.5
                y = y + model.f(t, y) * dt + kick
        means.append(y[:, 0].mean().item())
    return (means[0] - means[1]) / (2 * width)


def gradient(solve, model, y0, end, dt, paths=2000, **options):
    run = solve(model, full(y0, paths), [0, end], dt=dt, seed=0, **options)
    return torch.autograd.grad(getattr(run, "ys", run)[-1, :, 0].mean(), model.b)[0].item()


def simulate(*arguments, **options):
    return tt.simulate(*arguments, grad=True, **options)


LATER = {
    "a stimulus": (
        lambda m, t, y: 30.0 * (t > 1) - y - 20.0 * (y > m.b),
        lambda m, t, y: 0 * y + 0.1,
        15.0,
        0.0,
        3.0,
    ),
    "growth": (
        lambda m, t, y: y * (1.5 - 2.5 * (y > m.b)),
        lambda m, t, y: 0.2 * y,
        300.0,
        1.0,
        5.0,
    ),
    "growing noise": (
        lambda m, t, y: -20.0 * (y > m.b),
        lambda m, t, y: 0 * y + 0.04 * 5000**t,
        10.0,
        0.0,
        1.0,
    ),
}


@pytest.mark.parametrize("solve", [tt.sdeint, simulate])
@pytest.mark.parametrize("name", LATER)
def test_a_threshold_that_paths_reach_only_later_gets_its_gradient(name, solve):
    f, g, b, y0, end = LATER[name]
    wanted = by_differences(lambda b: SDE(f, g, b=b), b, b / 10, y0, end, 800)
    assert gradient(solve, SDE(f, g, b=b), y0, end, end / 200) == pytest.approx(wanted, abs=0.03)


def gated(t, y, b, pulse):
    """The first coordinate is held at b, but only once a pulse too brief for a pilot has raised the
    second."""
    held = (y[..., 0] > b) * (y[..., 1] - 500).clip(0, 1)
    return 1 - 3 * held, 1e3 * 128 * pulse(t) + 0 * held


def brief(t):
    return abs(t - 9 / 128) < 0.5 / 128


def torch_gated(b=0.2):
    return SDE(
        lambda m, t, y: torch.stack(
            gated(t, y, m.b, lambda t: torch.exp(-((t * 128 - 9) ** 2) * 50)), 1
        ),
        b=b,
    )


@pytest.mark.parametrize("solve", [tt.sdeint, tt.sdeint_adjoint, simulate])
def test_a_switch_that_jumps_only_where_the_solve_goes_is_treated_in_a_second_solve(solve):
    wanted = by_differences(torch_gated, 0.2, 0.05, [0.0, 0.0], 1.0, 128)
    assert wanted > 0.5
    assert gradient(solve, torch_gated(), [0.0, 0.0], 1.0, 1 / 128) == pytest.approx(
        wanted, abs=0.05
    )


def test_so_it_is_in_an_expectation():
    def f(y, t):
        return np.array(gated(t, y, 0.2, lambda t: (0.06 < t < 0.08) / 2))

    options = {"terminal": lambda y: y[0] > 0.25, "tol": 0.02, "seed": 0}
    found = st.expectation(f, lambda y, t: 1e-3 * np.eye(2), [0, 0], (0, 1), **options)
    assert found.value == 0  # all paths stick at 0.2


def test_a_wrapper_says_when_the_users_own_solve_met_such_a_switch():
    wrapped, y0 = (
        tt.transform(torch_gated(), full([0.0, 0.0]), 1 / 128, ts=[0, 1]),
        full([0.0, 0.0]),
    )
    zs = torchsde.sdeint(wrapped, y0, torch.linspace(0, 1, 9), dt=1 / 128, method="euler")
    with pytest.warns(JumpWarning, match="was not treated"):
        wrapped.to_original(zs)


@pytest.mark.parametrize("hide", [lambda f: f, unseen], ids=["traced", "a black box"])
def test_sdeint_solves_again_on_the_same_noise(hide):
    def f(y, t):
        return np.array(gated(t, y, 0.2, brief))

    arguments = lambda y, t: 0.01 * np.eye(2), [0, 0], np.linspace(0, 1, 129)
    options = {"treatment": "bridge"}
    found = st.itoEuler(hide(f), *arguments, generator=np.random.default_rng(0), **options)
    declared = [Threshold(0.2)]
    with pytest.warns(JumpWarning, match="in any trial"):
        wanted = st.itoEuler(f, *arguments, generator=np.random.default_rng(0), jumps=declared)
    assert (
        abs(found[-50:, 0] - 0.2).max()
        < 1e-3
        < np.ptp(sdeint.itoEuler(f, *arguments)[-50:, 0]) / 10
    )
    np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_a_problem_says_when_a_path_leaves_the_region_that_was_searched():
    grid = np.linspace(0, 1, 65)
    problem = st.transform(unseen(lambda y, t: -np.sign(y)), lambda y, t: 1.0, 0.1, grid)
    with pytest.warns(JumpWarning, match="outside the region searched"):
        problem.to_original(
            sdeint.itoEuler(problem.f, problem.G, problem.y0, grid, np.ones((64, 1)))
        )


def test_an_earlier_short_solve_hides_no_jump():
    f, G = unseen(lambda y, t: 1.0 if y < 3 else -1.0), lambda y, t: 0.0
    st.itoEuler(f, G, 0.0, np.linspace(0, 0.1, 11))
    assert st.itoEuler(f, G, 0.005, np.linspace(0, 20, 2001))[-2:, 0] == pytest.approx(3.0)


def test_a_wrapper_follows_a_buffer_that_changes_the_shape_of_its_switch():
    model = SDE(lambda m, t, y: -torch.sign(y @ m.w)[:, None] * m.w)
    model.register_buffer("w", torch.tensor([1.0, 0.0]).double())
    wrapped = tt.transform(model, full([0.1, 0.1]), 1 / 64)
    model.load_state_dict({"w": torch.ones(2)})
    assert [jump.place for jump in wrapped.report().jumps] == ["[1, 1] · y = 0"]


def test_an_angle_that_is_wrapped_by_atan2_jumps_as_a_remainder_does():
    def model(wrap):
        return SDE(lambda m, t, y: 0.5 * wrap(m.b - y), lambda m, t, y: 0 * y + 1.5, b=2.5)

    wraps = lambda a: torch.atan2(a.sin(), a.cos()), lambda a: (a + math.pi) % math.tau - math.pi
    by_atan2, by_remainder = (gradient(tt.sdeint, model(wrap), 0.0, 1.0, 1 / 32) for wrap in wraps)
    assert by_atan2 == pytest.approx(by_remainder, abs=1e-5)
    assert by_atan2 < -0.2
    problem = st.transform(
        lambda y, t: np.arctan2(np.sin(y), np.cos(y)), lambda y, t: 1.0, 0, [0, 0.01]
    )
    jumps = problem.report().jumps
    assert [jump.size[0] for jump in jumps] == pytest.approx([-math.tau] * len(jumps))
    half_turns = {round(float(jump.place.split("=")[1]) / math.pi, 5) for jump in jumps}
    assert {-1, 1, 3} <= half_turns


def test_both_sides_of_one_plane_may_be_written_out():
    def f(m, t, y):
        low, high = y[:, :1], y[:, 1:] + m.b
        return torch.cat([low < high, low >= high], 1) * y.sum(1, keepdim=True).clamp(min=0)

    def make(b):
        return SDE(f, lambda m, t, y: 0 * y + 1.4, b=b)

    wanted = by_differences(make, 0.1, 0.1, [0.5, 0.5], 1.0, 256)
    assert gradient(tt.sdeint, make(0.1), [0.5, 0.5], 1.0, 1 / 64) == pytest.approx(
        wanted, abs=0.04
    )


@pytest.mark.parametrize("count", [4, 5, 6])
def test_a_table_of_thresholds_is_not_read_as_one_for_each_row(count):
    at = torch.linspace(-1, 1, count).double()
    model = SDE(lambda m, t, y: -0.2 * torch.sign(y - at).sum(1, keepdim=True))
    declared, found = (
        tt.simulate(model, [0.0], [0, 1], dt=1 / 16, paths=count, seed=0, jumps=jumps).ys
        for jumps in ([at], "auto")
    )
    torch.testing.assert_close(declared, found)


def test_layers_that_are_all_declared_miss_nothing():
    speed, diffusivity = np.array([1.0, 0.1, 0.5]), np.array([0.03, 0.012, 0.02])

    def f(y, t):
        return np.array([speed[min(int(y[1]), 2)], 0.0])

    def G(y, t):
        return np.diag([0.3, np.sqrt(2 * diffusivity[min(int(y[1]), 2)])])

    y0, jumps = (
        np.c_[np.zeros(3000), np.linspace(0, 3, 3000)],
        [Threshold(z, 1, skew="flux") for z in (1, 2)],
    )
    walls = [None, 0], [None, 3]
    y = st.simulate(f, G, y0, np.linspace(0, 100, 501), reflect=walls, jumps=jumps, seed=0).ys[-1]
    assert np.mean(abs(y[:, 1] - 1.5) < 0.5) == pytest.approx(1 / 3, abs=0.03)


def test_a_model_may_count_on_the_solve_to_enable_gradients():
    torch.manual_seed(0)
    energy = nn.Sequential(nn.Linear(2, 16), nn.LeakyReLU(), nn.Linear(16, 1)).double()

    def force(m, t, y):
        return torch.autograd.grad(energy(y.requires_grad_() - m.b).sum(), y, create_graph=True)[0]

    dW, y0, results = (
        np.random.default_rng(0).normal(0, 0.25, (16, 64, 2)),
        full([0.0, 0.0], 64),
        [],
    )
    for model in (SDE(torch.enable_grad()(force), b=0.1), SDE(force, b=0.1)):
        ends = tt.sdeint(model, y0, [0, 1], Increments(dW), "euler", 1 / 16)[-1]
        results += torch.autograd.grad(ends.sum(), model.b)
        results += torch.autograd.grad(
            simulate(model, y0, [0, 1], dt=1 / 16, dW=dW).ys.sum(), model.b
        )
    torch.testing.assert_close(results[1:], results[:1] * 3)


def test_a_drift_with_a_long_loop_is_called_little_more_than_by_sdeint(capsys):
    def f(y, t):
        print(end=".")
        return sum(-y / 20_000 for _ in range(20_000)) - np.sign(y)

    with pytest.warns(JumpWarning, match="would outlast the solve"):
        st.itoEuler(f, lambda y, t: 1.0, 0.1, np.linspace(0, 1, 33))
    assert len(capsys.readouterr().out) <= 1.2 * 33


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("offset", [273.15, 1027.0])
def test_a_switch_that_adds_a_large_constant_to_both_sides(offset, d, dtype):
    """The paths stick at the switch, so their mean follows it."""
    model = SDE(
        lambda m, t, y: torch.where(y.mean(1, keepdim=True) + offset > m.b + offset, -1 - y, 1.0),
        lambda m, t, y: 0 * y + 0.1,
        b=0.5,
    ).to(dtype)
    ends = tt.sdeint(model, torch.zeros(200, d, dtype=dtype), [0, 2], dt=0.04, seed=0)[-1]
    assert torch.autograd.grad(ends.mean(), model.b)[0].item() == pytest.approx(1, abs=0.02)


def test_a_threshold_that_python_tests_only_in_a_brief_window_is_smoothed():
    def make(b):
        return SDE(lambda m, t, y: 1 - 3.0 * (y > m.b) if 0.76 < t < 0.8 else 1 + 0 * y, b=b)

    wanted = by_differences(make, 0.7, 0.2, 0.0, 1.0, 200)
    found = gradient(tt.sdeint, make(0.7), 0.0, 1.0, 1 / 200, treatment="smooth")
    assert found == pytest.approx(wanted, rel=0.2)


@pytest.mark.parametrize("gap", [1e-5, 3e-5, 1e-4, 3e-4])
@pytest.mark.parametrize("sizes", [(0.7, -0.9), (-1.0, -0.6)])
def test_parallel_planes_that_float32_can_hardly_part(gap, sizes):
    """Together they act as one plane with the sum of their jumps."""
    normal = torch.tensor([0.6, 0.8])

    def gradients(gap):
        def drift(m, t, y):
            u = y @ normal - m.b
            return (sizes[0] * u.sign() + sizes[1] * (u - gap).sign())[:, None] * normal

        model, y0 = SDE(drift, b=0.3).float(), torch.tensor([0.3, 0.4], requires_grad=True)
        ys = tt.simulate(model, y0, [0, 1], dt=1 / 64, paths=20_000, seed=0, grad=True).ys
        return torch.hstack(torch.autograd.grad((ys[-1] @ normal).mean(), [model.b, y0]))

    torch.testing.assert_close(gradients(gap), gradients(0.0), atol=0.02, rtol=0)


def test_planes_that_coincide_each_get_their_own_gradient():
    normal = torch.tensor([0.6, 0.8], dtype=torch.float64)

    def drift(m, t, y):
        return -((y @ normal - m.b).sign() + 0.6 * (y @ normal - m.c).sign())[:, None] * normal

    def gradients(c, **options):
        model = SDE(drift, b=0.3, c=c)
        ys = tt.sdeint(model, 0.5 * normal.expand(8000, 2), [0, 1], dt=1 / 64, seed=0, **options)
        return torch.stack(torch.autograd.grad((ys[-1] @ normal).mean(), [model.b, model.c]))

    torch.testing.assert_close(gradients(0.3), gradients(0.301), atol=0.03, rtol=0)
    with pytest.warns(JumpWarning, match="surfaces coincide"):
        gradients(0.3, treatment="transform")


def test_close_parallel_planes_with_opposite_jumps():
    """Their gradients nearly cancel. The switch in time keeps them from being plain thresholds."""

    def make(b):
        return SDE(lambda m, t, y: (t > 0.1) * (0.58 * (y > m.b) - 0.68 * (y > m.b + 0.07)), b=b)

    wanted = by_differences(make, 0.1, 0.2, 0.1, 1.0, 200)
    assert gradient(tt.sdeint, make(0.1), 0.1, 1.0, 1 / 32) == pytest.approx(wanted, abs=0.02)
