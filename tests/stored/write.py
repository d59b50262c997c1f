"""Writes what a user might store, with whichever release is installed: write.py FOLDER."""

import pickle
import sys
from pathlib import Path

import numpy as np
import torch

import sdeint_transform as st
import torchsde_transform as tt
from sde_transform_plugin import Plane, Surface, Threshold

sys.path.insert(0, str(Path(__file__).parents[1]))
from stored_models import Oblique, Pulsing, Relay, Stairs, Swelling, bang, radius, unit

torch.set_default_dtype(torch.float64)
one, two, grid = torch.full((4, 1), 0.1), torch.full((4, 2), 0.1), np.linspace(0, 1, 17)
relay = Relay()
wrappers = {
    "found": tt.transform(Relay(), one, dt=1 / 64),
    "declared": tt.transform(relay, one, dt=1 / 64, jumps=[relay.b]),
    "view": tt.transform(relay, one, dt=1 / 64, jumps=[Threshold(relay.b[None][0])], kappa=0.1),
    "plane": tt.transform(Oblique(), two, dt=1 / 64, ts=[0, 1]),
    "swelling": tt.transform(Swelling(), two, dt=1 / 64, ts=[0, 1]),
    "pulsing": tt.transform(Pulsing(), one, dt=1 / 64, ts=[0, 1]),
    "stairs": tt.transform(Stairs(), one, dt=1 / 64),
}
stored = {
    "wrappers": wrappers,
    "state_dict": wrappers["found"].state_dict(),
    "declarations": [Threshold(0.5, 1, 2.0), Plane([1, -1], 0.25), Surface(radius)],
    "ensemble": st.simulate(bang, unit, 0.1, grid, paths=3, seed=0, stop=1.0),
    "torch ensemble": tt.simulate(Relay(), one, [0, 1], dt=1 / 16, seed=0),
    "estimate": st.expectation(bang, unit, 0.1, (0, 1), terminal=np.square, tol=0.05, seed=0),
    "study": st.convergence(bang, unit, 0.1, (0, 1), steps=(4, 8), paths=10),
}
with torch.no_grad():
    stored["reports"] = {name: each.report() for name, each in wrappers.items()}
    stored["coefficients"] = {
        name: each.f_and_g(0.0, two + 0.1 if name in ("plane", "swelling") else one + 0.1)
        for name, each in wrappers.items()
    }
stored["printed"] = {name: repr(stored[name]) for name in ("ensemble", "estimate", "study")}
stored["printed"] |= {name: repr(report) for name, report in stored["reports"].items()}
(Path(sys.argv[1]) / "stored.pickle").write_bytes(pickle.dumps(stored))
