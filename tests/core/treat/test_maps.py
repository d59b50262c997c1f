"""The maths of the maps, against the paper's formulas and against autograd."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as some

import sdeint_transform as st
import torchsde_transform as tt
from models import CASES, SDE, full
from sde_transform_plugin import Plane, Surface

T0 = torch.tensor(0.0, dtype=torch.float64)
kappas = some.floats(0.002, 0.99)
sizes = some.floats(0.05, 30) | some.floats(-30, -0.05)
staircases = some.dictionaries(some.integers(-300, 300), sizes, min_size=1, max_size=12)


def staircase(steps, sigma=1.0, kappa=None):
    at, size = np.array(list(steps)) / 100, np.array(list(steps.values()))
    grid = np.linspace(0, 1, 101)
    problem = st.transform(
        lambda y, t: size @ (y > at),
        lambda y, t: sigma,
        0.0,
        grid,
        jumps=at,
        kappa=kappa,
        treatment="transform",
    )
    return problem, at, size


@given(staircases, some.floats(0.2, 5), some.none() | kappas)
def test_the_maps_are_increasing_and_invert_each_other(steps, sigma, kappa):
    problem, at, _ = staircase(steps, sigma, kappa)
    offsets = np.geomspace(1e-9, 0.5, 60)
    x = np.unique(np.round(at[:, None] + np.r_[-offsets, 0, offsets], 11))
    z = problem.to_transformed(x)
    assert (np.diff(z) > 0).all()
    np.testing.assert_allclose(problem.to_original(z), x, rtol=0, atol=1e-14)


@given(staircases, some.floats(0.2, 5), some.none() | kappas)
def test_the_transformed_drift_is_continuous(steps, sigma, kappa):
    problem, at, size = staircase(steps, sigma, kappa)
    for z, jump in zip(problem.to_transformed(at), size, strict=True):
        below, on, above = (problem.f(np.array([z + u]), 0.0)[0] for u in (-1e-13, 0, 1e-13))
        assert max(abs(above - below), abs(on - below)) < 1e-5 * abs(jump)


def papers_second_derivative(x, xi, c, alpha):
    """As in the proof of the paper's first proposition, with its fifth branch corrected."""
    d = c - xi
    return np.select(
        [x <= (xi + c) / 2, x <= c, x <= c + d / 4, x <= c + 3 * d / 4, x <= 2 * c - xi],
        [
            alpha - 3 * alpha * (x - xi) / d,
            alpha * (x - c) / d,
            -8 * alpha * (x - c) / (3 * d),
            4 * alpha * (xi - c + 2 * (x - c)) / (3 * d),
            -8 * alpha * (xi - 2 * c + x) / (3 * d),
        ],
    )


@given(sizes, kappas)
def test_the_spline_is_the_papers_and_has_its_properties(size, kappa):
    xi, alpha = 0.3, -size
    model = SDE(lambda m, t, y: size * (y > xi).double())
    wrapped = tt.transform(model, full(0.0), jumps=[xi], kappa=kappa)
    d = min(6 * kappa / ((1 + kappa) * abs(alpha)), 0.25)
    u = d * np.linspace(1e-9, 2.5, 301)
    x = torch.tensor(xi + np.r_[-u, u])[:, None].requires_grad_()
    g = wrapped.to_transformed(x)
    (slope,) = torch.autograd.grad(g.sum(), x, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), x)
    right = papers_second_derivative(xi + u, xi, xi + d, alpha)
    np.testing.assert_allclose(bend[:, 0], np.r_[-right, right], atol=1e-9 * abs(alpha))
    assert (slope - 1).abs().max() <= kappa / (1 + kappa) + 1e-12
    assert (1 / slope - 1).abs().max() <= kappa + 1e-12
    assert (g - x).abs().max() <= kappa / 2
    assert torch.equal(g[(x - xi).abs() > 2.001 * d], x[(x - xi).abs() > 2.001 * d])


def test_the_ramp_is_the_documented_formula():
    alpha, w = 2.0, 0.6 * 0.1
    k = alpha * w / 2
    v = w / (1 + k) ** 2
    z = np.linspace(-0.2, 0.2, 41)
    h = z + np.sign(z) * k * v * (1 - np.maximum(1 - abs(z) / v, 0) ** 3) / 3
    np.testing.assert_allclose(staircase({0: -2.0})[0].to_original(z), h, atol=1e-15)


def near_jumps(case, name):
    rng = np.random.default_rng(0)
    points = np.array(case.y0, float) + 0.1 * rng.standard_normal((40, len(case.y0)))
    if "circle" in name:
        points *= (rng.uniform(0.85, 1.15, 40) / np.linalg.norm(points, axis=1))[:, None]
    shift = {"total variation": [1, -1], "tracking": [np.sin(2.4)], "dry friction": [0, 0, 0]}
    return torch.tensor(points + shift.get(name, 0))


@pytest.mark.parametrize("name", [name for name in CASES if name[:5] not in ("lasso", "strat")])
def test_the_coefficients_are_those_of_itos_formula(name):
    """dx = DH dz + (∂ₜH + ½ D²H[σ̃, σ̃]) dt, with H differentiated by autograd."""
    case, t = CASES[name], T0 + 0.8
    model = case.torch_model()
    wrapped = tt.transform(
        model, full(case.y0), dt=1 / 256, jumps=case.jumps, treatment="transform"
    )
    z = near_jumps(case, name).requires_grad_()
    x = wrapped.to_original(z, t)
    assert (x - z).abs().max() > 1e-4
    with torch.no_grad():
        mu, sigma = wrapped.f_and_g(t, z)
        rate = (wrapped.to_original(z, t + 1e-6) - wrapped.to_original(z, t - 1e-6)) / 2e-6
        wanted_mu, wanted_sigma = model.f(t, x), model.g(t, x)
    sigma, wanted_sigma = (s.diag_embed() if s.ndim == 2 else s for s in (sigma, wanted_sigma))

    def gradient(values):
        return torch.autograd.grad(values.sum() + 0 * (z * z).sum(), z, create_graph=True)[0]

    for i in range(z.shape[1]):
        row = gradient(x[:, i])
        hessian = torch.stack([gradient(row[:, j]) for j in range(z.shape[1])], 1)
        second = torch.einsum("bjk,bjm,bkm->b", hessian, sigma, sigma)
        drift = (row * mu).sum(1) + rate[:, i] + second / 2
        # A curved map differences its slow fields, which costs a few digits.
        tolerance = 1e-3 if "circle" in name or name == "varying size" else 1e-5
        torch.testing.assert_close(drift, wanted_mu[:, i], rtol=0, atol=tolerance)
        noise = torch.einsum("bj,bjm->bm", row, sigma)
        torch.testing.assert_close(noise, wanted_sigma[:, i], rtol=0, atol=tolerance / 10)


vectors = some.tuples(some.floats(-2, 2), some.floats(-2, 2)).map(np.array)
normals = vectors.filter(lambda v: np.linalg.norm(v) > 0.3)


@given(normals, normals, some.floats(-1, 1), some.floats(0, 0.3), some.floats(0, 1))
def test_surfaces_give_a_continuous_drift_and_inverse_maps(normal, size, offset, curve, varies):
    along = np.array([-normal[1], normal[0]])

    def s(y, t):
        return normal @ y + curve * (along @ y) ** 2 - offset

    def f(y, t):
        return size * (1 + varies * np.sin(along @ y) / 2) * (s(y, t) > 0) - y

    jump = Surface(s) if curve else Plane(normal, offset)
    noise = np.array([[1.0, 0.3], [0.0, 0.8]])
    problem = st.transform(f, lambda y, t: noise, [0, 0], np.linspace(0, 1, 201), jumps=[jump])
    point = 0.4 * along
    point = point - s(point, 0) * normal / (normal @ normal)
    below, above = (
        problem.f(problem.to_transformed(point + u * normal), 0) for u in (-1e-10, 1e-10)
    )
    assert np.linalg.norm(above - below) < 1e-5 * np.linalg.norm(size)
    x = point + np.linspace(-0.2, 0.2, 21)[:, None] * normal
    np.testing.assert_allclose(problem.to_original(problem.to_transformed(x)), x, atol=1e-11)
