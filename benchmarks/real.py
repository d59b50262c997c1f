"""What changing the import costs on models as people write them, with all set-up included."""

import functools
import subprocess
import sys
import warnings
from unittest import mock

import numpy as np
import sdeint
import torch
import torchsde

import sdeint_transform as st
import torchsde_transform as tt
from common import afresh, best_times, machine, peak_memory, row, table
from real_models import SDEINT, TENFOLD, TORCH, Torch
from sde_transform_plugin import JumpWarning
from sde_transform_plugin._policy.table import NO_JUMP, choose


def solver(host, case, model, y0, grad):
    ts, options = torch.tensor([0, case.steps * case.dt]), {"method": "euler"} | case.options
    channels = model.g(ts[0], y0).shape[-1]

    def run():
        bm = torchsde.BrownianInterval(*ts, size=(len(y0), channels), dt=case.dt, entropy=0)
        with torch.set_grad_enabled(grad):
            end = host.sdeint(
                model, y0.clone().requires_grad_(grad), ts, dt=case.dt, bm=bm, **options
            )[-1]
        if grad:
            end.square().mean().backward()
        return end

    return run


def made(case):
    torch.manual_seed(0)
    return case.make()


def star(name, case):
    return name + "*" * case.public


def treatment_in(run):
    """The solver's own choice. A wrapper's report may differ, as it cannot take the bridge."""
    choices = [NO_JUMP]

    def recorded(*arguments):
        choices.append(choose(*arguments))
        return choices[-1]

    with mock.patch("sde_transform_plugin._policy.facts.choose", recorded):
        run()
    return choices[-1].treatment


def torch_models():
    table("torchsde", "model", "treatment", "host, ms", "ours ÷ host", "with gradients")
    for name, case in wanted(TORCH):
        model, y0 = made(case)
        ratios = []
        for grad in (True, False):
            runs = [solver(host, case, model, y0, grad) for host in (torchsde, tt)]
            assert case.jumps or torch.equal(*(run() for run in runs))
            host, ours = best_times(*runs, repeats=3)
            ratios.insert(0, ours / host)
        row(
            star(name, case),
            treatment_in(solver(tt, case, model, y0, False)),
            1e3 * host,
            *ratios,
        )


def tenfold():
    table("Ten times the switches", "model", "the host's time grows by", "ours by")
    for name, makers in TENFOLD.items():
        cases = [Torch(make, True) for make in makers]
        runs = [solver(host, case, *made(case), False) for case in cases for host in (torchsde, tt)]
        host, ours, larger_host, larger = best_times(*runs, repeats=3)
        row(name, larger_host / host, larger / ours)


def memory():
    table("Peak memory of the process, without a jump", "model", "host, MB", "ours ÷ host")
    for name in (name for name, case in wanted(TORCH) if not case.jumps):
        commands = ([sys.executable, __file__, "--peak", host, name] for host in ("torchsde", "tt"))
        host, ours = (float(subprocess.check_output(command)) for command in commands)
        row(name, host, ours / host)


def many_calls(host, case):
    afresh(lambda: None)
    for n in range(100):
        host.itoEuler(case.f, case.G, case.y0 + n * 1e-3, np.linspace(0, case.end / 10, 101))


def sdeint_models():
    table(
        "sdeint.itoEuler, ours ÷ host", "model", "treatment", "host, ms", "1,000 steps",
        "20,000 steps", "100 calls of 100 steps",
    )  # fmt: skip
    for name, case in wanted(SDEINT):
        ratios = []
        for steps in (20_000, 1000):
            arguments = case.f, case.G, case.y0, np.linspace(0, case.end, steps + 1)
            runs = (functools.partial(afresh, each.itoEuler, *arguments) for each in (sdeint, st))
            host, ours = best_times(*runs, repeats=3)
            ratios.insert(0, ours / host)
        plain, again = best_times(
            *(functools.partial(many_calls, x, case) for x in (sdeint, st)), repeats=2
        )
        treatment = treatment_in(functools.partial(afresh, st.itoEuler, *arguments))
        row(star(name, case), treatment, 1e3 * host, *ratios, again / plain)


def wanted(models):
    """All models, or those whose names hold a word that was given."""
    words = [word for word in sys.argv[1:] if word not in PARTS]
    return [(name, x) for name, x in models.items() if not words or any(w in name for w in words)]


PARTS = {part.__name__: part for part in (torch_models, tenfold, memory, sdeint_models)}

if __name__ == "__main__":
    warnings.simplefilter("error", JumpWarning)
    warnings.filterwarnings("ignore", ".*is not treated")
    if sys.argv[1:2] == ["--peak"]:
        solver(globals()[sys.argv[2]], TORCH[sys.argv[3]], *made(TORCH[sys.argv[3]]), False)()
        print(peak_memory())
    else:
        machine()
        for name in [name for name in PARTS if name in sys.argv] or PARTS:
            PARTS[name]()
