"""A trace means what the model means, on each back end."""

import math
import os
import re
import warnings

import numpy as np
import pytest
import sdeint
import torch
import torchsde
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as some

import sdeint_transform as st
import torchsde_transform as tt
from models import SDE, Increments, full
from programs import NUMPY, TORCH, filled, function, programs
from sde_transform_plugin import JumpWarning
from sde_transform_plugin._kernel.elementary import AS_COMPILED
from sde_transform_plugin._kernel.kernel import Kernel, Tapes
from sde_transform_plugin._kernel.steps import Saves, Steps
from sde_transform_plugin._trace.arrays import traced
from sde_transform_plugin._trace.derivative import pull_back
from sde_transform_plugin._trace.graph import Graph
from sde_transform_plugin._trace.python import as_function
from sde_transform_plugin._trace.tape import Tape
from sdeint_transform._calls import batched
from torchsde_transform._trace.inputs import TorchFingerprint
from torchsde_transform._trace.tracer import Tracer

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")

TIME = 0.625
STATES = np.array([[0.0, 1.0, -2.0], [0.5, 0.5, 0.25], [-1.0, 0.0, 3.0]])
STATES = np.concatenate([STATES, np.random.default_rng(0).normal(0, 1.5, (5, 3))])


def plain(grammar, source, y, t):
    """None where the program raises, or casts NaN to an integer, which is undefined."""
    y, t = y.copy(), np.float64(t)
    arguments = (y, t) if grammar is NUMPY else (torch.tensor(y[None]), torch.tensor(t))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "invalid value encountered in cast")
            value = function(source)(*arguments)
        return None if np.iscomplexobj(value) else float(value)
    except Exception:
        return None


def trace(grammar, source, graph):
    """None if the program is refused."""
    t, y = graph.input(0, varies=False), traced([[graph.input(1 + n) for n in range(3)]])
    try:
        if grammar is NUMPY:
            return batched(function(source), False, (), t, y)[0]
        tracer = Tracer(graph, TorchFingerprint(), torch.ones(1, 3).double(), False, False)
        return tracer(function(source))(y, t).flat[0]
    except Exception:
        return None


def back_ends(results):
    """The values (results, states) by NumPy, by the kernel, and as plain Python."""
    tape, compiled = Tape.of(results), np.empty((len(results), len(STATES)))
    yield "NumPy", tape.evaluate([np.float64(TIME), *STATES.T], len(STATES))
    saves = Saves(np.array([TIME]), compiled.T[None])
    kernel = Kernel(Tapes(Tape.of([Graph().input(1)])), Tapes(tape), 3, 0, 0)
    kernel.run(STATES.T.copy(), Steps(np.arange(len(STATES)), range(0), saves=saves), ())
    yield "the kernel", compiled
    uncompiled = tape.evaluate([np.float64(TIME), *STATES.T], len(STATES), (), AS_COMPILED)
    np.testing.assert_array_equal(uncompiled, compiled)

    def in_python(result, y):
        try:
            return as_function(Tape.of([result]), 4)(TIME, *y.tolist())[0]
        except Exception:  # its callers then use arrays
            return None

    yield "Python", [[in_python(result, y) for y in STATES] for result in results]


def agree(got, wanted):
    both_nan = got != got and wanted != wanted
    return both_nan or math.isclose(got, wanted, rel_tol=1e-9, abs_tol=1e-11)


def hangs_on_rounding(grammar, source, y, wanted):
    """As ``exp(log(x)) > x`` does. Exact inputs are held to exact results."""
    if (y * 4 == np.rint(y * 4)).all() and not any(x in source for x in ROUNDED):
        return False
    wobbles = 1 + 2e-15 * np.random.default_rng(0).normal(size=(24, 4))
    others = (plain(grammar, source, y * each[:3], TIME * each[3]) for each in wobbles)
    return any(other is None or not agree(other, wanted) for other in others)


ROUNDED = ("exp", "log", "sin", "cos", "tan", "sig", "silu", "soft", "**", "norm", "hypot", "std")
ROUNDED += ("0.1", "interp", "mean", "var", "cbrt", "sqrt", "/ ", "erf", "elu", "WIDE")


def check(grammar, sources):
    graph = Graph()
    found = {source: trace(grammar, source, graph) for source in sources}
    found = {source: result for source, result in found.items() if result is not None}
    wanted = [[plain(grammar, source, y, TIME) for y in STATES] for source in found]
    for name, table in back_ends(list(found.values())) if found else ():
        for source, row, truths in zip(found, table, wanted, strict=True):
            for y, got, truth in zip(STATES, row, truths, strict=True):
                if truth is not None and got is not None and not agree(got, truth):
                    said = f"{source} is {truth} at {y.tolist()}, but {got} by {name}"
                    assert hangs_on_rounding(grammar, source, y, truth), said
    return found


@pytest.mark.parametrize("grammar", [NUMPY, TORCH], ids=["NumPy", "torch"])
@settings(
    max_examples=int(os.environ.get("PROGRAM_BATCHES", 12)),
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(data=some.data())
def test_random_programs(grammar, data):
    check(grammar, [data.draw(programs(grammar)) for _ in range(60)])


@pytest.mark.parametrize("grammar", [NUMPY, TORCH], ids=["NumPy", "torch"])
def test_every_operation_of_those_programs_is_compiled(grammar):
    leaves = grammar["leaves"]
    scalars = (leaves["s"][1], f"({leaves['s'][1]} > 0)", leaves["s"][1])
    for template in grammar["s"] + grammar["v"]:
        sources = [
            filled(template + "[0]" * (template in grammar["v"]), {"s": s, "v": v}.get)
            for s, v in zip(scalars, leaves["v"][1:4], strict=True)
        ]
        compiled = any(trace(grammar, source, Graph()) is not None for source in sources)
        assert compiled or template == "(int({s}) & int({s}))", template


@settings(
    max_examples=int(os.environ.get("PROGRAM_BATCHES", 4)),
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(data=some.data())
def test_the_backward_sweep_of_random_programs_is_autograds(data):
    compared, sources = 0, {data.draw(programs(TORCH)) for _ in range(100)}
    for source in sorted(sources):
        graph = Graph()
        inputs = [graph.input(1 + n, active=True) for n in range(3)]
        tracer = Tracer(graph, TorchFingerprint(), torch.ones(1, 3).double(), True, False)
        try:
            result = tracer(function(source))(traced([inputs]), graph.clock()).flat[0]
        except Exception:
            continue
        backward = Tape.of(pull_back([result], [graph.input(4)], inputs))
        for y in STATES[3:]:
            state = torch.tensor(y[None], requires_grad=True)
            try:
                value = function(source)(state, torch.tensor(TIME, dtype=float))
                wanted = torch.autograd.grad(value, state)[0][0].numpy()
            except (RuntimeError, IndexError):
                continue
            # Ties in a reduction, and what is not finite, have no one right answer.
            if np.isfinite([value.item(), *wanted]).all() and not re.search(
                "max|min|sort|nan|inf", source
            ):
                got = backward.evaluate([np.float64(TIME), *y, 1.0], 1)[:, 0]
                np.testing.assert_allclose(got, wanted, 1e-7, 1e-9, err_msg=source)
                compared += 1
    assert compared >= len(sources) // 10


GRID = np.linspace(0, 1, 101)
PULSES = np.array([0.0, 3.0, 1.0, -2.0])


@pytest.mark.parametrize(
    "f",
    [
        lambda y, t: 2.0 * (int(4 * t) & 1) - y,
        lambda y, t: 2.0 * (t > 0.5) + 1.0 * ~(t > 0.5) - y,
        lambda y, t: (math.sin(9 * t) > 0) + (math.sin(7 * t) > 0) - y,
        lambda y, t: (np.sin(9 * t) > 0) + (np.sin(7 * t) > 0) - y,
        lambda y, t: t // 0.1 + int(t / 0.07) + 10 * (t % 0.1) - y,
        lambda y, t: PULSES[int(4 * t) % 4] - int(49 * y / (49 * y)),
    ],
)
@pytest.mark.parametrize("grid", [GRID, GRID.tolist()], ids=["array", "list"])
def test_the_kernel_gives_the_hosts_path(f, grid):
    dW = np.random.default_rng(0).normal(0, 0.1, (100, 1))
    wanted = sdeint.itoEuler(f, lambda y, t: 1.0, 0.1, grid, dW=dW)[-1]
    got = st.simulate(f, lambda y, t: 1.0, 0.1, grid, dW=dW[:, None], jumps=[]).ys[-1, 0]
    np.testing.assert_allclose(got, wanted, 1e-12)


def test_whole_times_stay_whole():
    def f(y, t):
        return PULSES[t % 4] / 50 - np.sign(y) / 50

    def same(y, t):
        return PULSES[int(t + 0.5) % 4] / 50 - np.sign(y) / 50

    dW, grid = np.random.default_rng(0).normal(0, 1, (40, 1)), np.arange(41)
    wanted = st.itoEuler(same, lambda y, t: 0.1, 0.1, grid, dW=dW)
    np.testing.assert_allclose(st.itoEuler(f, lambda y, t: 0.1, 0.1, grid, dW=dW), wanted, 1e-9)
    got = st.simulate(f, lambda y, t: 0.1, 0.1, grid, dW=dW[:, None]).ys[-1, 0]
    np.testing.assert_allclose(got, wanted[-1], 1e-9)


def test_an_operation_whose_meaning_is_not_implemented_is_not_compiled():
    def f(y, t):
        return (int(8 * t) ^ int(3 * t)) - y

    dW = np.zeros((100, 1))
    with pytest.warns(JumpWarning, match="bitwise_xor to integers. Use"):
        got = st.simulate(f, lambda y, t: 1.0, 0.1, GRID, dW=dW[:, None]).ys[-1, 0]
    np.testing.assert_allclose(got, sdeint.itoEuler(f, lambda y, t: 1.0, 0.1, GRID, dW=dW)[-1])


@pytest.mark.parametrize(
    "f",
    [
        lambda y, t: np.minimum(1.0, np.sqrt(y)),
        lambda y, t: np.maximum(y, np.log(y)),
        lambda y, t: 0 * np.sqrt(y),
        lambda y, t: np.heaviside(np.sqrt(y), 0.5),
    ],
)
def test_no_nan_is_dropped(f):
    dW = np.random.default_rng(0).normal(0, 0.1, (100, 40, 1))
    ends = [sdeint.itoEuler(f, lambda y, t: 1.0, 0.5, GRID, dW=dW[:, n])[-1] for n in range(40)]
    with pytest.warns(JumpWarning, match="non-finite"):
        run = st.simulate(f, lambda y, t: 1.0, 0.5, GRID, dW=dW, jumps=[])
    assert 0 < run.nonfinite < 40
    np.testing.assert_allclose(run.ys[0], ends, 1e-10)


def test_an_index_past_the_end_of_a_table_is_not_passed_over():
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        run = st.simulate(lambda y, t: PULSES[int(4.2 * t)], lambda y, t: 1.0, 0.0, GRID, paths=4)
    assert run.nonfinite == 4


DOSES = {17: 5.0, 60: 5.0}


def careful(y, t):
    try:
        return 1 / (int(100 * t) - 17) - y
    except ZeroDivisionError:
        return 1 - y


@pytest.mark.parametrize(
    "f",
    [
        lambda y, t: DOSES.get(int(100 * t), 0) - y,
        lambda y, t: (int(100 * t) in DOSES) - y,
        careful,
    ],
)
def test_a_key_or_a_handler_is_never_traced_wrongly(f):
    dW = np.zeros((100, 1))
    with pytest.warns(JumpWarning, match="a key|catches errors"):
        got = st.simulate(f, lambda y, t: 1.0, 0.1, GRID, dW=dW[:, None]).ys[-1, 0]
    np.testing.assert_allclose(got, sdeint.itoEuler(f, lambda y, t: 1.0, 0.1, GRID, dW=dW)[-1])


@pytest.mark.filterwarnings("ignore:A slower path")
@pytest.mark.parametrize(
    "f",
    [
        lambda m, t, y: -3 + torch.from_numpy(np.maximum(-1 - y.numpy(), 0) * 10),
        lambda m, t, y: -y + torch.from_numpy(np.where(abs(t.numpy() - 0.73) < 0.025, 5.0, 0.0)),
        lambda m, t, y: -y + (t > 0.905) * 5 * (y.mean(0) - y),
    ],
)
def test_what_a_trace_of_one_row_in_torch_cannot_see_is_not_dropped(f):
    dW, y0 = np.random.default_rng(0).normal(0, 0.1, (100, 6, 1)), full(0.1, 6)
    wanted = torchsde.sdeint(SDE(f), y0, [0, 1], Increments(dW), "euler", 0.01)[-1]
    got = tt.simulate(SDE(f), y0, [0, 1], dt=0.01, dW=dW, jumps=[]).ys[-1]
    torch.testing.assert_close(got, wanted)
