"""The counter-based normal numbers, tested as a generator should be."""

import functools

import numpy as np
import pytest
import torch
from scipy import stats

from sde_transform_plugin._kernel import elementary, random_numbers
from sde_transform_plugin._kernel.frame import LANES
from sde_transform_plugin._kernel.kernel import Kernel, Tapes
from sde_transform_plugin._kernel.random_numbers import Noise
from sde_transform_plugin._kernel.steps import Steps
from sde_transform_plugin._trace.graph import Graph
from sde_transform_plugin._trace.tape import Tape

ONES = 0xFFFFFFFF


@pytest.mark.parametrize(
    ("counter", "key", "words"),
    [
        ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([ONES] * 4, [ONES] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_the_published_answers(counter, key, words):
    assert np.ravel(random_numbers.philox(*np.array(counter)[:, None], *key)).tolist() == words


@functools.cache
def showing(channels):
    """A kernel whose state is the step's normal numbers."""
    graph = Graph()
    numbers = [graph.input(1 + channels + n) for n in range(channels)]
    return Kernel(Tapes(Tape.of(numbers)), Tapes(Tape.of([])), channels, channels, 0)


def drawn(seed, counters, first_path=0, stream=0):
    """The kernel's numbers, (4·counters, LANES)."""
    out, noise = np.empty((counters // 8, 32, LANES)), Noise.from_seed(seed)._replace(stream=stream)
    for n, state in enumerate(out):
        showing(32).run(state, Steps(first_path + np.arange(LANES), range(n, n + 1), noise), ())
    return out.reshape(-1, LANES)


def test_the_kernel_numpy_and_torch_give_the_same_numbers():
    paths, counters = 2**33 + np.arange(LANES), np.arange(64)[:, None]
    for library, slack in ((np.asarray, 0), (torch.as_tensor, 1e-14)):
        theirs = random_numbers.normals(library(paths), library(counters), Noise.from_seed(7))
        theirs = np.stack(theirs, 1).reshape(-1, LANES)
        np.testing.assert_allclose(drawn(7, 64, 2**33), theirs, rtol=0, atol=slack)


def test_the_distribution_is_normal():
    sample = drawn(0, 4096).ravel()
    assert stats.kstest(sample, "norm").pvalue > 0.01
    assert stats.normaltest(sample).pvalue > 0.01
    waits = random_numbers.waits(np.arange(10**5), 0, Noise.from_seed(0))
    assert stats.kstest(np.ravel(waits), "expon").pvalue > 0.01


def test_the_tails_are_normal_past_five_sigma():
    levels, counts, total = np.array([3.0, 4.0, 4.5, 5.0, 5.5]), 0, 0
    for block in range(200):
        sample = drawn(1, 4096, block * LANES)
        far = sample[abs(sample) > 3]
        counts, total = (
            counts + np.array([(far > levels[:, None]).sum(1), (-far > levels[:, None]).sum(1)]),
            total + sample.size,
        )
    expected = total * stats.norm.sf(levels)
    assert (abs(counts - expected) < 4 * np.sqrt(expected)).all()
    assert counts[:, -1].min() > 0


def test_paths_steps_seeds_and_streams_are_independent():
    base = drawn(0, 2048)
    others = [drawn(1, 2048), drawn(0, 2048, stream=1), drawn(0, 2048, 2**32)]
    others += [np.roll(base, lag, axis) for axis in (0, 1) for lag in (1, 2, 3, 4, 32)]
    for other in others:
        for power in (1, 2):
            assert abs(np.corrcoef(base.ravel() ** power, other.ravel() ** power)[0, 1]) < 4 / 1024
        cells = np.histogram2d(
            *(stats.norm.cdf(x).ravel() for x in (base, other)), 16, [[0, 1]] * 2
        )[0]
        assert stats.chisquare(cells.ravel()).pvalue > 1e-4


@pytest.mark.parametrize("name", ["exp", "log", "sin", "cos"])
def test_the_vectorised_functions_match_numpys(name):
    sizes = np.r_[np.geomspace(1e-310, 1e6, 1500), np.linspace(0, 20, 500), 707.0, np.inf, np.nan]
    x = np.r_[sizes, -sizes]
    with np.errstate(all="ignore"):
        wanted, got = getattr(np, name)(x), elementary.POLYNOMIALS[name](x)
    tolerance = {"rtol": 1e-15, "atol": 1e-300 if name == "exp" else 4e-16}
    np.testing.assert_allclose(got, wanted, **tolerance)


def test_the_waits_are_exponential_and_independent_of_the_normal_numbers():
    arguments = np.arange(1000), np.arange(250)[:, None], Noise.from_seed(0)
    waits, normals = (
        np.stack(x(*arguments)) for x in (random_numbers.waits, random_numbers.normals)
    )
    assert stats.kstest(waits.ravel(), "expon").pvalue > 0.01
    for other in (normals, normals**2, *(np.roll(waits, 1, axis) for axis in range(3))):
        assert abs(np.corrcoef(waits.ravel(), other.ravel())[0, 1]) < 4e-3
    x = np.geomspace(2.0**-33, 1, 10**5)
    np.testing.assert_allclose(elementary.log_of_normal(x, rough=True), np.log(x), 0, 1e-9)
