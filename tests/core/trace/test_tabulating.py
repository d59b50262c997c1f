"""A function of the time that cannot be traced is tabulated, and the model is still compiled."""

import bisect

import numpy as np
import pytest
import sdeint
import torch
from scipy import integrate, interpolate, special, stats

import sdeint_transform as st
import torchsde_transform as tt
from models import SDE
from sde_transform_plugin import JumpWarning, Threshold

KNOTS = np.linspace(0, 2, 300)
FORCING = interpolate.interp1d(KNOTS, np.sin(3 * KNOTS))
PAIR = interpolate.interp1d(KNOTS, [np.sin(KNOTS), np.cos(KNOTS)], kind="previous")
SPLINE = interpolate.CubicSpline(KNOTS, np.cos(KNOTS))
BY_QUARTER = {"0": 1.0, "1": -2.0, "2": 0.5}
TIMES = np.linspace(0, 1, 41)
DW = np.random.default_rng(0).normal(0, 40**-0.5, (40, 1))


def from_a_table(t):
    try:
        return BY_QUARTER[str(int(4 * t))]
    except KeyError:
        return 0.0


def unit(y, t):
    return 1.0


@pytest.mark.parametrize(
    "f",
    [
        lambda y, t: FORCING(t) - y,
        lambda y, t: float(FORCING(2 * t)) * np.cos(y) + SPLINE(t, nu=1),
        lambda y, t: PAIR(t)[0] - PAIR(t)[1] * y,
        lambda y, t: special.j0(5 * t) + stats.norm.pdf(t, 0.5, 0.1) - y,
        lambda y, t: interpolate.interp1d([0, 0.5, 1], [1, 3, 2])(t) - y,
        lambda y, t: KNOTS[bisect.bisect(KNOTS, t)] - y,
        lambda y, t: from_a_table(t) - y,
        lambda y, t: (FORCING(t - 0.5) if t >= 0.5 else 0.0) - y,
    ],
)
def test_a_numpy_model_compiles_and_gives_sdeints_path(f):
    """A model that did not compile would warn, which is an error in these tests."""
    expected = sdeint.itoEuler(lambda y, t: float(f(y, t)), unit, 0.3, TIMES, DW)
    found = st.simulate(f, unit, 0.3, TIMES, dW=DW[:, None], save_at=TIMES, jumps=[])
    np.testing.assert_allclose(found.ys[:, 0], expected, atol=1e-12)
    np.testing.assert_allclose(
        st.itoEuler(f, unit, 0.3, TIMES, DW, compile=True), expected, atol=1e-12
    )


@pytest.mark.parametrize("jumps", ["auto", Threshold(lambda t: SPLINE(t))])
def test_beside_a_jump(jumps):
    def f(y, t):
        return FORCING(t) - np.sign(y - (0.0 if jumps == "auto" else SPLINE(t)))

    found, expected = (st.itoEuler(f, unit, 0.8, TIMES, DW, jumps=jumps, compile=x) for x in (1, 0))
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_an_expectation():
    truth = integrate.quad(lambda s: np.exp(s - 1) * np.sin(3 * s), 0, 1)[0]
    f = lambda y, t: FORCING(t) - y  # noqa: E731
    found = st.expectation(f, unit, 0.0, (0, 1), terminal=lambda y: y, tol=3e-3, seed=0)
    assert found.value == pytest.approx(truth, abs=0.01)


def test_new_data_gives_a_new_table():
    forcing = interpolate.interp1d([0.0, 1.0], [1.0, 1.0])

    def end():
        return st.simulate(lambda y, t: forcing(t), lambda y, t: 0.0, 0.0, TIMES, paths=1).ys.item()

    assert end() == pytest.approx(1)
    forcing = interpolate.interp1d([0.0, 1.0], [3.0, 3.0])
    assert end() == pytest.approx(3)


def test_a_time_outside_the_data_raises_the_functions_own_error():
    for _ in range(2):
        with pytest.raises(ValueError, match="interpolation range"):
            st.simulate(lambda y, t: FORCING(3 * t), unit, 0.0, TIMES, paths=2, jumps=[])


@pytest.mark.parametrize(
    "f",
    [lambda y, t: SPLINE(y + t), lambda y, t: integrate.quad(lambda s: np.cos(s + y), 0, t)[0]],
)
def test_a_function_that_also_takes_the_state_is_not_tabulated(f):
    with pytest.warns(JumpWarning, match="slower path"):
        found = st.simulate(f, unit, 0.3, TIMES, dW=DW[:, None], jumps=[])
    expected = sdeint.itoEuler(lambda y, t: float(f(y, t)), unit, 0.3, TIMES, DW)
    assert found.ys.item() == pytest.approx(expected[-1, 0])


@pytest.mark.parametrize(
    "forcing",
    [
        lambda t: float(FORCING(float(t))),
        lambda t: torch.as_tensor(FORCING(t.item())),
        lambda t: torch.tensor(FORCING(t.detach().cpu().numpy()), dtype=torch.float64),
        lambda t: torch.from_numpy(PAIR(t))[1],
        lambda t: torch.tensor([from_a_table(t.item())]),
    ],
)
def test_a_torch_model_compiles_with_its_gradients(forcing):
    model = SDE(lambda m, t, y: m.a * forcing(t) - y, lambda m, t, y: torch.ones_like(y), a=0.7)
    y0, results = torch.zeros(1, 1, dtype=torch.float64), []
    for a in (0.7, -1.2):
        model.a.data.fill_(a)
        ys = tt.simulate(model, y0, [0, 1], dt=1 / 32, dW=np.zeros((32, 1, 1)), grad=True).ys
        results.append([ys.item(), torch.autograd.grad(ys.sum(), model.a)[0].item()])
    values = [float(forcing(torch.tensor(n / 32, dtype=torch.float64))) for n in range(32)]
    slope = sum(x / 32 * (31 / 32) ** (31 - n) for n, x in enumerate(values))
    np.testing.assert_allclose(results, [[0.7 * slope, slope], [-1.2 * slope, slope]], rtol=1e-6)
