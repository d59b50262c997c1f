"""Estimates whose levels or samples could all agree on a wrong value."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as some
from scipy import interpolate, stats

import sdeint_transform as st
import torchsde_transform as tt
from models import SDE, full
from sde_transform_plugin import JumpWarning, PoissonEvent


def weak(y, t):
    return 0.1


def unit(y, t):
    return 1.0


def still(y, t):
    return 0.0


def assert_covers(found, truth, tol):
    assert abs(found.value - truth) < 3.5 * math.hypot(found.stderr, found.bias) + 1e-9
    assert math.hypot(found.stderr, found.bias) < 1.2 * tol


DOSES = np.array([0.0, 3.0, 0.0, 7.0, 1.0, 2.0, 0.0])
SCHEDULES = {
    "if": (lambda y, t: 10.0 if t < 0.49 else 0.0, 4.9),
    "or equal": (lambda y, t: 10.0 * (t <= 0.11), 1.1),
    "after the start": (lambda y, t: 10.0 * (t > 0), 10.0),
    "brief pulse": (lambda y, t: 1e6 * (0.3 < t < 0.300001), 1.0),
    "pulse by distance": (lambda y, t: 1e6 * (abs(t - 0.3) < 1e-6), 2.0),
    "square wave": (lambda y, t: 10.0 * (t % (1 / 64) < 0.001), 0.64),
    "table": (lambda y, t: DOSES[int(t * 7)], DOSES.mean()),
}


@pytest.mark.parametrize("name", SCHEDULES)
def test_a_switch_in_time_is_placed_exactly(name):
    f, truth = SCHEDULES[name]
    found = st.expectation(f, still, 0.0, (0, 1), terminal=lambda y: y, seed=0)
    assert found.value == pytest.approx(truth, abs=1e-6)


@settings(max_examples=8)
@given(some.floats(0.01, 0.99), some.sampled_from([torch.float32, torch.float64]))
def test_wherever_the_switch_lies_in_torch(off, dtype):
    model = SDE(lambda m, t, y: (t < off) * 10.0 + 0 * y, lambda m, t, y: 0.1 + 0 * y)
    options = {"terminal": lambda y: y, "tol": 2e-3, "seed": 0}
    assert_covers(tt.expectation(model, full(0.0, 1, dtype), (0, 1), **options), 10 * off, 2e-3)


def test_switches_of_the_noise_of_a_payoff_and_of_a_rate():
    options = {"tol": 3e-3, "seed": 0}
    noise = lambda y, t: 2.0 * (t < 0.24)  # noqa: E731
    assert_covers(
        st.expectation(still, noise, 0.0, (0, 1), terminal=np.square, **options), 0.96, 3e-3
    )
    paid = st.expectation(still, still, 1.0, (0, 1), running=lambda y, t: y * (t > 0.49), **options)
    assert paid.value == pytest.approx(0.51)
    options["events"] = [PoissonEvent(lambda y, t: 4.0 * (t < 0.245), lambda y, t: y + 1)]
    assert_covers(st.expectation(still, still, 0.0, (0, 1), terminal=abs, **options), 0.98, 3e-3)


def test_a_switch_in_code_that_cannot_be_traced():
    dose = interpolate.interp1d([0, 0.49, 1], [10, 0, 0], "previous")
    found = st.expectation(lambda y, t: dose(t), still, 0.0, (0, 1), terminal=abs, budget=1e4)
    assert found.value == pytest.approx(4.9)


def test_the_samples_do_not_depend_on_the_payoffs_units():
    def estimate(scale, seed):
        payoff = lambda y: scale * (y > 3.1)  # noqa: E731
        return st.expectation(
            still, unit, 0.0, (0, 1), terminal=payoff, tol=scale * 1e-4, seed=seed
        )

    for seed in range(5):
        small, large = estimate(1.0, seed), estimate(2.0**14, seed)
        assert (large.cost, large.value) == (small.cost, pytest.approx(2**14 * small.value))
        assert_covers(small, stats.norm.sf(3.1), 1e-4)


@pytest.mark.parametrize("level", [5.0, 100.0])
def test_a_payoff_that_could_vary_has_an_error(level):
    found = st.expectation(still, unit, 0.0, (0, 1), terminal=lambda y: y > level, seed=0)
    assert found.value == 0
    assert stats.norm.sf(level) < found.stderr < 1e-3
    assert st.expectation(unit, still, 0.0, (0, 1), terminal=lambda y: y > level).stderr == 0


def test_a_stop_beside_a_jump_where_paths_stick():
    """The time to the stop is nearly exponential, with a known mean."""
    f, sigma, level = (lambda y, t: -np.sign(y)), 0.1, 0.04
    truth = -math.expm1(-1 / (sigma**2 * math.expm1(2 * level / sigma**2) - level))
    options = {"stop": level, "seed": 0}
    found = st.expectation(f, weak, 0.0, (0, 1), terminal=lambda y: y >= level, tol=4e-3, **options)
    assert_covers(found, truth, 4e-3)
    with pytest.warns(JumpWarning, match="paths stick to the jump at y = 0.*at most 0.0002"):
        st.simulate(f, weak, 0.0, np.linspace(0, 1, 65), paths=10, **options)
    run = st.simulate(f, weak, 0.0, np.linspace(0, 1, 4551), paths=20_000, **options)
    assert np.isfinite(run.stop_times).mean() == pytest.approx(truth, rel=0.15)


def test_a_payoff_that_looks_into_the_band_of_stuck_paths():
    """This relay is off, above 0, for 10/11 of the time."""
    f, options = (lambda y, t: -1.0 if y > 0 else 10.0), {"tol": 0.01, "seed": 0}
    found = st.expectation(f, lambda y, t: 0.3, 0.0, (0, 1), terminal=lambda y: y > 0, **options)
    assert_covers(found, 10 / 11, 0.01)
    faint = lambda y, t: 0.003  # noqa: E731
    with pytest.warns(JumpWarning, match="does not resolve the band in which paths stick"):
        st.expectation(f, faint, 0.0, (0, 1), terminal=lambda y: y > 0, **options)
    for payoffs, truth in (({"running": lambda y, t: y > 0}, 10 / 11), ({"terminal": abs}, 0)):
        found = st.expectation(f, faint, 0.0, (0, 1), **payoffs, **options)
        assert found.value == pytest.approx(truth, abs=0.01)


def test_a_start_near_a_barrier():
    """E min(τ, 1) for a Brownian motion that starts at x above a stop."""
    x, options = 0.02, {"running": unit, "stop": 0.0, "tol": 1e-3, "seed": 0}
    truth = 1 - 2 * ((1 + x * x) * stats.norm.sf(x) - x * stats.norm.pdf(x))
    found = st.expectation(still, unit, x, (0, 1), **options)
    assert_covers(found, truth, 1e-3)
    assert found.levels[-1].steps >= 1 / x**2


@pytest.mark.parametrize("level", [0.7, 1.1, -0.7, 1.0])
def test_a_level_that_float32_rounds_is_reached(level):
    reached = (lambda y: y >= level) if level > 0 else (lambda y: y <= level)
    model, options = SDE(lambda m, t, y: 0 * y), {"stop": level, "tol": 0.01, "seed": 0}
    found = tt.expectation(model, full(0.0, 1, torch.float32), (0, 1), terminal=reached, **options)
    assert_covers(found, 2 * stats.norm.sf(abs(level)), 0.01)
