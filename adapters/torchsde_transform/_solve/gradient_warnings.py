"""Reasons why a gradient of the transformed solve may be wrong."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin._interface import (
    Jump,
    Treated,
    clashing,
    is_steep,
    listed,
    sides,
    to_numpy,
    tolerances,
)

from .._model.equation import Equation
from .._model.log_ratio import integrand
from .._switches.finder import wrongly_merged

_CHECKED = 4
"""The number of jumps beside which the drift's autograd slope is checked."""
UNTIED = (
    "A jump moves with a trainable parameter, but its declared or located place does not, so that "
    "parameter's gradient is wrong. Compare with the tensor itself, not its item(), or declare the "
    "jump with it, as in jumps=[model.threshold]."
)


def path_warnings(treated: Treated) -> Iterator[str]:
    check, measured = treated.findings.check, treated.measured
    if check is not None and check.discovered is None and not treated.drift.smoothed:
        yield (
            "The drift has more switches than there was time to compare with `jumps`. Gradients "
            "through any that it misses are wrong. Leave `jumps` out to have all of them treated."
        )
    if not treated.drift.smoothed and (merged := wrongly_merged(measured)):
        yield (
            f"Several surfaces coincide at {listed(merged)}, and the whole gradient goes to the "
            'first. Start them apart, or use treatment="smooth".'
        )
    dt, mapped = treated.probes.dt, treated.drift.jumps * bool(treated.drift.change.maps)
    steep = [jump.place for jump in mapped if jump.attraction > 0 and is_steep(jump.attraction, dt)]
    if steep and not treated.caveats.long_step:
        yield (
            f"The step is too long for gradients: in one step the jump at {listed(steep)} moves a "
            "path further than the noise does. Their variance then grows exponentially with the "
            'steps. Use a dt below (noise/jump)²/2, or treatment="bridge".'
        )
    exact = all(jump.uniform for jump in measured.surfaces) and not clashing(measured)
    if not exact and (uncancelled := [jump.place for jump in treated.uncancelled()]):
        yield (
            f"A jump remains at {listed(uncancelled)}, where surfaces "
            "cross or crowd each other or the noise dies. The solve is right, but gradients may "
            "be biased; check them against finite differences. See report()."
        )
    if fake := [j.place for j in treated.drift.jumps[:_CHECKED] if _has_surrogate(j, treated)]:
        yield (
            f"Beside the jump at {listed(fake)}, autograd's slope of the drift is not its true "
            "slope, as with a straight-through or surrogate gradient. The transform supplies the "
            "jump's own gradient, so that would be counted on top. Write the jump plainly."
        )


def logqp_warnings(treated: Treated, equation: Equation) -> Iterator[str]:
    probes = treated.probes

    def term(t: float, x: Tensor) -> Tensor:
        mu, sigma = equation.f_and_g(t, x)
        return 2 * integrand(mu, equation.h(t, x), sigma)

    def jumps(jump: Jump) -> bool:
        seeds = np.concatenate([jump.point[None], probes.scatter(2)])
        values = probes.sample(
            term,
            jump.t,
            sides(jump.switching_function(probes.model.start), jump.t, seeds, probes),
            1,
        )
        close, wide = values[:, 1] - values[:, 0]
        return bool(
            (
                abs(2 * close - wide)
                > tolerances.INTEGRAND_JUMP * (jump.attraction**2 + values.max((0, 1)))
            ).any()
        )

    with probes.model.probing():
        biased = any(map(jumps, treated.drift.jumps))
    if biased:
        yield (
            "Gradients of the logqp term are biased, because its integrand |(f − h)/g|²/2 jumps "
            "with the drift; those of the path are right. For an unbiased one, call "
            'torchsde_transform.sdeint with treatment="smooth", or give h the same jump as f.'
        )


def _has_surrogate(jump: Jump, treated: Treated) -> bool:
    """Whether autograd and differences disagree on a ray that leads away from the jump."""
    probes, axis = treated.probes, int(abs(jump.size).argmax())
    ray = jump.width * probes.rng.uniform(0.5, 1.0, jump.point.shape[-1]) * probes.length
    ray /= probes.length[axis]
    distances = np.array([0.29, 0.3, 0.31])[:, None, None]
    x = probes.native(jump.point + distances * ray).requires_grad_()
    with probes.model.probing(), torch.enable_grad():
        mu = probes.model.over(probes.model.drift, jump.t, x)[..., axis]
        try:
            slope = torch.autograd.grad(mu[1].sum() + 0 * x.sum(), x, retain_graph=True)[0][1]
        except RuntimeError:  # the drift has no derivative, which a backward pass will say itself
            return False
    behind, ahead = np.diff(to_numpy(mu), axis=0) / 0.01
    slack = 0.02 * abs(jump.size[axis]) * jump.width / probes.length[axis] + abs(ahead - behind)
    slack += 0.1 * abs(ahead) + tolerances.REORDERING * probes.eps * abs(to_numpy(mu[1]))
    return bool((abs(to_numpy(slope) @ ray - ahead) > slack).mean() > 0.5)
