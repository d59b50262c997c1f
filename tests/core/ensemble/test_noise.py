"""The counter-based normal numbers, tested as a generator should be."""

import numpy as np
import pytest
import torch
from scipy import stats

from sde_transform_plugin._ensemble import random_numbers, simd_math
from sde_transform_plugin._ensemble.random_numbers import Noise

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


def drawn(seed, counters, first_path=0, stream=0):
    out = np.empty((4 * counters, simd_math.LANES))
    key = Noise.from_seed(seed)._replace(stream=stream)
    simd_math.fill_normals(out.ravel(), first_path + np.arange(simd_math.LANES), 0, counters, *key)
    return out


def test_numba_numpy_and_torch_give_the_same_numbers():
    paths = 2**33 + np.arange(simd_math.LANES)
    for library in (np.asarray, torch.as_tensor):
        theirs = random_numbers.normals(library(paths), 0, 50, Noise.from_seed(7))
        np.testing.assert_allclose(drawn(7, 50, 2**33), theirs, rtol=0, atol=1e-14)


def test_the_distribution_is_normal():
    sample = drawn(0, 4096).ravel()
    assert stats.kstest(sample, "norm").pvalue > 0.01
    assert stats.normaltest(sample).pvalue > 0.01
    assert (
        stats.kstest(
            random_numbers.uniforms(np.arange(10**5), Noise.from_seed(0)), "uniform"
        ).pvalue
        > 0.01
    )


def test_the_tails_are_normal_past_five_sigma():
    levels, counts, total = np.array([3.0, 4.0, 4.5, 5.0, 5.5]), 0, 0
    for block in range(200):
        sample = drawn(1, 4096, block * simd_math.LANES)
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
        wanted = getattr(np, name)(x)
    tolerance = {"rtol": 1e-15, "atol": 1e-300 if name == "exp" else 4e-16}
    np.testing.assert_allclose(list(map(getattr(simd_math, name), x)), wanted, **tolerance)
