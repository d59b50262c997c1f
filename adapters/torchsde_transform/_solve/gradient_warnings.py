"""Checks for cases in which a treated SDE gives accurate paths but unreliable gradients.

The checks run when a solve first needs a gradient. Each yields a message for the user, with the
cause and a remedy. Their argument ``treated`` holds the model's jumps and their treatment, and
``treated.probes`` calls the model at trial states.
"""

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

_MOST_JUMPS_CHECKED = 4
"""The largest number of jumps that are checked for a surrogate gradient."""
UNTIED_JUMP_WARNING = (
    "A jump moves with a trainable parameter, but its declared or located place does not, so that "
    "parameter's gradient is wrong. Compare with the tensor itself, not its item(), or declare the "
    "jump with it, as in jumps=[model.threshold]."
)


def path_warnings(treated: Treated) -> Iterator[str]:
    """Yield a message for each reason why gradients of the paths may be wrong."""
    measured = treated.measured
    # `check` compares the declared jumps with those that the automatic search `discovered`.
    check = treated.findings.check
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
    dt = treated.probes.dt
    transformed_jumps = treated.drift.jumps if treated.drift.change.maps else ()
    # A jump with positive attraction pushes paths towards itself from both sides.
    steep = [
        jump.place
        for jump in transformed_jumps
        if jump.attraction > 0 and is_steep(jump.attraction, dt)
    ]
    if steep and not treated.caveats.long_step:
        yield (
            f"The step is too long for gradients: in one step the jump at {listed(steep)} moves a "
            "path further than the noise does. Their variance then grows exponentially with the "
            'steps. Use a dt below (noise/jump)²/2, or treatment="bridge".'
        )
    cancels_exactly = all(jump.uniform for jump in measured.surfaces) and not clashing(measured)
    if not cancels_exactly and (uncancelled := [jump.place for jump in treated.uncancelled()]):
        yield (
            f"A jump remains at {listed(uncancelled)}, where surfaces "
            "cross or crowd each other or the noise dies. The solve is right, but gradients may "
            "be biased; check them against finite differences. See report()."
        )
    checked_jumps = treated.drift.jumps[:_MOST_JUMPS_CHECKED]
    if surrogates := [
        jump.place for jump in checked_jumps if _has_surrogate_gradient(jump, treated)
    ]:
        yield (
            f"Beside the jump at {listed(surrogates)}, autograd's slope of the drift is not its "
            "true slope, as with a straight-through or surrogate gradient. The transform supplies "
            "the jump's own gradient, so that would be counted on top. Write the jump plainly."
        )


def logqp_warnings(treated: Treated, equation: Equation) -> Iterator[str]:
    """Yield a message if the integrand of the ``logqp`` term jumps where the drift does.

    The change of variables does not remove that jump, so the term's gradient is biased.
    """
    probes = treated.probes

    def doubled_integrand(t: float, x: Tensor) -> Tensor:
        mu, sigma = equation.f_and_g(t, x)
        return 2 * integrand(mu, equation.h(t, x), sigma)

    def integrand_jumps_at(jump: Jump) -> bool:
        starting_points = np.concatenate([jump.point[None], probes.scatter(2)])
        # The points and values have the leading axes (distance, side). They lie on both sides of
        # the jump, at a small distance and at twice that distance.
        points = sides(jump.switching_function(probes.model.start), jump.t, starting_points, probes)
        values = probes.sample(doubled_integrand, jump.t, points, 1)
        near_difference, far_difference = values[:, 1] - values[:, 0]
        # Extrapolate the difference between the two sides to a distance of zero.
        size = abs(2 * near_difference - far_difference)
        scale = jump.attraction**2 + values.max((0, 1))
        return bool((size > tolerances.INTEGRAND_JUMP * scale).any())

    with probes.model.probing():
        biased = any(map(integrand_jumps_at, treated.drift.jumps))
    if biased:
        yield (
            "Gradients of the logqp term are biased, because its integrand |(f − h)/g|²/2 jumps "
            "with the drift; those of the path are right. For an unbiased one, call "
            'torchsde_transform.sdeint with treatment="smooth", or give h the same jump as f.'
        )


def _has_surrogate_gradient(jump: Jump, treated: Treated) -> bool:
    """Return whether autograd's derivative of the drift is wrong next to the jump.

    That happens if the model gives its jump a made-up gradient, such as a straight-through
    estimator. The test takes three close points on a random ray that leads away from the jump, and
    compares autograd with finite differences. It uses the drift's coordinate that jumps most.
    """
    probes = treated.probes
    axis = int(abs(jump.size).argmax())
    ray = jump.width * probes.rng.uniform(0.5, 1.0, jump.point.shape[-1]) * probes.length
    ray /= probes.length[axis]
    distances = np.array([0.29, 0.3, 0.31])[:, None, None]
    x = probes.native(jump.point + distances * ray).requires_grad_()  # (3, batch, d)
    with probes.model.probing(), torch.enable_grad():
        mu = probes.model.over(probes.model.drift, jump.t, x)[..., axis]
        try:
            # Adding 0 * x keeps x in the graph even if the drift does not depend on it.
            slope = torch.autograd.grad(mu[1].sum() + 0 * x.sum(), x, retain_graph=True)[0][1]
        except RuntimeError:  # The drift is not differentiable. The backward pass will report that.
            return False
    backward_slope, forward_slope = np.diff(to_numpy(mu), axis=0) / 0.01
    share_of_jump = 0.02 * abs(jump.size[axis]) * jump.width / probes.length[axis]
    curvature = abs(forward_slope - backward_slope)
    rounding = tolerances.REORDERING * probes.eps * abs(to_numpy(mu[1]))
    tolerance = share_of_jump + curvature
    tolerance += 0.1 * abs(forward_slope) + rounding
    # A majority of the batch rows has to exceed the tolerance.
    return bool((abs(to_numpy(slope) @ ray - forward_slope) > tolerance).mean() > 0.5)
