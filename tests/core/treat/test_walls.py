"""Reflecting walls, and the stationary laws of models that stick or are ranked."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import sdeint_transform as st
import torchsde_transform as tt
from backward import mean_at_one
from models import SDE, Case, const, full, level, lib, pair, step, unseen
from sde_transform_plugin import JumpWarning, Threshold

QUEUE = Case(lambda t, y: -0.3 - 1.7 * step(y > 0.6, y), level(1.0), [0.2])
FLOOR = (0, None)


def grid(steps, end=1.0):
    return np.linspace(0, end, steps + 1)


def run(case, steps, paths, **options):
    return st.simulate(
        case.f, case.G, case.y0, grid(steps, case.end), paths=paths, seed=0, **options
    )


def test_the_queue_has_order_one_where_clamping_has_a_half():
    truth = mean_at_one(lambda x: QUEUE.mu(0, x), np.ones_like, lambda x: x, 0.2, 0, 8)
    assert truth == pytest.approx(0.42265, abs=5e-5)

    def clamped(steps):
        rng, y = np.random.default_rng(0), np.full(100_000, 0.2)
        for _ in range(steps):
            y = np.maximum(y + QUEUE.mu(0, y) / steps + rng.normal(0, steps**-0.5, len(y)), 0)
        return y.mean()

    def order(steps, mean):
        return -np.polyfit(np.log(steps), np.log([abs(mean(n) - truth) for n in steps]), 1)[0]

    assert order([8, 16, 32], lambda n: run(QUEUE, n, 8_000_000, reflect=FLOOR).ys.mean()) > 0.9
    assert 0.35 < order([16, 64, 256], clamped) < 0.6


def test_the_queue_through_the_hosts_and_as_an_expectation():
    rng, model = np.random.default_rng(0), QUEUE.torch_model()
    ys = [
        st.itoEuler(QUEUE.f, QUEUE.G, [0.2], grid(32), generator=rng, reflect=FLOOR)
        for _ in range(1000)
    ]
    assert np.min(ys) >= 0
    assert np.mean(ys, 0)[-1] == pytest.approx(0.42265, abs=0.035)
    ys = tt.simulate(
        model, full(0.2, 1), [0, 1], dt=1 / 128, paths=200_000, seed=0, reflect=FLOOR
    ).ys
    assert ys.mean() == pytest.approx(0.42265, abs=0.003)
    for found in (
        st.expectation(
            QUEUE.f, QUEUE.G, [0.2], (0, 1), terminal=lambda y: y[0], reflect=FLOOR, seed=0
        ),
        tt.expectation(model, full(0.2, 1), (0, 1), terminal=lambda y: y, reflect=FLOOR, seed=0),
    ):
        assert found.value == pytest.approx(0.42265, abs=0.003)
        assert found.levels[-1].variance < 0.01 * found.levels[0].variance


@pytest.mark.parametrize("solver", [tt.sdeint, tt.sdeint_adjoint])
def test_gradients_for_the_threshold_the_start_and_the_walls_place(solver):
    model = SDE(lambda m, t, y: -0.3 - 1.7 * (y > m.b).double(), b=0.6)
    y0, wall = full(0.2, 40_000).requires_grad_(), torch.zeros((), dtype=float, requires_grad=True)
    mean = solver(model, y0, [0, 1], dt=1 / 64, seed=0, reflect=(2 * wall, None))[-1].mean()
    mean.backward()

    def truth(start):
        return mean_at_one(lambda x: QUEUE.mu(0, x), np.ones_like, lambda x: x, start, 0, 8)

    slope = (truth(0.21) - truth(0.19)) / 0.02
    assert mean.item() == pytest.approx(0.42265, abs=0.008)
    assert model.b.grad.item() == pytest.approx(0.351, abs=0.012)
    assert y0.grad.sum().item() == pytest.approx(slope, abs=0.004)
    assert wall.grad.item() / 2 == pytest.approx(1 - 0.351 - slope, abs=0.012)


def test_the_plain_queue_has_the_mean_1_and_its_wall_pushes_a_half():
    case = Case(level(-0.5), level(1.0), [1.0], end=40.0)
    result = run(case, 80, 100_000, reflect=FLOOR)  # with constant coefficients any step is exact
    assert result.ys.mean() == pytest.approx(1.0, abs=0.012)
    assert result.pushed.shape == (100_000, 1, 2)
    assert result.pushed.mean(0)[0] / 40 == pytest.approx([0.5, 0.0], abs=0.002)
    assert run(case, 80, 10).pushed is None


def test_the_pushes_account_for_the_whole_difference_and_end_with_the_path():
    dW = np.random.default_rng(0).normal(0, 0.1, (100, 500, 2))
    model, walls = SDE(lambda m, t, y: 0 * y), ([0.0, None], torch.tensor([0.5, 0.2]))
    result = tt.simulate(model, full([0.0, 0.2], 1), [0, 1], dt=0.01, dW=dW, seed=0, reflect=walls)
    free = np.array([0.0, 0.2]) + dW.sum(0)
    np.testing.assert_allclose(
        result.ys[-1], free - result.pushed.diff().numpy()[..., 0], atol=1e-7
    )
    assert not result.pushed[:, 1, 0].any()

    case = Case(level(0.0), level(1.0), [0.0], end=12.0)
    result = run(case, 1200, 20_000, reflect=FLOOR, stop=1.0)
    assert (result.ys == 1).all()
    assert result.stop_times.mean() == pytest.approx(1.0, abs=0.025)
    assert result.pushed[..., 0].mean() == pytest.approx(1.0, abs=0.025)


def test_correlated_noise_from_a_corner():
    """Each coordinate alone is a reflected Brownian motion, whatever the correlation."""
    f, G, options = (
        lambda y, t: np.zeros(2),
        lambda y, t: np.array([[1.0, 0], [0.6, 0.8]]),
        {"reflect": FLOOR, "seed": 0},
    )
    ys = st.simulate(f, G, [0, 0], grid(8), paths=20_000, **options).ys[-1]
    assert min(stats.kstest(each, "halfnorm").pvalue for each in ys.T) > 1e-3
    assert 0.3 < np.corrcoef(ys.T)[0, 1] < 0.6
    found = st.expectation(f, G, [0, 0], (0, 1), terminal=np.sum, tol=5e-3, **options)
    assert found.value == pytest.approx(2 * math.sqrt(2 / math.pi), abs=0.015)


def guarded(t, y):
    """Thresholds, a plane and noise that jumps, all undefined beyond the walls."""
    assert ((y >= 0) & (y <= 2)).all(), "outside"
    return pair(
        -step(y[..., 0] > 0, y) - step(y[..., 0] > 1, y), lib(y).sign(y[..., 0] - y[..., 1])
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("treatment", ["auto", "smooth"])
def test_no_state_lies_outside_and_torch_models_are_asked_for_none(dtype, treatment):
    lowest = torch.nn.Parameter(torch.tensor([0.0, 2.0]))  # trial calls share this, and no list

    def note(y):
        lowest.data[0], lowest.data[1] = (
            min(lowest[0], y.min().item()),
            max(lowest[1], y.max().item()),
        )

    def drift(m, t, y):
        note(torch.from_numpy(y.detach().numpy())) if treatment == "auto" else None
        return guarded(t, y)

    y0 = full([0.0, 2.0], 64, dtype)
    ys = tt.sdeint(SDE(drift), y0, grid(7), dt=1 / 64, reflect=(0, 2), treatment=treatment)
    assert lowest.tolist() == [0.0, 2.0]
    assert 0 <= ys.min() <= ys.max() <= 2


@pytest.mark.parametrize("hide", [lambda f: f, unseen])
def test_nor_is_an_sdeint_model_by_the_search(hide, capsys):
    def f(y, t):
        if y.dtype == float and not ((y >= 0) & (y <= 2)).all():
            print("outside")
        return guarded(t, y)

    y = st.itoEuler(
        hide(f), lambda y, t: np.eye(2), [0, 2], grid(200), reflect=(0, 2), treatment="bridge"
    )
    assert 0 <= y.min() <= y.max() <= 2
    assert not capsys.readouterr().out


def test_planes_between_walls_are_found_as_they_are_declared():
    model = SDE(lambda m, t, y: pair(-torch.sign(y[:, 0] - 3.5), torch.sign(y[:, 0] - y[:, 1] - t)))
    declared = [Threshold(3.5), tt.Plane([1, -1], lambda t: t)]
    found, wanted = (
        tt.sdeint(
            model, full([3.2, 3.0], 50), [0, 1], dt=0.01, seed=0, reflect=([3, None], 4.1), jumps=x
        )
        for x in ("auto", declared)
    )
    torch.testing.assert_close(found, wanted)


def test_a_coordinate_without_noise_rests_on_its_wall():
    y = st.itoEuler(lambda y, t: -1.0, lambda y, t: 0.0, 0.33, grid(10), reflect=FLOOR, jumps=[])
    np.testing.assert_allclose(y[:, 0], np.maximum(0.33 - grid(10), 0), atol=1e-12)


def test_a_sticking_path_has_its_stationary_law():
    case = Case(lambda t, y: 2 - 3 * step(y > 1, y), level(0.5), [1.0], end=8.0)
    ys = run(case, 4096, 40_000).ys - 1
    assert (ys > 0).mean() == pytest.approx(2 / 3, abs=0.01)
    assert [-ys[ys < 0].mean(), ys[ys > 0].mean()] == pytest.approx([1 / 16, 1 / 8], rel=0.04)


def test_the_atlas_models_gaps():
    def mu(t, y):
        lowest = y.argmin(-1)[..., None] == const([0, 1, 2], y)
        return 3 * step(lowest, y)

    case = Case(mu, level(1.0), [0.0, 0.25, 0.75], end=6.0)
    torch_ys = tt.sdeint(case.torch_model(), full(case.y0, 4000), [0, 6], dt=1 / 128, seed=0)[-1]
    for ys in (run(case, 768, 20_000).ys[-1], torch_ys.numpy()):
        assert np.diff(np.sort(ys)).mean(0) == pytest.approx([0.25, 0.5], rel=0.06)


@pytest.mark.parametrize(
    ("reflect", "error", "words"),
    [
        ((1, 1), ValueError, "low < high"),
        (([0, 2], [3, 1]), ValueError, "coordinate 1 has low = 2"),
        ((0.6, None), ValueError, "y0 lies outside.*Start between"),
        ((None, [1, 0.1]), ValueError, "coordinate 1 starts at 0.5"),
        (([0, 0, 0], None), ValueError, r"shape \(3,\), but the state has 2"),
        ((math.nan, 1), ValueError, "Use None"),
        (0.0, TypeError, r"a pair \(low, high\)"),
        (("0", 1), TypeError, "None, a number"),
    ],
)
def test_bad_walls_get_their_cause_and_a_remedy(reflect, error, words):
    with pytest.raises(error, match=words):
        st.itoEuler(lambda y, t: -y, lambda y, t: np.eye(2), [0.5, 0.5], grid(8), reflect=reflect)
    with pytest.raises(error, match=words):
        tt.sdeint(SDE(lambda m, t, y: -y), full([0.5, 0.5]), [0, 1], reflect=reflect)


def test_what_cannot_reflect_says_so_and_names_what_can():
    arguments, model = (QUEUE.f, QUEUE.G, [0.2], grid(8)), QUEUE.torch_model()
    for solve in (
        lambda **x: st.itoint(*arguments, **x),
        lambda **x: st.stratHeun(*arguments, **x),
        lambda **x: st.transform(*arguments, **x),
        lambda **x: tt.sdeint(model, full(0.2), [0, 1], method="srk", **x),
        lambda **x: tt.transform(model, full(0.2), **x),
    ):
        with pytest.raises(ValueError, match=r"reflect= has to see.*Use .*simulate"):
            solve(reflect=FLOOR)
    with pytest.raises(ValueError, match="Leave treatment= and kappa= out"):
        st.itoEuler(*arguments, reflect=FLOOR, kappa=0.1)
    with pytest.warns(JumpWarning, match="between the wall at 0 and the wall at 0.3.*would do"):
        st.itoEuler(*arguments, reflect=(0, 0.3))

    def clamping(y, t):
        y[y < 0] = 0
        return -0.5 * np.ones(1)

    with pytest.raises(ValueError, match=r"reflect=\(low, high\)"):
        st.simulate(clamping, QUEUE.G, [1.0], grid(8), paths=1)
