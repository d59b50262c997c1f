"""Gradients that paths do not have: ``expectation`` takes differences, and the solvers warn."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as some
from scipy import stats

import torchsde_transform as tt
from backward import mean_at_one
from event_models import columns, siegert
from models import SDE, Bang, full
from sde_transform_plugin import Event, JumpWarning, PoissonEvent, Threshold
from sde_transform_plugin._ensemble.differences import Parameter, Stencil, choose_stencil


def still(m, t, y):
    return 0 * y


def first(y):
    return y[:, 0]


def estimate(model, y0, end=1, tol=0.01, **options):
    options = {"terminal": None if "running" in options else first, "seed": 0} | options
    return tt.expectation(model, y0, (0, end), tol=tol, grad=True, **options)


def assert_right(found, truths, method="differences", rel=0.05):
    for name, truth in truths.items():
        gradient, error, bias = (
            each[name].flatten()[0].item()
            for each in (found.gradients, found.gradient_stderr, found.gradient_bias)
        )
        assert found.gradient_methods[name] == method
        assert abs(gradient - truth) < 3.5 * math.hypot(error, bias) + 2e-3 * abs(truth), name
        assert gradient == pytest.approx(truth, rel=rel), name


def assert_solvers_warn(model, y0, words, end=1, **options):
    def simulate(*arguments, **options):
        return tt.simulate(*arguments, grad=True, **options).ys

    for solve in (tt.sdeint, simulate):
        with pytest.warns(JumpWarning, match=words + r".*Use expectation\("):
            solve(model, y0.repeat(4, 1), [0, end], dt=1 / 100, **options)


@given(some.floats(-3, 3), some.floats(-3, 3), some.sampled_from([0, 1, -1]))
def test_a_stencil_is_exact_for_a_parabola_and_sees_a_kink(slope, curvature, side):
    def applied(weights, function):
        return sum(weight * function(offset) for offset, weight in weights.items())

    def parabola(x):
        return 1 + slope * x + curvature * x * x

    stencil = Stencil(0.25, side)
    weights = stencil.weights, stencil.bias_weights, stencil.kink_weights
    assert [applied(x, parabola) for x in weights] == pytest.approx([slope, 0, 0], abs=1e-9)
    assert applied(Stencil(0.25).kink_weights, lambda x: slope * abs(x)) == pytest.approx(slope)


@given(some.floats(-9, 9), some.booleans(), some.sampled_from([1e-3, 1.0, 30.0]))
def test_the_width_needs_no_units_and_stays_where_the_effect_is_linear(exponent, is_zero, height):
    unit, noise = 10.0**exponent, np.random.default_rng(0).normal(0, 0.1, (64, 1))
    parameter = Parameter(0.0 if is_zero else 3 * unit, unit / 300, 2.0**-52)

    def values(offset):
        return noise + height * np.tanh(offset / unit)

    stencil = choose_stencil(values, parameter, 100, 0.0, 2e-3)
    slope = sum(weight * values(offset) for offset, weight in stencil.weights.items()).mean()
    assert slope * unit / height == pytest.approx(1, abs=3e-3)


def threshold_ou(dtype):
    return SDE(
        lambda m, t, y: torch.where(y < m.b, 1 - y / 2, -0.5 - y),
        lambda m, t, y: 0.5 + (y >= m.b).to(y.dtype),
        b=0.0,
    ).to(dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_noise_that_jumps(dtype):
    model, y0 = threshold_ou(dtype), full(0.1, 1, dtype)
    found = estimate(model, y0, tol=4e-3)
    assert_right(found, {"b": 0.605}, rel=0.03)
    assert (model.b.item(), model.b.grad, model.b._version) == (0, None, 0)
    assert "by differences" in repr(found)


def beside_a_noise_jump(place):
    def drift(m, t, y):
        return -0.5 * torch.sign(y - m.b)

    return SDE(drift, lambda m, t, y: torch.where(y > place, 1.4, 0.7) + 0 * y, b=0.0)


def test_a_threshold_just_below_a_jump_of_the_noise():
    """The gradient is four times as large just below the noise's jump as just above it."""

    def mean(b):
        coefficients = lambda x: -0.5 * np.sign(x - b), lambda x: np.where(x > 0.04, 1.4, 0.7)
        return mean_at_one(*coefficients, lambda x: x, -0.5, -6, 10)

    found = estimate(beside_a_noise_jump(0.04), full(-0.5, 1), tol=0.05)
    assert_right(found, {"b": (mean(0.008) - mean(-0.008)) / 0.016})


def test_a_gap_between_jumps_that_is_too_narrow_to_resolve():
    with pytest.warns(JumpWarning, match="does not resolve the gap between the drift's jump"):
        estimate(beside_a_noise_jump(1e-5), full(-0.5, 1), tol=0.05)


def test_the_neurons_rate():
    model = SDE(
        lambda m, t, y: columns(y, (m.mu - y[:, 0]) / 20, 0.0),
        lambda m, t, y: columns(y, m.sigma / 20**0.5, 0.0),
        mu=15.0, sigma=5.0, threshold=20.0,
    )  # fmt: skip

    def spike(t, y):
        return columns(y, 10.0, y[:, 1] + (t > 100))  # by then the start is forgotten

    events = [Event(Threshold(model.threshold), spike)]
    options = {"terminal": lambda y: y[:, 1] / 0.4, "events": events, "tol": 0.05}
    found = estimate(model, full([10.0, 0.0], 1), 500, **options)
    assert found.value == pytest.approx(siegert(), abs=0.15)
    assert_right(found, {"mu": 3.0205, "sigma": 3.5843, "threshold": -3.3024}, rel=0.03)


def test_only_the_rates_own_parameter_needs_differences():
    model = SDE(lambda m, t, y: m.a + 0 * y, a=0.5, log_rate=1.0)
    events = [PoissonEvent(model.log_rate.exp(), lambda t, y: y + 0.5)]
    found = estimate(model, full(0.0, 1), events=events)
    assert_right(found, {"log_rate": math.e / 2})
    assert_right(found, {"a": 1, "y0": 1}, "backpropagation")


def test_a_branch_in_a_reset():
    """Kou's jumps go up with the chance p."""
    model = SDE(lambda m, t, y: m.a + 0 * y, p=0.4, a=0.0)

    def jump(t, y, z):
        return y + torch.where((1 + (z / 2**0.5).erf()) / 2 < model.p, 0.1, -0.2)

    events = [PoissonEvent(3.0, jump, marks=1)]
    assert_right(estimate(model, full(0.0, 1), events=events), {"p": 0.9})
    assert_solvers_warn(model, full(0.0, 1), "has a branch", events=events)


def test_payoffs_that_jump():
    model = SDE(lambda m, t, y: m.a + 0 * y, a=0.0, level=0.5)
    digital, ramp = (lambda y: y > model.level), (lambda y: (y - model.level).relu())
    found = estimate(model, full(0.0, 1), terminal=[digital, ramp])
    for each, slope in zip(found, (stats.norm.pdf(0.5), stats.norm.sf(0.5)), strict=True):
        assert_right(each, {"a": slope, "level": -slope, "y0": slope})
    alone = estimate(model, full(0.0, 1), terminal=ramp)
    assert_right(alone, {"a": stats.norm.sf(0.5)}, "backpropagation")


@pytest.mark.parametrize("level", [2.5, 3.5])
def test_the_gradients_of_rare_payoffs(level):
    model, tol = SDE(still), stats.norm.sf(level) / 20
    digital = estimate(model, full(0.0, 1), tol=tol, terminal=lambda y: y > level)
    assert_right(digital, {"y0": stats.norm.pdf(level)}, rel=0.2)
    ramp = estimate(model, full(0.0, 1), tol=tol / 4, terminal=lambda y: (y - level).relu())
    assert_right(ramp, {"y0": stats.norm.sf(level)}, "backpropagation", 0.2)


def test_rounding_in_a_survival_weight_does_not_pass_for_a_precise_gradient():
    """Few paths change sides with the start, and the far stop changes all others very slightly."""
    model = SDE(lambda m, t, y: -6 * y, lambda m, t, y: 0 * y + 1)
    found = estimate(model, full(0.2, 1), terminal=lambda y: 1.0 * (y[:, 0] > -0.4), stop=-1.5)
    deviation = math.sqrt((1 - math.exp(-12)) / 12)
    truth = stats.norm.pdf(0.4, 0, deviation) * math.exp(-6)
    error = math.hypot(found.gradient_stderr["y0"], found.gradient_bias["y0"])
    assert abs(found.gradients["y0"].item() - truth) < 3.5 * error < 0.05


def test_a_running_payoff_that_jumps_only_in_a_brief_window():
    model = SDE(still, level=0.5)
    found = estimate(
        model, full(0.0, 1), running=lambda t, y: 100.0 * (y > model.level) * (t >= 0.99)
    )
    assert_right(found, {"level": -0.353})


@pytest.mark.parametrize(
    ("terminal", "slope"), [(first, 1.0), (lambda y: y > 1, stats.norm.pdf(0))]
)
def test_a_parameter_gets_its_gradient_through_the_start(terminal, slope):
    model = SDE(still, volume=2.0)
    found = estimate(model, 2 / model.volume.reshape(1), terminal=terminal)
    assert found.gradients["volume"].item() == pytest.approx(-slope / 2, rel=0.05)
    with pytest.raises(ValueError, match="span must not require a gradient"):
        estimate(model, full(0.0, 1), model.volume)


def test_a_wall_at_0_in_small_units():
    """By the method of images, P(X₁ > 1) = P(W₁ > 1 − x) + P(W₁ > 1 + x − 2·wall)."""
    model = SDE(still, lambda m, t, y: 1e-6 + 0 * y, wall=0.0)
    found = estimate(model, full(5e-7, 1), terminal=lambda y: y > 1e-6, reflect=(model.wall, None))
    assert_right(found, {"wall": 2e6 * stats.norm.pdf(1.5)}, rel=0.1)


def test_a_jump_of_a_payoff_at_which_no_path_ends():
    model = SDE(lambda m, t, y: m.v + 0 * y, v=1.0)
    options = {"terminal": None, "at_stop": lambda t, y: y < 0, "stop": [-1.0, 1.0], "tol": 2e-3}
    assert_right(estimate(model, full(0.0, 1), 8, **options), {"v": -0.21}, "backpropagation", 0.15)


def test_a_payoffs_level_in_the_same_tensor_as_the_threshold():
    model = SDE(lambda m, t, y: -torch.sign(y - m.theta[0]), theta=[0.0, 0.0])
    found = estimate(model, full(0.3, 1), tol=2e-3, running=lambda t, y: y > model.theta[1])
    assert found.gradients["theta"].tolist() == pytest.approx([0.760, -1.133], abs=0.04)


def wells(sigma):
    return SDE(lambda m, t, y: torch.sign(y - m.b) - y, lambda m, t, y: sigma + 0 * y, b=0.0)


def test_a_jump_that_repels():
    """With weak noise, the chance to leave upwards has the slope 1/σ² at the jump."""
    found = estimate(wells(0.1), full(0.0, 1), tol=0.04)
    assert_right(found, {"b": -2 * (1 - math.exp(-1)) / 0.01}, rel=0.08)
    for options in ({}, {"treatment": "smooth"}):
        assert_solvers_warn(wells(0.25), full(0.0, 1), "repels paths", **options)
        for sigma, start in ((1.0, 0.0), (0.25, 2.0)):  # it is weak, or out of reach
            tt.sdeint(wells(sigma), full(start, 4), [0, 1], dt=1 / 100, **options)


def test_close_repelling_jumps_count_together():
    """Each alone has (J/2)²·T/σ² = 2.25, and both have 9."""

    def pair(gap):
        return SDE(lambda m, t, y: 1.5 * ((y - m.b).sign() + (y - m.b - gap).sign()), b=0.0)

    assert_solvers_warn(pair(0.01), full(0.0, 1), "repels paths")
    tt.sdeint(pair(3.0), full(0.0, 4), [0, 1], dt=1 / 100)  # a warning would be an error


def test_a_start_on_a_wall_moves_one_way():
    """E |x + W₁| has the slope 0 at 0."""
    model = SDE(still, level=1.0)
    found = estimate(model, full(0.0, 1), terminal=lambda y: y > model.level, reflect=(0.0, None))
    assert_right(found, {"level": -2 * stats.norm.pdf(1)})
    assert abs(found.gradients["y0"]) < 3.5 * found.gradient_stderr["y0"] < 0.1


def test_noise_that_reaches_a_barrier_through_another_coordinate():
    """x = t·v₀ + ∫W hardly ever turns back, so the chance of a stop is about P(x₁ > b)."""
    model = SDE(
        lambda m, t, y: columns(y, y[:, 1], 0.0), lambda m, t, y: columns(y, 0.0, 0.3), b=2.0
    )
    y0, stop = full([0.0, 2.0], 1), Threshold(model.b)
    found = estimate(model, y0, terminal=lambda y: y[:, 0] >= model.b, stop=stop)
    assert_right(found, {"b": -stats.norm.pdf(0) / (0.3 / 3**0.5)})
    reset = [Event(stop, lambda t, y: columns(y, 0.0, y[:, 1]))]
    assert_solvers_warn(model, y0, r"events\[0\] fires is random", events=reset)


def test_a_stop_without_noise_has_the_gradient_of_its_time():
    model = SDE(lambda m, t, y: m.a + 0 * y, still, a=1.5)
    options = {"running": lambda t, y: 1 + 0 * y, "at_stop": lambda t, y: t + 0 * y, "stop": 1.0}
    found = estimate(model, full(0.0, 1), **options)
    assert found.value == pytest.approx(2 / 1.5)
    assert_right(found, {"a": -2 / 1.5**2}, "backpropagation", 1e-6)


def test_a_bounce_warns_only_if_its_noise_is_strong():
    def model(force):
        drift = lambda m, t, y: columns(y, y[:, 1], -m.force)  # noqa: E731
        return SDE(drift, lambda m, t, y: columns(y, 0.0, 0.5), force=force)

    bounce = [Event(Threshold(0.0), lambda t, y: columns(y, y[:, 0], -0.8 * y[:, 1]), "down")]
    assert_solvers_warn(model(0.3), full([1.0, 0.0], 1), "strong noise", events=bounce)
    tt.sdeint(model(9.8), full([1.0, 0.0], 4), [0, 1], dt=0.01, events=bounce)


def test_beyond_the_limit_the_smaller_tensors_get_differences_and_the_rest_a_warning():
    model = SDE(lambda m, t, y: m.many.mean() + 0 * y, level=0.0, many=np.zeros(40))
    with pytest.warns(JumpWarning, match="up to 32 numbers.*by many come from backpropagation"):
        found = estimate(model, full(0.0, 1), tol=0.05, terminal=lambda y: y > model.level)
    assert_right(found, {"level": -stats.norm.pdf(0)})
    assert found.gradient_methods["many"] == "backpropagation"


def test_a_gradients_bias_is_estimated():
    """Each Euler step multiplies the gradient by 1 − 3h, so the finest step's error is known."""
    found = estimate(SDE(lambda m, t, y: -3 * y), full(0.0, 1))
    assert found.gradient_stderr["y0"] < 1e-9
    error = abs(found.gradients["y0"] - math.exp(-3)).item()
    assert error < 1e-3
    assert error < found.gradient_bias["y0"] < 1.5 * error


def test_gradcheck_accepts_right_gradients_and_leaves_the_model_alone():
    model = Bang(dtype=torch.float32)
    model.extra = torch.nn.Parameter(torch.linspace(-1, 1, 6))
    model.theta.requires_grad_(False)

    def loss(ys):
        return (ys[-1] * model.extra).sin().square().mean()

    check = tt.gradcheck(model, full(0.5, 100, torch.float32), [0, 1], loss, dt=1 / 16, seed=0)
    assert check
    assert [x.parameter for x in check.rows] == [
        "b",
        "sigma",
        *(f"extra, direction {n}" for n in (1, 2, 3)),
    ]
    assert "backpropagation" in str(check)
    assert all(each.grad is None for each in model.parameters())


@pytest.mark.parametrize(
    ("loss", "options"), [(lambda ys: ys[-1], {"jumps": []}), (lambda ys: 1.0 * (ys[-1] > 0.2), {})]
)
def test_gradcheck_rejects_wrong_ones(loss, options):
    model = SDE(lambda m, t, y: -torch.sign(y - m.b), b=0.0)
    check = tt.gradcheck(model, full(0.5, 500), [0, 1], loss, dt=1 / 16, seed=0, **options)
    assert not check
    assert check.rows[0].backpropagation == 0
    assert check.rows[0].differences > 0.3
    assert "NO" in str(check)


def test_gradchecks_bad_arguments():
    for model, loss, options, words in (
        (SDE(still), torch.mean, {}, "nothing to check"),
        (Bang(), torch.mean, {"bm": None}, "Drop bm="),
        (Bang(), lambda ys: ys.mean().item(), {}, "must return a tensor"),
    ):
        with pytest.raises((ValueError, TypeError), match=words):
            tt.gradcheck(model, full(0.5, 4), [0, 1], loss, dt=0.5, **options)
