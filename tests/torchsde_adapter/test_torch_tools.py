"""Solves within torch's other tools: compiling, checkpointing and inference mode."""

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchsde_transform as tt
from models import SDE


def relay():
    return SDE(lambda m, t, y: -m.a * torch.sign(y - m.b), a=0.8, b=0.1)


def simulated(model, y0):
    return tt.simulate(model, y0, [0, 1], dt=1 / 16, seed=0, grad=True).ys[-1]


def solved(model, y0):
    return tt.sdeint(model, y0, [0, 1], dt=1 / 16, seed=0)[-1]


def compiled(model, y0):
    return tt.sdeint(model, y0, [0, 1], dt=1 / 16, seed=0, compile=True)[-1]


def by_adjoint(model, y0):
    return tt.sdeint_adjoint(model, y0, [0, 1], dt=1 / 16, seed=0)[-1]


def loss_and_gradients(solve, around):
    model, y0 = relay(), torch.linspace(-1, 1, 50, dtype=torch.float64)[:, None].requires_grad_()
    loss = around(lambda y0: solve(model, y0).sin().mean())(y0)
    return torch.hstack([x.sum() for x in (loss, *torch.autograd.grad(loss, [model.b, y0]))])


@pytest.mark.parametrize("solve", [simulated, solved, compiled, by_adjoint])
def test_within_a_checkpoint(solve):
    found = loss_and_gradients(solve, lambda f: lambda y0: checkpoint(f, y0, use_reentrant=False))
    torch.testing.assert_close(found, loss_and_gradients(solve, lambda f: f))


@pytest.mark.parametrize("solve", [simulated, solved, compiled])
def test_within_torch_compile(solve):
    found = loss_and_gradients(solve, lambda f: torch.compile(f, backend="eager"))
    torch.testing.assert_close(found, loss_and_gradients(solve, lambda f: f))


def estimated(model, y0):
    found = tt.expectation(model, y0[:1], (0, 1), terminal=lambda y: y[:, 0], tol=0.05, seed=0)
    return torch.tensor(found.value)


def wrapped(model, y0):
    return tt.transform(model, y0, dt=1 / 16).f(torch.tensor(0.0), y0)


@pytest.mark.parametrize("solve", [simulated, solved, compiled, estimated, wrapped])
def test_a_model_that_was_built_in_inference_mode(solve):
    with torch.inference_mode():
        model, y0 = relay(), torch.zeros(20, 1, dtype=torch.float64)
        first = solve(model, y0)
        model.b += 0.1
        second = solve(model, y0)
    with torch.no_grad():
        usual = relay()
        torch.testing.assert_close(first, solve(usual, y0.clone()))
        usual.b += 0.1
        torch.testing.assert_close(second, solve(usual, y0.clone()))


def test_a_flat_start_with_one_value_for_each_path_is_refused():
    with pytest.raises(ValueError, match=r"Pass y0\[:, None\] .* or y0\[None\]"):
        tt.simulate(relay(), torch.rand(30), [0, 1], dt=0.25, paths=30)
    system = SDE(lambda m, t, y: -y @ torch.eye(6))
    assert tt.simulate(system, torch.rand(6), [0, 1], dt=0.25, paths=6).ys.shape == (1, 6, 6)


@pytest.mark.parametrize("solve", [tt.sdeint, tt.simulate])
def test_endless_steps_are_refused_at_once(solve):
    with pytest.raises(ValueError, match=r"1e\+13 steps .* longer step"):
        solve(relay(), torch.zeros(2, 1), [0, 1], dt=1e-13)
