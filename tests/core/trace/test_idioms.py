"""What people write is compiled, and gives the host's own path."""

import importlib.util
import math

import numpy as np
import pytest
import sdeint
import torch
import torchsde

import sdeint_transform as st
import torchsde_transform as tt
from models import SDE, Increments
from sde_transform_plugin import JumpWarning
from sde_transform_plugin._ensemble import tracing

RNG = np.random.default_rng(0)
N, GRID, DT = 8, np.linspace(0, 1, 33), 1 / 32
Y0, TABLE, CENTRES = RNG.normal(size=N), RNG.normal(size=(33, N)), RNG.normal(size=(5, N))
FIRST, SECOND = RNG.normal(size=(30, N)), RNG.normal(size=(N, 30)) / 5
DW = RNG.normal(0, DT**0.5, (32, 3, N))


def in_range(y, t):
    out = np.zeros(N)
    for i in range(N):
        count = 0
        for j in range(N):
            if i != j and abs(y[i] - y[j]) < 0.8:
                out[i] += y[j] - y[i]
                count += 1
        if count > 0:
            out[i] /= count
    return out


def forces(y, t):
    x, total = y.reshape(-1, 2), np.zeros((N // 2, 2))
    for i in range(N // 2):
        for j in range(i):
            gap = x[i] - x[j]
            r = math.sqrt(gap @ gap)
            if r > 2:
                continue
            if r < 0.5:
                push = gap / r
            elif 0.5 <= r < 1.2:
                push = 0.1 * gap
            else:
                push = -gap
            total[i] += push
            total[j] -= push
    return total.ravel()


def influence(r):
    if r < 0.3:
        return 0.0
    return 1.0 if r < 1 else -0.2


class Flock:
    @staticmethod
    def weight(r):
        return math.exp(-r)

    def f(self, y, t):
        return np.array([sum(self.weight(b - a) for b in y if 0 < b - a < 1) for a in y])


def laggard(y, t):
    out = np.zeros(N)
    out[np.argmin(y)] += 3
    out[y.argsort()[-2:]] = -1
    return out


NUMPY = {
    "a table in time": lambda y, t: TABLE[int(t / DT)] - TABLE[min(int(9 * t), 5), 2] * y,
    "the nearest centre": lambda y, t: CENTRES[np.argmin(((CENTRES - y) ** 2).sum(1))] - y,
    "ranks": lambda y, t: TABLE[0][np.argsort(np.argsort(y))] + np.sort(y)[2] - y[y.argmax()],
    "the laggard": laggard,
    "outer differences": lambda y, t: -np.sign(np.subtract.outer(y, y)).mean(1) + np.median(y),
    "pairs in range": in_range,
    "forces by distance": forces,
    "a helper that branches": lambda y, t: np.array(
        [sum(influence(abs(a - b)) * (b - a) for b in y) for a in y]
    ),
    "a filtered sum": Flock().f,
    "dense layers": lambda y, t: SECOND @ np.tanh(FIRST.dot(y)) + np.dot(y @ FIRST.T, FIRST) / 99,
}


@pytest.mark.parametrize("name", NUMPY)
def test_in_numpy(name):
    f, G = NUMPY[name], lambda y, t: np.eye(N)
    wanted = [sdeint.itoEuler(f, G, Y0, GRID, dW=DW[:, n])[-1] for n in range(3)]
    np.testing.assert_allclose(st.simulate(f, G, Y0, GRID, dW=DW, jumps=[]).ys[0], wanted, 1e-9)


TABLES, ROWS = torch.tensor(TABLE), torch.tensor(RNG.normal(size=(33, 3, N)))
KNOTS, GAINS = torch.tensor(GRID[1:] + 1e-9), [1.0, 2.0, 0.5]
TORCH = {
    "a table in time": lambda m, t, y: TABLES[int(t / DT)] - GAINS[int(2 * t.item())] * y,
    "a context for each row": lambda m, t, y: ROWS[min(torch.searchsorted(KNOTS, t), 30)] - y,
    "math on the time": lambda m, t, y: math.sin(t) * y + (float(t) > 0.2) + (float(t) > 0.5),
    "the nearest centre": lambda m, t, y: torch.tensor(CENTRES)[
        (y[:, None] - torch.tensor(CENTRES)).norm(dim=2).argmin(1)
    ],
    "ranks": lambda m, t, y: TABLES[0][y.argsort(1).argsort(1)] + y.sort(1)[0] - y.max(1, True)[0],
    "the laggard": lambda m, t, y: torch.zeros_like(y).scatter(1, y.argmin(1, True), 3.0),
    "a batch size written in": lambda m, t, y: y.sin().view(3, 2, 4).flip(1).reshape(3, N),
    "a batch norm": lambda m, t, y: torch.nn.functional.batch_norm(y, TABLES[0], TABLES[1] ** 2),
    "a parameter for each row": lambda m, t, y: -ROWS[0, :, :1] * torch.sign(y - ROWS[1]),
}


@pytest.mark.parametrize("name", TORCH)
def test_in_torch(name):
    model, y0 = SDE(TORCH[name]), torch.tensor(Y0).expand(3, -1)
    wanted = torchsde.sdeint(model, y0, [0, 1], Increments(DW), "euler", DT)[-1]
    tracing.traces.clear()
    torch.testing.assert_close(tt.simulate(model, y0, [0, 1], dt=DT, dW=DW, jumps=[]).ys[0], wanted)
    assert [each[0].refusal for each in tracing.traces._known.values()] == [""]


def test_a_dense_layer_is_one_operation():
    d = 100
    weights = RNG.normal(size=(d, d)) / 10
    tracing.traces.clear()
    st.simulate(lambda y, t: weights @ y, lambda y, t: np.eye(d), np.ones(d), GRID, paths=1)
    ((traced,),) = tracing.traces._known.values()
    assert len(traced.backend.kernel.step.forward.operations) < 10 * d


SOURCE = """
def f(y, t):
    out = 0 * y
    for i in range(8):
        for j in range(8):
            if y[i] < y[j]:
                out[i] += {}
    return out
"""


def test_source_that_has_changed_since_it_was_run_is_not_used(tmp_path):
    path = tmp_path / "edited.py"
    path.write_text(SOURCE.format("0.1 + (0.3 < t < 0.4)"))
    module = importlib.util.module_from_spec(
        spec := importlib.util.spec_from_file_location("m", path)
    )
    spec.loader.exec_module(module)
    path.write_text(SOURCE.format("0.1 + (0.3 < t < 0.5)"))
    arguments = module.f, lambda y, t: np.eye(N), Y0, GRID
    with pytest.warns(JumpWarning, match="too many branches"):
        got = st.simulate(*arguments, dW=DW[:, :1], jumps=[]).ys[0, 0]
    np.testing.assert_allclose(got, sdeint.itoEuler(*arguments, dW=DW[:, 0])[-1])
