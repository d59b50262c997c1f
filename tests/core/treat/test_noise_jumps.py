"""The skew step: noise that jumps, alone or with the drift."""

import concurrent.futures as futures
import math

import numpy as np
import pytest
import torch
import torchsde
from hypothesis import given
from hypothesis import strategies as some
from scipy import stats

import sdeint_transform as st
import torchsde_transform as tt
from backward import mean_at_one
from models import SDE, Case, const, full, level, lib, pair, step, unseen
from sde_transform_plugin import JumpWarning, Threshold, UntransformableError
from sde_transform_plugin._treat.bridge.formulas import depth, joined_exponential_draw


def sides(below, above, at=0.0):
    return lambda t, y: below + (above - below) * step(y > at, y)


def priced(below, above, at):
    return lambda t, y: sides(below, above, at)(t, y) * y


def grid(steps, end=1.0):
    return np.linspace(0, end, steps + 1)


def ends(case, steps, paths=400_000, **options):
    return st.simulate(
        case.f, case.G, case.y0, grid(steps, case.end), paths=paths, seed=0, **options
    ).ys[-1]


OSCILLATING = Case(level(0.0), sides(1.0, 2.0), [0.0])
THRESHOLD_OU = Case(lambda t, y: lib(y).where(y > 0, -0.5 - y, 1 - y / 2), sides(0.5, 1.5), [0.1])
SWITCH = Case(lambda t, y: 0.03 * y, priced(0.2, 0.3, 110.0), [100.0])
# name: the case, its steps, and payoffs with their means
ANSWERS = {
    "oscillating": (OSCILLATING, 8, [(lambda x: x > 0, 1 / 3), (np.square, 2.0)]),
    "threshold OU": (
        THRESHOLD_OU,
        256,
        [(lambda x: x, 0.23343), (np.square, 0.33085), (lambda x: x > 0, 0.45377)],
    ),
    "two volatilities": (
        Case(level(0.0), priced(0.4, 0.2, 1.0), [1.0]),
        32,
        [(lambda x: (x - 1).clip(0), 0.106031)],
    ),
    "volatility switch": (SWITCH, 32, [(lambda x: (x - 100).clip(0), 10.064)]),
}


def assert_mean(values, wanted, slack=0.0):
    assert abs(values.mean() - wanted) < 3.5 * values.std() / math.sqrt(values.size) + slack


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.parametrize("solver", ["st.simulate", "tt.simulate", "tt.sdeint", "itoEuler"])
def test_the_right_answers(name, solver):
    (case, steps, payoffs), rng = ANSWERS[name], np.random.default_rng(0)
    model, y0, options = case.torch_model(), full(case.y0, 50_000), {"dt": 1 / steps, "seed": 0}
    if solver == "st.simulate":
        ys = ends(case, steps)
    elif solver == "tt.simulate":
        ys = tt.simulate(model, y0[0], [0, 1], paths=400_000, **options).ys.numpy()
    elif solver == "tt.sdeint":
        ys = tt.sdeint(model, y0, [0, 1], **options)[-1].numpy()
    else:
        ys = np.array(
            [st.itoEuler(case.f, case.G, case.y0, grid(8), generator=rng)[-1] for _ in range(1000)]
        )
    for payoff, wanted in payoffs:
        assert_mean(payoff(ys), wanted, 0.006 * wanted)


def test_the_weak_order_is_one_where_eulers_is_a_half():
    case, steps = THRESHOLD_OU, np.array([4, 8, 16, 32])
    coefficients = (lambda x: case.mu(0, x), lambda x: case.sigma(0, x))
    payoffs = [lambda x: x, np.square, lambda x: x > 0]
    truths = np.array([mean_at_one(*coefficients, payoff, 0.1, -6, 10) for payoff in payoffs])
    assert truths == pytest.approx([0.23343, 0.33085, 0.45377], abs=5e-5)

    def order(steps, paths, **options):
        """Of the largest bias, since any one may change its sign on the way."""
        samples = (ends(case, n, paths, **options) for n in steps)
        biases = [abs([payoff(x).mean() for payoff in payoffs] - truths).max() for x in samples]
        return -np.polyfit(np.log(steps), np.log(biases), 1)[0]

    assert order(steps, 2_000_000) > 0.9
    assert 0.35 < order(8 * steps, 400_000, jumps=[]) < 0.65


@pytest.mark.parametrize(
    ("case", "options", "chance"),
    [
        (OSCILLATING, {"jumps": [Threshold(0.0, skew="flux")]}, 2 / 3),
        (OSCILLATING, {"stratonovich": True}, 1 / 2),
        (OSCILLATING, {"jumps": [0.0]}, 1 / 3),
        (Case(level(0.0), level(1.0), [0.0]), {"jumps": [Threshold(0, skew=0.8)]}, 0.8),
        (Case(level(0.0), lambda t, y: 1 + step(y > 0 * t, y), [0.0]), {}, 1 / 3),
        (Case(level(-1.0), lambda t, y: 1 + step(y > -t, y), [0.0]), {}, 1 / 3),
        (Case(level(0.0), lambda t, y: 1 + step(y % 40 < 20, y), [0.0]), {}, 1 / 3),
        (Case(level(0.0), sides(-1.0, 1.0), [0.0]), {}, 1 / 2),
    ],
    ids=["flux", "stratonovich", "declared", "skew", "timed", "moving", "periodic", "in sign"],
)
def test_the_chance_of_ending_above(case, options, chance):
    assert_mean(ends(case, 8, **options) > case.mu(0, 0.0), chance)


def test_a_stratonovich_torch_model_and_a_black_box():
    model = SDE(
        lambda m, t, y: 0 * y, lambda m, t, y: 1.0 + (y > 0).double(), sde_type="stratonovich"
    )
    assert_mean(tt.sdeint(model, full(0.0, 20_000), [0, 1], dt=1 / 8, seed=0)[-1].numpy() > 0, 0.5)
    case, dW = THRESHOLD_OU, THRESHOLD_OU.increments(32, 1)[:, 0]
    seen, hidden = (
        st.itoEuler(hide(case.f), hide(case.G), case.y0, grid(32), dW, np.random.default_rng(0))
        for hide in (lambda f: f, unseen)
    )
    np.testing.assert_allclose(hidden, seen, atol=1e-9)


def test_any_number_of_thresholds():
    """In Itô's reading with no drift, the mean stays where it was, and E X² has a known truth."""
    edges, noises = np.arange(-100, 101) * 0.5, np.random.default_rng(0).uniform(0.5, 1.0, 202)

    def sigma(y):
        return noises[np.searchsorted(edges, y)]

    run = st.simulate(lambda y, t: 0.0, lambda y, t: sigma(y), 0.1, grid(64), paths=400_000, seed=0)
    assert_mean(run.ys, 0.1)
    assert_mean(run.ys**2, mean_at_one(np.zeros_like, sigma, np.square, 0.1, -8, 8, 3200))
    assert_mean(run.ys > 0, mean_at_one(np.zeros_like, sigma, lambda x: x > 0, 0.1, -8, 8, 3200))


def both_hosts(case, steps, paths, **options):
    yield ends(case, steps, paths, **options)
    model, y0 = case.torch_model(), full(case.y0, paths // 8)
    yield tt.sdeint(model, y0, [0, case.end], dt=case.end / steps, seed=0, **options)[-1].numpy()


def test_coordinates_with_noises_of_their_own_and_a_jump_of_the_drift_elsewhere():
    def sigma(t, y):
        return 1 + step(y > const([0.0, 1.0, 9e9], y), y) * const([1.0, -0.5, 0.0], y)

    case = Case(lambda t, y: -lib(y).sign(y) * const([0.0, 0.0, 1.0], y), sigma, [0.0, 1.0, 0.0])
    for ys in both_hosts(case, 32, 200_000):
        assert_mean(ys[:, 0] > 0, 1 / 3)
        assert_mean((ys[:, 0] > 0) & (ys[:, 1] > 1), 1 / 3 * 2 / 3)
        assert_mean(ys[:, 2] ** 2, 0.33336906, 0.005)


def test_layers_in_three_dimensions_stay_well_mixed():
    noises, edges = [1.0, 0.4, 0.7], [0.4, 0.8]

    def sigma(t, y):
        z = y[..., 2:]
        return noises[0] - 0.6 * step(z > edges[0], y) + 0.3 * step(z > edges[1], y) + 0 * y

    case = Case(level(0.0), sigma, [0.0, 0.0, 0.6], end=4.0)
    options = {
        "jumps": [Threshold(at, 2, skew="flux") for at in edges],
        "reflect": ([None, None, 0], [None, None, 1.2]),
    }
    with pytest.warns(JumpWarning, match="step of at most 0.01 would"):  # this one is at the limit
        ends = list(both_hosts(case, 256, 32_000, **options))
    for ys in ends:
        assert stats.kstest(ys[:, 2] / 1.2, "uniform").pvalue > 1e-3
        assert ys[:, 0].var() == pytest.approx(4 * np.mean(np.square(noises)), rel=0.1)


def test_volatility_by_rank():
    """The gap of two such particles is a Brownian motion whatever their order. The leader has the
    noise 1.5, and gains half of the gap's local time."""

    def sigma(t, y):
        leads = step(y[..., 0] > y[..., 1], y)
        return pair(0.5 + leads, 1.5 - leads)

    for ys in both_hosts(Case(level(0.0), sigma, [0.0, 0.0]), 16, 400_000):
        gap, both = ys[:, 0] - ys[:, 1], ys.sum(1)
        assert_mean(gap**2, 2.5)
        assert_mean(both, 0.0)
        assert_mean(both**2, 2.5, 0.02)
        # E (X₁ + X₂)·|gap| = ∫ (1.5² − 0.5²) dt + E ∫ (X₁ + X₂) dL, and the sum is −0.8·L there.
        assert_mean(both * abs(gap), 2 - 0.8 * 2.5 / 2, 0.02)


def test_further_numbers_follow_the_seed_in_every_back_end():
    case, options = THRESHOLD_OU, {"paths": 300, "seed": 3}
    fused = st.simulate(case.f, case.G, case.y0, grid(16), **options).ys
    with futures.ThreadPoolExecutor(2) as pool:
        assert np.array_equal(
            st.simulate(case.f, case.G, case.y0, grid(16), executor=pool, **options).ys, fused
        )
    with pytest.warns(JumpWarning, match="slower path"):
        slow = st.simulate(unseen(case.f), case.G, case.y0, grid(16), **options).ys
    np.testing.assert_allclose(slow, fused, atol=1e-9)

    model, y0 = case.torch_model(), full(0.1, 300)
    bm = torchsde.BrownianInterval(0, 1, (300, 1), torch.float64, entropy=1)
    first, again, other = (
        tt.sdeint(model, y0, [0, 1], bm, dt=1 / 16, seed=x) for x in (None, None, 5)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_an_expectation_meets_its_tolerance_with_small_unbiased_differences():
    found = st.expectation(
        SWITCH.f,
        SWITCH.G,
        SWITCH.y0,
        (0, 1),
        terminal=lambda y: max(y[0] - 100, 0),
        tol=0.02,
        seed=0,
    )
    assert abs(found.value - 10.064) < 0.05
    # The step is exact here, so each correction has the mean 0.
    case = OSCILLATING
    found = tt.expectation(
        case.torch_model(), full(0.0, 1), (0, 1), terminal=torch.square, tol=5e-3, seed=0
    )
    assert abs(found.value - 2) < 0.015
    for each in found.levels[1:]:
        assert abs(each.mean) < 3.5 * math.sqrt(each.variance / each.samples)
        assert each.variance < 0.2 * found.levels[0].variance


@given(some.floats(0.1, 3), some.integers(0, 99))
def test_a_joined_wait_is_exponential_and_independent_of_the_increment(v, seed):
    rng = np.random.default_rng(seed)
    changes, waits = rng.normal(0, v**0.5, (2, 4000)), rng.standard_exponential((2, 4000))
    wait = joined_exponential_draw(changes, v, waits)
    assert stats.kstest(wait, "expon").pvalue > 1e-5
    assert abs(np.corrcoef(wait, changes.sum(0))[0, 1]) < 0.07
    dips = depth(changes[0], v, waits[0]), depth(changes[1], v, waits[1]) - changes[0]
    np.testing.assert_allclose(depth(changes.sum(0), 2 * v, wait), np.maximum(*dips), atol=1e-9)


def test_a_gradient_through_it_warns_that_there_is_none():
    with pytest.warns(JumpWarning, match="no gradient through the jump of the noise at y = 0"):
        tt.sdeint(OSCILLATING.torch_model(), full(0.1).requires_grad_(), [0, 1], dt=0.1)


def test_what_cannot_take_it_says_so_and_names_what_can():
    case = THRESHOLD_OU
    model, y0, arguments = case.torch_model(), full(0.1), (case.f, case.G, case.y0, grid(64))
    for solve in (
        lambda **x: st.itoint(*arguments, **x),
        lambda **x: st.transform(*arguments, **x),
        lambda **x: tt.sdeint(model, y0, [0, 1], dt=1 / 64, method="milstein", **x),
        lambda **x: tt.transform(model, y0, 1 / 64, **x),
    ):
        with pytest.warns(JumpWarning, match="noise jumps at y = 0.*itoEuler") as caught:
            solve()
        assert len(caught) == 1
        with pytest.raises(UntransformableError, match="itoEuler"):
            solve(jumps=[Threshold(0, skew="flux")])
    with pytest.warns(JumpWarning):
        report = st.transform(lambda y, t: case.f(y, t) - (y > 2), *arguments[1:]).report()
    assert [(x.place, x.map, x.noises, x.skew) for x in report.jumps] == [
        ("y = 2", "ramp", None, None),
        ("y = 0", "left in", pytest.approx((0.5, 1.5)), pytest.approx(0.25)),
    ]
    assert "0.5 → 1.5" in repr(report)


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (
            Case(
                level(0.0),
                lambda t, y: 1 + step((y * y).sum(-1) > 1, y)[..., None] + 0 * y,
                [0.5, 0.5],
            ),
            "curved",
        ),
        (Case(level(1.0), sides(0.0, 1.0), [0.5]), "no noise on one side"),
    ],
)
def test_any_other_is_left_in_with_one_warning(case, words):
    for solve in (
        lambda: st.itoEuler(case.f, case.G, case.y0, grid(64)),
        lambda: tt.sdeint(case.torch_model(), full(case.y0), [0, 1], dt=1 / 64),
    ):
        with pytest.warns(JumpWarning, match=f"noise jumps.*{words}") as caught:
            solve()
        assert len(caught) == 1


def test_bad_input_gets_its_cause_and_a_remedy():
    for skew in (0, 1.0, -0.2, "Flux", math.nan):
        with pytest.raises(ValueError, match="strictly between 0 and 1"):
            Threshold(0.0, skew=skew)
    with pytest.raises(ValueError, match=r"no noise on one side.*reflect="):
        st.itoEuler(lambda y, t: 1.0, lambda y, t: 1.0 * (y > 0), 0.5, grid(8), jumps=[0.0])

    def G(y, t):
        return 2.0 if 0 < y < 0.3 else 1.0

    with pytest.warns(JumpWarning, match=r"layer between y = 0 and y = 0.3 .* at most 0.001[34]"):
        st.itoEuler(lambda y, t: 0.0, G, 0.5, grid(64))
    st.itoEuler(lambda y, t: 0.0, G, 0.5, grid(750))
