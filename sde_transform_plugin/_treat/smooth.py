"""The formulas of smoothing, which replaces each switch in a drift by a continuous blend.

A *switch* is a comparison, sign or similar operation at which a model may jump. The torch adapter
replaces it by a blend of its two outcomes, over a width w of about one step's change of its
argument s. With Δs the change of s in a step near the switch,

    sign(s) → sin(clip(s/w, −π/2, π/2)),    w² = max(0.2·Var Δs + c·(E Δs)², k²),

where k is the change of s that half the jump causes in a step. The factor c is normally 1/4. With
little noise it is 1. All paths then evaluate the drift at nearly the same values of s, so the error
from sampling a narrow blend at these few values would not average out over the paths.

The sine differs from erf(s/w) by at most 0.02. Unlike erf it is exactly ±1 for |s| > w·π/2, so a
path that stays further away is unchanged.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._arrays import clipped, namespace
from .._find.jump import Jump
from .._types import A, Array

QUARTER_TURN = math.pi / 2
VARIANCE_SHARE = 0.2
"""The weight of Var Δs in w². The error of the paths is smallest near this value, and narrower
blends also make gradients noisier."""
OPENING = 2.0
"""The factor by which the blend is widened in the first step, if the paths start on a switch. The
paths have not spread out yet, and this width makes that step count their local time correctly."""


def blended_sign(angle: A) -> A:
    """Return the smooth replacement for sign(s), given the ``angle`` s/w."""
    return namespace(angle).sin(clipped(angle, QUARTER_TURN))


def probability_beyond(angle: A) -> A:
    """Return the weight of the outcome on the other side of the switch, for the ``angle`` |s|/w.

    The weight is 1/2 on the switch, and falls to 0 at the angle π/2.
    """
    return 0.5 - 0.5 * blended_sign(angle)


def squared_width(by_drift: A, by_noise: Array) -> A:
    """Return each path's estimate of w², from one step's changes of s by drift and by noise."""
    noise, drift = by_noise**2, by_drift**2
    # c is 1/4 if, on most paths that move, the noise changes s by over half as much as the drift.
    noisy = (4 * noise > drift).sum() > 0.5 * (noise + drift > 0).sum()
    return VARIANCE_SHARE * noise + (0.25 if noisy else 1.0) * drift


def width(squared: A, half_jump: float) -> A:
    """Return w from the ``squared`` width, but at least ``half_jump``, which is k.

    This floor keeps w well above k/2, below which each step would overshoot an attracting jump by
    more than the step before.
    """
    return (squared**0.5).clip(half_jump, None)


@dataclass(frozen=True, kw_only=True)
class Smoothed(Jump):
    """The description of one smoothed switch. Its noise and width are measured in units of s.

    Its ``kind`` is "blend" if the operation itself is blended, or "two calls" if the drift is
    called for both outcomes and the results are blended. Its size is NaN if no trial state reached
    it.

    Attributes:
        across: A move across the switch of about one step's noise, (rows, d). It is None if no
            trial state reached the switch.
        row: The row of ``point`` that lies on the switch.
        distance: The smallest |s| in the pilot solve, a short trial solve made beforehand.
    """

    across: np.ndarray | None = None
    row: int = 0
    distance: float = 0.0
