"""The interface of a map in the change of variables, and helper functions for maps.

A map x = H(t, z) takes the transformed state z, whose drift is continuous, to the user's state x,
whose drift jumps. DH is its Jacobian. The model's coefficients are μ and σ, and the coefficients of
z are μ̃ and σ̃. The last three functions walk through the nested dataclasses that make up a
treatment, for example to replace its arrays or its model.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any, Protocol, TypeAlias, TypeVar, cast

from ... import _tolerances as tolerances
from ..._arrays import detach, dot, epsilon, namespace
from ..._model import Model, as_matrix
from ..._types import Array, Time

Nested = TypeVar("Nested")
ItoFormula: TypeAlias = Callable[[Array | None, Array], tuple[Any, Any]]
"""A function from μ and σ at x = H(t, z) to μ̃ and σ̃ at z. Pass None for μ to get only σ̃."""


class Map(Protocol):
    """One map x = H(t, z) on batches of states (rows, d), which are NumPy arrays or tensors."""

    @property
    def mixes(self) -> bool:
        """Whether the map mixes coordinates, which turns diagonal noise into a full matrix."""

    @property
    def moves(self) -> bool:
        """Whether the map depends on time."""

    def original(self, t: Time, z: Array) -> Any:
        """Return x = H(t, z)."""

    def transformed(self, t: Time, x: Array) -> Any:
        """Return the z for which H(t, z) = x."""

    def expand(self, t: Time, z: Array) -> tuple[Any, ItoFormula]:
        """Return the state x = H(t, z) at which to call the model, and Itô's formula there.

        The state is moved slightly away from the jump, so that the model and the second derivative
        of H use the same side of the jump despite rounding.
        """


def untouched(mixes: bool) -> ItoFormula:
    """Return Itô's formula for states at which a map is the identity.

    If the map ``mixes`` coordinates elsewhere, diagonal noise still becomes a matrix, so that the
    shape of σ̃ is the same at all states.
    """
    return lambda mu, sigma: (mu, as_matrix(sigma) if mixes and sigma.ndim == 2 else sigma)


def rate(function: Callable[[Time], Array], t: Time, now: Array, dt: float) -> Array:
    """Return the time derivative of ``function``, whose value at ``t`` is ``now``.

    It uses forward differences, because a model may be undefined before its start time. The result
    is of second order where the function is smooth. If the slopes over two successive intervals of
    dt/8 differ widely, the function is taken to have jumped, and the smaller slope is used.
    """
    xp = namespace(now)
    step = dt / 8
    soon = function(t + step)
    first = (soon - now) / step
    second = (function(t + 2 * step) - soon) / step
    smooth = 2 * abs(first - second) <= abs(first) + abs(second)
    smaller = xp.where(abs(first) < abs(second), first, second)
    return xp.where(smooth, 1.5 * first - 0.5 * second, smaller)


def invert(linearise: Callable[[Array], tuple[Array, Array, Array]], x: Array) -> Array:
    """Solve H(z) = x for z by Newton's method.

    ``linearise(z)`` returns H(z), and two vectors a and b such that DH ≈ I + a·bᵀ.
    """
    z = x
    for step in range(60):
        value, a, b = linearise(z)
        move = solve_rank_one(a, b, value - x)
        z = z - move
        size = abs(detach(x)) + abs(detach(value - z))
        tolerance = tolerances.COMPARISON * epsilon(x) * size
        # Take a few steps even if z starts at the root, so that the gradient converges too.
        if step >= 5 and not bool((abs(detach(move)) > tolerance).any()):
            break
    return z


def solve_rank_one(a: Array, b: Array, y: Array) -> Array:
    """Return (I + a·bᵀ)⁻¹ y, by the formula of Sherman and Morrison."""
    return y - a * (dot(b, y) / (1 + dot(a, b)))[..., None]


def rebuilt(value: Nested, function: Callable[[Any], object], **overrides: object) -> Nested:
    """Return a copy of nested dataclasses and tuples, with ``function`` applied to every leaf.

    A :class:`Model` counts as a leaf. A dataclass field that is named in ``overrides`` gets the
    value given there, at any depth.
    """
    if is_dataclass(value) and not isinstance(value, (Model, type)):
        parts = {
            name: overrides[name]
            if name in overrides
            else rebuilt(getattr(value, name), function, **overrides)
            for name in (field.name for field in fields(value))
        }
        return replace(value, **parts)
    if isinstance(value, tuple):
        items = [rebuilt(item, function, **overrides) for item in value]
        # A named tuple is built from a list by its ``_make``, and a plain tuple by its type.
        return getattr(type(value), "_make", type(value))(items)
    return cast(Nested, function(value))


def with_model(value: Nested, model: Model) -> Nested:
    """Return a copy of nested dataclasses and tuples, with every model replaced by ``model``."""
    return rebuilt(value, lambda part: model if isinstance(part, Model) else part)


def arrays_in(value: object) -> list[Any]:
    """Return all arrays and tensors that nested dataclasses and tuples hold."""
    leaves: list[Any] = []
    rebuilt(value, leaves.append)
    return [leaf for leaf in leaves if hasattr(leaf, "ndim")]
