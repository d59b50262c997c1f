"""What earlier releases stored still opens. ``stored/write.py`` wrote the files."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsde_transform as tt
from stored_models import Relay

STORED = Path(__file__).parent / "stored"


@pytest.fixture(params=["format1"])
def stored(request):
    return pickle.loads((STORED / request.param / "stored.pickle").read_bytes())


@pytest.mark.parametrize(
    "name", ["found", "declared", "view", "plane", "swelling", "pulsing", "stairs"]
)
def test_wrappers_give_the_coefficients_that_they_gave(stored, name):
    wanted = stored["coefficients"][name]
    got = stored["wrappers"][name].f_and_g(0.0, torch.full_like(wanted[0], 0.2))
    torch.testing.assert_close(got, wanted, rtol=1e-6, atol=1e-9)


def test_reports_print_and_plot(stored):
    for name, report in stored["reports"].items():
        assert repr(report) == stored["printed"][name]
        before, after = (np.diff(x.get_ydata()[[199, 201]]) for x in report.plot().axes[0].lines)
        assert abs(after) < 0.2 * abs(before)


def test_results_declarations_and_a_state_dict(stored):
    for name in ("ensemble", "estimate", "study"):
        assert repr(stored[name]) == stored["printed"][name]
    assert stored["torch ensemble"].ys.shape == (1, 4, 1)
    threshold, plane, surface = stored["declarations"]
    assert (threshold.at, threshold.axis, threshold.period, plane.offset) == (0.5, 1, 2.0, 0.25)
    assert surface.s(0.0, np.ones(2)) == 1
    wrapped = tt.transform(Relay(), torch.zeros(4, 1).double())
    wrapped.load_state_dict({key: 2 * value for key, value in stored["state_dict"].items()})
    assert wrapped.report().jumps[0].place == "y = 0.38"
