"""Summarising the measured jumps as the few facts on which the choice of a treatment depends.

:func:`decide` derives the ``Facts`` from the results of the search for jumps, and passes them to
``table.choose``. Most facts concern the *transform*, the treatment that removes the jumps of the
drift by a change of variables. The transform is composed of *maps*: one for all the fixed
thresholds, and further maps for the other jumps, which are called surfaces. The facts say whether
the time step is short enough for those maps, whether the maps interfere with each other, and what
they cost.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import to_numpy
from .._find.findings import Findings
from .._find.jump import Jump, is_steep
from .._find.measure import Jumps
from .._find.noise_shape import noise_shape
from .._switching import CurvedSwitch, FlatSwitch, are_parallel, lies_along
from .request import Request
from .table import FEW_COORDINATES, Choice, Facts, choose

FASTEST_CROSSING = 4.0
"""The limit on the ratio of the drift's move to the noise's move, in one step across a jump.

Above this ratio, the step counts as too long for the transform, whose error has by then grown to
that of the untreated Euler method.
"""


def decide(findings: Findings, request: Request) -> Choice:
    """Return the treatment for the jumps in ``findings``, with the reason for choosing it."""
    return choose(facts_of(findings, request), request.solver, request.treatment)


def facts_of(findings: Findings, request: Request) -> Facts:
    measured, model = findings.measured, findings.probes.model
    surfaces = measured.surfaces
    noise_jumps = bool(measured.noise)
    noise_is_treated = request.skews and noise_jumps and not any(map(why_not_skew, measured.noise))
    untreated_noise_jump = (noise_jumps or findings.noise_at is not None) and not noise_is_treated
    return Facts(
        drift_jumps=bool(measured.drift or findings.unmeasured),
        noise_jumps=noise_jumps,
        unmeasured=findings.unmeasured.reason if findings.unmeasured else "",
        declared=findings.check is not None,
        planes=len(surfaces),
        curved=any(isinstance(jump.switch, CurvedSwitch) for jump in surfaces),
        varying=not all(jump.constant for jump in surfaces),
        crossing=bool(clashing(measured)) or _needs_large_matrices(measured),
        unresolved=_why_unresolved(measured),
        general_noise=request.solver.method in ("srk", "milstein")
        and _makes_noise_general(measured),
        needs_stratonovich=model.stratonovich and untreated_noise_jump,
        blendable=findings.blendable,
        dimension=model.start.shape[1],
    )


def why_not_skew(jump: Jump) -> str:
    """Return why the skew step cannot treat this jump of the noise, or "" if it can.

    The skew step moves a path across a jump of the noise as a skew Brownian motion would.
    """
    assert jump.noises is not None
    if jump.switch is not None and not isinstance(jump.switch, FlatSwitch):
        return "its surface is curved. Make the diffusion continuous there"
    declared_skew = None if jump.switch is None else jump.switch.skew
    if min(jump.noises) == 0 and (max(jump.noises) != 0 or declared_skew):
        return (
            "there is no noise on one side of it. Give that side some noise; for a wall use "
            "reflect=, and for a trap stop="
        )
    return ""


def why_steep(jump: Jump, dt: float) -> str:
    """Return a clause that says how far the jump outweighs the noise in a step of ``dt``."""
    if math.isinf(jump.attraction):
        return f"no noise crosses the jump at {jump.place}"
    return (
        f"in a step, half the jump at {jump.place} moves a path {jump.ratio(dt):.2g} times as far "
        "as the noise"
    )


def are_tangent(one: Jump, other: Jump) -> bool:
    """Return whether both jumps are on planes, and each jump vector is parallel to the other plane.

    Neither jump then pushes paths across the other's plane, so their two maps commute.
    """
    return all(
        isinstance(b.switch, FlatSwitch) and lies_along(a.sizes, b.switch, tolerances.TANGENT)
        for a, b in ((one, other), (other, one))
    )


def clashing(measured: Jumps) -> list[str]:
    """Return the places of the surfaces whose maps interfere with the map of another jump.

    Where two such jumps intersect, the transform leaves a part of the discontinuity in the drift.
    """
    surfaces, table = measured.surfaces, measured.table
    # Which coordinates, (d,), jump at a fixed threshold.
    has_threshold = False if table is None else table.jumps.any((0, 1))

    def clashes(jump: Jump) -> bool:
        if not isinstance(switch := jump.switch, FlatSwitch):
            return len(measured.drift) > 1
        involved = to_numpy(switch.normal).any(0) | jump.coordinates
        if jump.axis() is None and (involved & has_threshold).any():
            return True
        return not all(
            are_tangent(jump, other)
            or (isinstance(other.switch, FlatSwitch) and are_parallel(switch, other.switch))
            for other in surfaces
            if other is not jump
        )

    return [jump.place for jump in surfaces if clashes(jump)]


def _why_unresolved(measured: Jumps) -> str:
    """Return why the time step is too long for the transform, or "" if it is short enough."""
    steepest, dt = measured.steepest(), measured.probes.dt
    if steepest is not None and is_steep(steepest.attraction, dt):
        return why_steep(steepest, dt)
    if any(_are_crowded(*pair, dt) for pair in itertools.combinations(measured.surfaces, 2)):
        return "two parallel jumps lie within one step's noise of each other"
    if any(jump.speed * math.sqrt(dt) > FASTEST_CROSSING for jump in measured.drift):
        return "a step carries a path right past its jump"
    return ""


def _are_crowded(one: Jump, other: Jump, dt: float) -> bool:
    """Return whether two jumps are on parallel fixed planes within one step's noise of each other.

    Their maps would have to be narrower than a step can resolve.
    """
    a, b = one.switch, other.switch
    if not (isinstance(a, FlatSwitch) and isinstance(b, FlatSwitch) and are_parallel(a, b)):
        return False
    normal = to_numpy(a.normal)[0]
    gap = abs((other.point[0] - one.point[0]) @ normal) / np.linalg.norm(normal)
    return a.is_fixed and b.is_fixed and bool(gap < max(one.noise, other.noise) * math.sqrt(dt))


def _mixes_coordinates(measured: Jumps) -> bool:
    """Return whether a map would make one new coordinate depend on several of the original ones."""
    several_coordinates = measured.probes.starts.shape[1] > 1
    return several_coordinates and any(
        jump.axis() is None or not jump.uniform for jump in measured.surfaces
    )


def _needs_large_matrices(measured: Jumps) -> bool:
    """Return whether the transform would have to pass large noise matrices between its maps.

    A map that mixes d coordinates turns the noise into a full matrix, which makes the next map d
    times as costly. Planes whose maps commute share one map, and so avoid that cost.
    """
    if measured.probes.starts.shape[1] <= FEW_COORDINATES or not _mixes_coordinates(measured):
        return False
    return not all(are_tangent(*pair) for pair in itertools.combinations(measured.drift, 2))


def _makes_noise_general(measured: Jumps) -> bool:
    """Return whether the transformed noise would be a full matrix, which torchsde calls general."""
    if measured.probes.model.diagonal or not measured.drift:
        return _mixes_coordinates(measured)
    noise = noise_shape(measured.probes)
    return noise.channels > 1 and (_mixes_coordinates(measured) or not noise.square_diagonal)
