"""Multilevel estimates against known values, on one process and on many."""

import math
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster
from scipy import stats

import sdeint_transform as st
import torchsde_transform as tt
from models import PAPER, SDE, B, Bang
from sde_transform_plugin import JumpWarning, Threshold


def bang(y, t):
    return -np.sign(y)


def unit(y, t):
    return 1.0


def dividends(start=1.0, b=B, **options):
    return st.expectation(
        lambda y, t: 1 - 1.8 * (y >= b),
        unit,
        start,
        (0, 20),
        running=lambda y, t: math.exp(-0.5 * t) * 1.8 * (y >= b),
        stop=Threshold(0.0),
        **options,
    )


def square(**options):
    return st.expectation(bang, unit, 0.0, (0, 1), terminal=lambda y: y * y, **options)


def beyond(**options):
    return st.expectation(bang, unit, 0.0, (0, 1), terminal=lambda y: y > 0.5, **options)


# P(X₁ > a) from the transition density, for a start at 0.
BEYOND = (stats.norm.sf(1.5) + math.exp(-1) * stats.norm.cdf(0.5)) / 2


@pytest.mark.parametrize(
    ("start", "b", "value"), [(1.0, B, 1.621166), (0.5, B, 1.060359), (1.0, 1.5, 1.434431)]
)
def test_the_value_of_the_dividends(start, b, value):
    estimate = dividends(start, b, tol=1e-3, seed=0)
    assert abs(estimate.value - value) < 3e-3
    assert math.hypot(estimate.stderr, estimate.bias) < 1.02e-3


@pytest.mark.parametrize(
    ("name", "mean", "second"),
    [("example 1", 0.0166, 0.3350), ("example 2", 0.3899, 0.6600), ("example 3", 0.9731, 1.3239)],
)
def test_the_moments_of_the_papers_examples(name, mean, second):
    case, options = PAPER[name], {"tol": 1e-3, "seed": 0}
    first = st.expectation(case.f, case.G, case.y0, (0, 1), terminal=lambda y: y, **options)
    start = torch.tensor(case.y0, dtype=torch.float64)
    other = tt.expectation(case.torch_model(), start, (0, 1), terminal=lambda y: y**2, **options)
    assert abs(first.value - mean) < 3e-3
    assert abs(other.value - second) < 3e-3


@pytest.mark.parametrize(
    ("run", "value", "tol"),
    [(square, 0.33336906, 3e-3), (beyond, BEYOND, 3e-3), (dividends, 1.621166, 1e-2)],
)
def test_the_error_bars_are_honest(run, value, tol):
    runs = [run(tol=tol, seed=seed) for seed in range(100)]
    errors, stderr, bias = np.array([(x.value - value, x.stderr, x.bias) for x in runs]).T
    assert 0.5 * tol < np.sqrt((errors**2).mean()) <= 1.2 * tol
    assert 0.8 < ((errors - errors.mean()) / stderr).std() < 1.25
    assert (abs(errors) < 2 * stderr + bias).mean() >= 0.9


def test_the_cost_grows_about_as_the_inverse_square():
    tols = [1e-3, 5e-4, 2e-4]
    slope = np.polyfit(np.log(tols), np.log([square(tol=tol, seed=0).cost for tol in tols]), 1)[0]
    assert -2.3 <= slope < -1.8


def test_the_chance_of_hitting_a_level_and_the_time_until_then():
    options = {"stop": Threshold(1.0), "tol": 2e-3, "seed": 0}
    hit = st.expectation(lambda y, t: 0.0, unit, 0, (0, 1), terminal=lambda y: y >= 1, **options)
    assert abs(hit.value - 2 * stats.norm.sf(1)) < 6e-3
    model = SDE(lambda m, t, y: 0 * y)
    options["stop"] = [-0.5, 1.0]
    time = tt.expectation(model, 0.0, (0, 8), running=lambda t, y: 1.0, **options)
    assert abs(time.value - 0.5) < 6e-3


def test_a_stiff_model_and_a_stratonovich_one():
    options = {"terminal": lambda y: y * y, "tol": 2e-3, "seed": 0}
    stiff = st.expectation(
        lambda y, t: -100 * y, lambda y, t: 10.0, 1.0, (0, 1), **options | {"tol": 1e-2}
    )
    assert abs(stiff.value - 0.5) < 3e-2
    growth = st.expectation(
        lambda y, t: 0.0, lambda y, t: 0.5 * y, 1.0, (0, 1), stratonovich=True, **options
    )
    assert abs(growth.value - math.exp(0.5)) < 6e-3


def test_the_result_prints_its_levels_and_both_hosts_agree():
    estimate = square(tol=5e-3, seed=0)
    assert sum(level.mean for level in estimate.levels) == pytest.approx(float(estimate))
    assert f"{estimate.levels[0].samples:,}" in str(estimate)
    other = tt.expectation(Bang(), 0.0, (0, 1), terminal=lambda y: y * y, tol=5e-3, seed=0)
    assert other.value == pytest.approx(estimate.value, abs=1e-9)
    with pytest.warns(JumpWarning, match="slower path"):
        payoff = lambda y: y * y + 0 * (y * y + 1).lgamma()  # noqa: E731
        slow = tt.expectation(Bang(), 0.0, (0, 1), terminal=payoff, tol=5e-3, seed=0)
    assert slow.value == pytest.approx(estimate.value, abs=1e-9)


def test_an_unreachable_tolerance_is_refused_or_ends_at_the_budget():
    with pytest.raises(ValueError, match="estimated cost"):
        square(tol=1e-8, seed=0)
    with pytest.warns(JumpWarning, match="budget"):  # no variance, so only the bias shows the cost
        estimate = st.expectation(
            lambda y, t: y,
            lambda y, t: 0.0,
            1.0,
            (0, 1),
            terminal=lambda y: y,
            tol=1e-6,
            budget=1e7,
        )
    assert estimate.cost <= 1e7
    assert abs(estimate.value - math.e) == pytest.approx(estimate.bias, rel=0.1)


@pytest.mark.parametrize(
    ("f", "terminal"), [(bang, np.log), (lambda y, t: np.sqrt(y), lambda y: y > 1)]
)
def test_a_non_finite_payoff_or_path_is_an_error(f, terminal):
    with pytest.raises(ValueError, match="non-finite"):
        st.expectation(f, unit, 0.5, (0, 1), terminal=terminal, tol=1e-2, seed=0)


@pytest.mark.parametrize(
    ("payoffs", "words"),
    [
        ({}, "terminal="),
        ({"terminal": lambda y, t: y}, "terminal must take the state alone"),
        ({"running": lambda y, t: [y, y]}, "running must .* one number"),
    ],
)
def test_a_missing_or_misshapen_payoff_is_refused(payoffs, words):
    with pytest.raises(ValueError, match=words):
        st.expectation(bang, unit, 0.5, (0, 1), **payoffs)


def closures(executor):
    """One that is compiled, and one that is not and so has to travel."""
    table, grid = {"size": 2.0}, np.linspace(0, 1, 33)
    options = {"paths": 3000, "seed": 0, "executor": executor, "stop": Threshold(1)}
    compiled = st.simulate(lambda y, t: -table["size"] * np.sign(y), unit, 0.1, grid, **options)
    with pytest.warns(JumpWarning, match="slower path"):
        slow = st.simulate(
            lambda y, t: math.lgamma(2 + y * y) / 9 - table["size"] * np.sign(y),
            unit,
            0.1,
            grid,
            **options,
        )
    with pytest.warns(JumpWarning, match="slower path"):
        model = SDE(lambda m, t, y: (2 + y * y).lgamma() / 9 - table["size"] * y.sign())
        tensors = tt.simulate(model, 0.1, [0, 1], dt=1 / 32, **options)
    return np.concatenate([compiled.ys, slow.ys, tensors.ys])


def test_a_process_pool_gives_the_same_results():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert np.array_equal(closures(pool), closures(None))


def test_a_dask_cluster_gives_the_same_results_even_if_a_worker_dies():
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        assert np.array_equal(closures(client), closures(None))
        pids, inner = set(client.run(os.getpid).values()), client.get_executor(pure=False)

        class Unlucky:
            submitted = 0

            def submit(self, *args):
                self.submitted += 1
                future = inner.submit(*args)
                if self.submitted == 12:
                    os.kill(min(pids), 9)
                return future

        unlucky = Unlucky()
        assert square(tol=4e-4, seed=0, executor=unlucky) == square(tol=4e-4, seed=0)
        assert unlucky.submitted > 12


def test_several_terminal_payoffs_share_their_paths_and_each_meets_the_tolerance():
    strikes = np.array([-1.0, 0.0, 0.7])
    wanted = stats.norm.pdf(strikes) - strikes * stats.norm.sf(strikes)
    options = {
        "terminal": [lambda y, k=k: (y - k).clip(0) for k in strikes],
        "tol": 2e-3,
        "seed": 0,
    }
    plain = st.expectation(lambda y, t: 0.0, unit, 0.0, (0, 1), **options)
    found = tt.expectation(SDE(lambda m, t, y: 0 * y), np.zeros(1), (0, 1), grad=True, **options)
    assert [each.value for each in plain] == pytest.approx(wanted, abs=6e-3)
    assert [each.value for each in found] == pytest.approx([each.value for each in plain])
    assert max(each.stderr for each in plain) < 2e-3
    deltas = [each.gradients["y0"].item() for each in found]
    assert deltas == pytest.approx(stats.norm.sf(strikes), abs=6e-3)


def test_a_rebate_is_paid_at_the_time_of_the_hit_and_instead_of_the_terminal_payoff():
    """From 1 down to 0: E[exp(−τ/2); τ ≤ 1], and twice the chance of no hit."""
    rebate = math.exp(-1) * stats.norm.cdf(0.0) + math.e * stats.norm.cdf(-2.0)
    wanted, options = rebate + 2 * (1 - 2 * stats.norm.sf(1)), {"stop": 0.0, "seed": 0}
    for found in (
        st.expectation(
            lambda y, t: 0.0, unit, 1.0, (0, 1), terminal=lambda y: 2.0,
            at_stop=lambda y, t: math.exp(-t / 2), **options,
        ),
        tt.expectation(
            SDE(lambda m, t, y: 0 * y), np.ones(1), (0, 1), terminal=lambda y: 2.0,
            at_stop=lambda t, y: (-t / 2).exp(), **options,
        ),
    ):  # fmt: skip
        assert found.value == pytest.approx(wanted, abs=3e-3)
    with pytest.raises(ValueError, match="Say where with stop="):
        st.expectation(bang, unit, 1.0, (0, 1), at_stop=unit)
