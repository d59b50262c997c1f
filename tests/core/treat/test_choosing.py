"""Which treatment a model gets, how much work that may take, and being the host without a jump."""

import functools
import importlib
import io
import itertools
import math
import sys
import types
from contextlib import nullcontext

import numpy as np
import pytest
import sdeint
import torch
import torch.nn.functional as F
import torchsde
from scipy import interpolate, special

import sdeint_transform as st
import torchsde_transform as tt
from models import CASES, SDE, Bang, Increments, full, unseen
from sde_transform_plugin import JumpWarning, Plane
from switching import MODELS, fixed, force

GRID = np.linspace(0, 1, 101)


@pytest.fixture
def tally():
    """Notes the rows of each call of a model, and of its copies, which share a stream."""
    rows = io.StringIO()

    def note(y):
        rows.write(f"{len(y) if torch.is_tensor(y) else 1} ")

    return note, lambda: [int(each) for each in rows.getvalue().split()]


@pytest.mark.parametrize(
    ("name", "treatment", "reason"),
    [
        ("example 2", "transform", "adds little time"),
        ("lasso", "transform", "adds little time"),
        ("total variation", "transform", "adds little time"),
        ("tracking", "transform", "adds little time"),
        ("periodic", "transform", "adds little time"),
        ("circle", "smooth", "curved"),
        ("varying size", "smooth", "varies"),
        ("crossing planes", "smooth", "cross"),
    ],
)
def test_the_transform_is_chosen_wherever_it_is_cheap_and_exact(name, treatment, reason):
    case = CASES[name]
    for records in (False, True):
        with torch.set_grad_enabled(records):
            report = tt.transform(case.torch_model(), full(case.y0), 1 / 256, ts=[0, 1]).report()
        assert report.treatment == treatment
        assert reason in report.reason
    for options in ({"treatment": "transform"}, {"jumps": case.jumps}):
        assert (
            tt.transform(case.torch_model(), full(case.y0), **options).report().treatment
            == "transform"
        )


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("consensus", "coupled"),
        ("no noise", "no noise crosses"),
        ("pairs", "curved"),
        ("relu energy", "many planes"),
    ],
)
def test_smoothing_takes_what_the_transform_cannot(name, reason):
    case = MODELS[name]
    warns = pytest.warns(JumpWarning, match="bridge") if name == "no noise" else nullcontext()
    with warns:
        report = tt.transform(case.model(), case.start(8), 1 / 64).report()
    assert (report.treatment, reason in report.reason) == ("smooth", True)


def test_a_wrapper_smooths_where_the_step_is_too_long_and_says_so():
    with pytest.warns(JumpWarning, match="step is too long"):
        report = tt.transform(MODELS["stuck"].model(), MODELS["stuck"].start(8), 1 / 64).report()
    assert (report.treatment, "times as far as the noise" in report.reason) == ("smooth", True)


def test_planes_whose_maps_commute_share_one_and_give_the_same_paths():
    turn = torch.linalg.qr(fixed(5, 5))[0][:4]
    model = SDE(lambda m, t, y: -torch.sign(y @ turn.T - m.b) @ turn, b=0.1)
    y0, dW = full([0.1] * 5), fixed(64, 8, 5) / 8
    assert tt.transform(model, y0, 1 / 64).report().treatment == "transform"
    together = tt.sdeint(model, y0, [0, 1], dt=1 / 64, bm=Increments(dW.numpy()))[-1]
    torch.testing.assert_close(together, tt.simulate(model, y0, [0, 1], dt=1 / 64, dW=dW).ys[0])


def test_f_g_and_h_share_one_expansion_and_one_call_of_the_noise(tally):
    note, rows = tally
    model = SDE(lambda m, t, y: -y.sign(), lambda m, t, y: note(y) or torch.ones_like(y))
    model.h = lambda t, y: -y.sign()

    def calls(steps):
        before = len(rows())
        tt.sdeint(model, full(0.1), [0, steps / 64], dt=1 / 64, logqp=True, treatment="transform")
        return len(rows()) - before

    assert calls(128) - calls(64) == 64


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"treatment": "ramp"}, "treatment must be"),
        ({"treatment": "smooth", "kappa": 0.1}, "has no map"),
        ({"treatment": "smooth", "jumps": []}, "Drop one"),
    ],
)
def test_a_treatment_that_cannot_apply_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        tt.sdeint(Bang(), full(0.1), [0, 1], **options)
    with pytest.raises(ValueError, match=r"needs a torch model|treatment must be"):
        st.itoEuler(lambda y, t: -y, lambda y, t: 1.0, 0.1, GRID, **options)


def layers(*widths):
    weights = [fixed(a, b, seed=a + b) / a**0.5 for a, b in itertools.pairwise(widths)]
    return lambda y, act: functools.reduce(lambda x, w: act(x @ w), weights[:-1], y) @ weights[-1]


def in_a_box(y):
    gap = y[:, None] - y[:, :, None]
    gap = gap - 5 * torch.round(gap / 5)
    return torch.where(gap.abs() < 1, gap * (1 - gap.abs()), 0).sum(2)


NETWORK = layers(8, 64, 8)
SMOOTH = {
    "relu": lambda y: NETWORK(y, F.relu).clip(-100, 100),
    "leaky by where": lambda y: NETWORK(y, lambda h: torch.where(h > 0, h, 0.1 * h)),
    "huber": lambda y: -torch.where(y.abs() < 0.5, y, 0.5 * y.sign()),
    "squared hinge": lambda y: force(lambda x: F.relu(x).square().sum(1))(0, 0, y),
    "largest": lambda y: y.max(1, keepdim=True).values - y.sort(1).values,
    "soft rods in a box": in_a_box,
    "unit vector": lambda y: -y / (y.square().sum(1, keepdim=True) + 1e-9).sqrt(),
    "validated": lambda y: torch.distributions.Normal(y, F.softplus(y)).log_prob(0 * y).tanh(),
    "numpy": lambda y: y.new_tensor(np.tanh(y.tolist())),
    "mean field": lambda y: torch.where(y > y.mean(0), y.mean(0) - y, 0),
    "dropout": lambda y: F.dropout(-y, 0.5),
    "random": lambda y: torch.randn_like(y) - y,
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", SMOOTH)
def test_without_a_jump_torch_gives_the_hosts_bits_and_default_method(name, dtype):
    model, y0 = SDE(lambda m, t, y: SMOOTH[name](y.double()).to(dtype)), fixed(16, 8).to(dtype)
    bm = tt.BrownianInterval(
        0.0, 1.0, (16, 8), dtype, dt=0.02, levy_area_approximation="space-time"
    )
    results = []
    for host in (torchsde, tt):
        torch.manual_seed(0)
        results.append(host.sdeint(model, y0, torch.tensor([0, 1], dtype=dtype), dt=0.02, bm=bm))
    assert torch.equal(*results)


def test_euler_is_the_default_only_where_srk_cannot_run():
    bm, run = (
        tt.BrownianInterval(0.0, 1.0, (8, 1), torch.float64),
        {"y0": full(0.1), "ts": [0, 1], "dt": 0.125},
    )
    model = SDE(lambda m, t, y: -y)
    assert torch.equal(
        tt.sdeint(model, bm=bm, **run), torchsde.sdeint(model, bm=bm, method="euler", **run)
    )
    assert torch.equal(
        tt.sdeint(model, seed=0, **run), tt.sdeint(model, seed=0, method="srk", **run)
    )
    both = types.SimpleNamespace(
        noise_type="diagonal", sde_type="ito", f_and_g=lambda t, y: (-y, 1 + 0 * y)
    )
    assert torch.equal(
        tt.sdeint(both, seed=0, **run), tt.sdeint(model, seed=0, method="euler", **run)
    )


def test_a_large_smooth_model_is_called_once_more_and_never_on_a_larger_batch(tally):
    (note, rows), y0 = tally, fixed(4, 784)
    model = SDE(lambda m, t, y: note(y) or layers(784, 256, 784)(y, F.silu))
    tt.sdeint(model, y0, [0, 1], dt=0.125, method="euler")
    assert rows() == [4] * (1 + 1 + 8)  # ours, torchsde's own check, and the steps


@pytest.mark.parametrize("width", [8, 200])
def test_the_work_on_an_energy_does_not_grow_with_its_switches(width, tally):
    note, rows = tally
    energy = force(lambda x: layers(2, width, 1)(x, F.relu)[:, 0])
    tt.sdeint(SDE(lambda m, t, y: note(y) or energy(0, t, y)), fixed(1024, 2), [0, 1], dt=0.01)
    assert sum(rows()) < 1.3 * 100 * 1024
    assert len(rows()) < 400
    assert max(rows()) == 1024


@pytest.mark.parametrize("noise_type", ["diagonal", "general"])
def test_an_empty_list_of_jumps_adds_no_call(noise_type, tally):
    note, rows = tally

    def g(m, t, y):
        return note(y) or torch.ones(*y.shape, *[2] * (noise_type == "general")).double()

    model, counts = SDE(lambda m, t, y: note(y) or -y.sign(), g, noise_type), []
    for solve in (torchsde.sdeint, functools.partial(tt.sdeint, jumps=[])):
        solve(model, full(0.1), [0, 1], dt=0.125)
        counts.append(len(rows()))
    for solve in (sdeint.itoEuler, functools.partial(st.itoEuler, jumps=[])):
        solve(lambda y, t: note(y) or -np.sign(y), lambda y, t: note(y) or 1.0, 0.1, GRID)
        counts.append(len(rows()))
    assert (counts[1], counts[3] - counts[2]) == (2 * counts[0], counts[2] - counts[1])


class Bare(torch.nn.Module):
    def __init__(self):
        self.noise_type, self.sde_type = "diagonal", "ito"
        self.f, self.g = lambda t, y: -y, lambda t, y: torch.ones_like(y)


def sparse():
    model = SDE(lambda m, t, y: -torch.sparse.mm(m.L, y.T).T)
    model.register_buffer("L", torch.eye(2).to_sparse())
    return model


def lazy():
    model = SDE(lambda m, t, y: m.net(y))
    model.net = torch.nn.LazyLinear(2)
    return model


@pytest.mark.parametrize("jumps", ["auto", []])
@pytest.mark.parametrize(
    ("make", "dtype"),
    [
        (Bare, torch.float32),
        (sparse, torch.float32),
        (lazy, torch.float32),
        (lambda: SDE(lambda m, t, y: (-1j - y.abs()) * y), torch.complex64),
        (lambda: SDE(lambda m, t, y: -y.abs()), torch.bfloat16),
    ],
)
def test_unusual_torch_models_run_as_in_the_host(make, dtype, jumps):
    y0, ts, results = torch.ones(3, 2, dtype=dtype), torch.tensor([0.0, 0.5]), []
    bm = tt.BrownianInterval(0.0, 0.5, (3, 2), dtype)
    for solve in (torchsde.sdeint, functools.partial(tt.sdeint, jumps=jumps)):
        torch.manual_seed(0)
        results.append(solve(make(), y0, ts, dt=0.125, bm=bm, method="euler"))
    assert torch.equal(*results)
    assert tt.sdeint(make(), y0, ts, dt=0.125, jumps=jumps).dtype == dtype


@pytest.mark.parametrize("name", ["relu", "huber"])
def test_torch_func_works_around_a_solve_without_a_jump(name):
    model, y0 = SDE(lambda m, t, y: SMOOTH[name](y)), fixed(4, 8)
    bm = tt.BrownianInterval(0.0, 1.0, (4, 8), torch.float64)

    def loss(host, y):
        return host.sdeint(
            model, y, torch.tensor([0.0, 1.0]).double(), dt=0.125, bm=bm, method="euler"
        ).sum()

    ours, hosts = (functools.partial(loss, host) for host in (tt, torchsde))
    hosts(y0)
    assert torch.equal(torch.func.grad(ours)(y0), torch.func.grad(hosts)(y0))
    assert torch.equal(*(torch.func.jvp(each, (y0,), (y0,))[1] for each in (ours, hosts)))
    if name == "relu":
        assert torch.equal(*(torch.vmap(each)(torch.stack([y0, -y0])) for each in (ours, hosts)))


@pytest.mark.parametrize(
    "module", ["torchsde.settings", "torchsde.types", "sdeint.wiener", "sdeint.integrate"]
)
def test_the_hosts_modules_can_be_imported_from(module):
    hosts, ours = (importlib.import_module(x) for x in (module, module.replace(".", "_transform.")))
    if module == "sdeint.integrate":
        assert (ours.itoEuler, ours.SDEValueError) == (st.itoEuler, hosts.SDEValueError)
    else:
        assert ours is hosts


K = np.random.default_rng(0).random((68, 68))
TABLE = interpolate.interp1d(np.linspace(-50, 50, 99), np.sin(np.arange(99)))
QUIET = {
    "oscillators": (lambda y, t: 190 - (K * np.sin(y[:, None] - y)).sum(1), K[0]),
    "dense": (lambda y, t: K.dot(np.tanh(y)) / 68 - np.maximum(y, 0), K[0]),
    "solved": (lambda y, t: -np.linalg.solve(np.eye(3) + np.outer(y, y), special.erf(y)), K[0, :3]),
    "forced": (lambda y, t: TABLE(t) - y, K[0, :2]),
    "rectified": (lambda y, t: np.where(K @ y > 17, K @ y - 17, 0) / 68, K[0]),
    "interpolated": (lambda y, t: TABLE(y), K[0, :2]),
    "long double": (lambda y, t: -1e-6 * y, np.ones(2, np.longdouble) + np.longdouble(1e-18)),
    "complex": (lambda y, t: (1j - abs(y) ** 2) * y, np.ones(2, complex)),
}


@pytest.mark.parametrize("name", QUIET)
def test_without_a_jump_sdeint_gives_the_hosts_bits_for_few_more_calls(name, tally):
    (drift, y0), (note, rows) = QUIET[name], tally
    arguments = (
        lambda y, t: note(y) or drift(y, t),
        lambda y, t: np.eye(len(y0)),
        y0,
        np.linspace(0, 1, 1001),
    )
    ours, hosts = (
        each.itoEuler(*arguments, generator=np.random.default_rng(0)) for each in (st, sdeint)
    )
    assert ours.dtype == hosts.dtype
    assert np.array_equal(ours, hosts)
    assert len(rows()) - 2002 <= (800 if name in ("interpolated", "complex", "rectified") else 15)


def opinions(y, t):
    gap = y - y[:, None]
    return (gap * (abs(gap) <= 0.2)).mean(1)


@pytest.mark.parametrize(
    ("f", "d", "reason"),
    [
        (opinions, 8, "56 planes"),
        (opinions, 40, "great many"),
        (unseen(opinions), 40, "outlast"),
        (lambda y, t: -y * (y @ y > 1), 2, "curved"),
    ],
)
def test_what_would_not_pay_is_solved_as_the_host_does_with_one_warning(f, d, reason):
    arguments = f, lambda y, t: 0.3 * np.eye(d), np.linspace(0, 1, d), GRID
    dW = np.random.default_rng(0).normal(0, 0.1, (100, d))
    with pytest.warns(JumpWarning, match=f'{reason}.*treatment="transform"') as caught:
        ours = st.itoEuler(*arguments, dW=dW)
    assert len(caught) == 1
    assert np.array_equal(ours, sdeint.itoEuler(*arguments, dW=dW))


def test_a_traced_model_is_not_searched_and_no_jump_is_too_far_or_too_narrow(monkeypatch):
    monkeypatch.setattr("sde_transform_plugin._find.by_trace.search", None)
    report = st.transform(
        lambda y, t: (abs(y - 3) < 1e-6) - np.sign(y - 1e4), lambda y, t: 1.0, 0.0, GRID
    ).report()
    assert [jump.place for jump in report.jumps] == ["y = 2.999999", "y = 3.000001", "y = 10000"]


GAIN, SETTINGS = 0.0, types.ModuleType("settings")


class Plant:
    limit = 9.0

    def __init__(self):
        self.calls, self.nested = 0, {"at": [np.array([0.25])]}

    def f(self, y, t):
        self.calls += 1
        at = self.nested["at"][0][0] + SETTINGS.shift
        return -GAIN * math.copysign(1, y - at) - (y > self.limit)


@pytest.mark.parametrize("hide", [lambda f: f, unseen])
def test_the_same_functions_are_examined_once_but_never_stale(hide, monkeypatch):
    from sdeint_transform import _prepare

    runs, run = [], _prepare._prepared
    monkeypatch.setattr(_prepare, "_prepared", lambda *given: runs.append(1) or run(*given))
    plant, dW = Plant(), np.random.default_rng(0).normal(0, 0.1, (100, 1))
    changes = [
        lambda: setattr(SETTINGS, "shift", 0.0),
        lambda: monkeypatch.setattr(sys.modules[__name__], "GAIN", 2.0),
        lambda: plant.nested["at"][0].fill(0.1),
        lambda: setattr(SETTINGS, "shift", -0.3),
        lambda: monkeypatch.setattr(Plant, "limit", 0.0),
    ]
    for change in changes:
        change()
        runs.clear()
        paths = []
        for _ in range(3):
            plant.calls = 0
            paths.append(st.itoEuler(hide(plant.f), lambda y, t: 1.0, 0.1, GRID, dW=dW))
        assert len(runs) == 1
        jumps = [plant.limit] + [plant.nested["at"][0][0] + SETTINGS.shift] * (GAIN > 0)
        declared = st.itoEuler(plant.f, lambda y, t: 1.0, 0.1, GRID, dW=dW, jumps=jumps)
        np.testing.assert_allclose(paths, [declared] * 3, rtol=0, atol=1e-12)


def test_a_model_that_gains_a_jump_is_looked_at_again():
    on = [False]

    def treatment():
        def f(y, t):
            return -np.sign(y) if on[0] else -y

        dW = np.random.default_rng(0).normal(0, 0.1, (100, 1))
        return np.array_equal(
            *(x.itoEuler(f, lambda y, t: 1.0, 0.1, GRID, dW=dW) for x in (st, sdeint))
        )

    assert treatment()
    on[0] = True
    assert not treatment()


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_long_work_that_was_insisted_on_shows_a_bar_in_a_terminal_only(monkeypatch):
    monkeypatch.setattr("sde_transform_plugin._display._PATIENCE", 0.0)
    case = CASES["total variation"]
    solves = [
        lambda **k: st.itoEuler(case.f, case.G, case.y0, np.linspace(0, 1, 257), **k),
        lambda **k: tt.sdeint(case.torch_model(), full(case.y0), [0, 1], dt=1 / 256, **k),
    ]
    for solve in solves:
        for stream, options, shown in [
            (Terminal(), {"treatment": "transform"}, True),
            (Terminal(), {"jumps": [Plane([-1, 1], 0)]}, True),
            (Terminal(), {}, False),
            (io.StringIO(), {"treatment": "transform"}, False),
        ]:
            monkeypatch.setattr(sys, "stderr", stream)
            solve(**options)
            assert ("Measuring jumps" in stream.getvalue(), "step/s" in stream.getvalue()) == (
                shown,
                shown,
            )
