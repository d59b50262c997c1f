"""The core's description of an SDE, which is the same for torchsde and sdeint.

Each adapter wraps the user's equation dX = μ(t, X) dt + σ(t, X) dW in a :class:`Model`, whose
functions take a time and a batch of states. In the shapes below, n is the number of states in a
batch, d the number of coordinates, and m the number of Brownian motions. The noise σ has the shape
(n, d) if it is diagonal, and (n, d, m) otherwise.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

from numpy.typing import ArrayLike

from . import _tolerances as tolerances
from ._arrays import dot, epsilon, is_tensor, namespace
from ._copying import Copier
from ._events import Interruptions
from ._types import A, Array, Time
from ._walls import Inside, Walls

Field: TypeAlias = Callable[[Any, Any], Array]
"""A function of a time and a batch of states, which are NumPy arrays, tensors or symbols."""
Coefficients: TypeAlias = Callable[[Any, Any], tuple[Array, Array]]
"""A function of a time and a batch of states that returns both μ and σ."""
Values = TypeVar("Values", bound=Array | tuple[Array, ...])


class ModelCopy(NamedTuple):
    """A fresh copy of the user's model. Its ``copier`` can tell whether calls have changed it."""

    coefficients: Coefficients
    drift: Field
    diffusion: Field
    copier: Copier


@dataclass(frozen=True)
class Model:
    """The equation dX = μ(t, X) dt + σ(t, X) dW, evaluated on batches of states (n, d).

    Attributes:
        coefficients: Returns both μ and σ.
        drift: Returns only μ.
        diffusion: Returns only σ.
        start: The initial values, (batch, d), as an array or as a tensor without a gradient.
        diagonal: Whether the noise is diagonal.
        stratonovich: Whether the equation is meant in Stratonovich's sense.
        read_surface: Converts the user's function in a :class:`Surface` to a function of a time and
            a batch of states, with values (n,).
        read_reset: Converts the user's reset function of an event to a function of a time and a
            batch of states, with values (n, d). ``read_reset`` also takes the number of *marks*,
            the normal draws that a Poisson event passes to its reset. If there are marks, the
            converted function takes them as a third argument.
        read_clock: Converts a user's function of time, such as a moving threshold, so that it
            accepts the solver's type of time.
        probing: Returns a context for calling the model at trial states. Calls in that context
            record no gradient and do not change the user's objects.
        copy: Returns a fresh copy of the user's model. Without an argument, the copy is for trial
            calls. With a seed, which is a tuple of integers, it is for a solve. The empty tuple is
            the seed for a model that draws no random numbers.
        displaced: Given a tensor of thresholds, returns a context in which the parameters that
            determine them are changed slightly, so as to raise them. It is None for NumPy models.
        fixed_rows: Whether n must equal the batch size, as when each row has its own parameters.
        whole_batch: Whether the solver advances the whole batch at once, so that an event may have
            a different value for each row.
        autonomous: Whether μ and σ are known not to depend on the time.
        constant_jumps: Whether the code of μ shows that the size of each jump is independent of the
            state and the time.
        constant_noise: Whether the code of σ shows that σ is independent of the state and the time.
        noise_bends: Whether the code of σ has an operation that can cause a kink, such as ``abs``.
        walls: The reflecting walls, if there are any.
        interruptions: The events and stops.
    """

    coefficients: Coefficients
    drift: Field
    diffusion: Field
    start: Any
    diagonal: bool
    stratonovich: bool
    read_surface: Callable[[Callable[..., ArrayLike]], Field]
    read_reset: Callable[..., Callable[..., Array]]
    read_clock: Callable[[Callable[..., ArrayLike]], Callable[[Time], ArrayLike]]
    probing: Callable[[], AbstractContextManager[object]]
    copy: Callable[..., ModelCopy]
    displaced: Callable[..., AbstractContextManager[object]] | None = None
    fixed_rows: bool = False
    whole_batch: bool = False
    autonomous: bool = False
    constant_jumps: bool = False
    constant_noise: bool = False
    noise_bends: bool = False
    walls: Walls | None = None
    interruptions: Interruptions = field(default_factory=Interruptions)

    @property
    def is_uniform(self) -> bool:
        """Whether the jumps and the noise are constant, so one trial state can measure a jump."""
        return self.constant_jumps and self.constant_noise

    def contents(self) -> list[object]:
        """Return the values that identify this model in a cache key (see ``Fingerprint``)."""
        functions = self.coefficients, self.drift, self.diffusion
        return [*functions, self.diagonal, self.stratonovich, self.fixed_rows]

    def within(self, walls: Walls | None) -> Model:
        """Return this model with the given walls.

        Its functions replace any state beyond a wall by the nearest state inside the walls.
        """
        if walls is None:
            return self
        return replace(
            self,
            coefficients=Inside(self.coefficients, walls),
            drift=Inside(self.drift, walls),
            diffusion=Inside(self.diffusion, walls),
            walls=walls,
        )

    def inside(self, x: A) -> A:
        """Return the states ``x``, clipped to just inside the walls if there are any."""
        return x if self.walls is None else self.walls.inside(x)

    def over(self, function: Callable[..., Values], t: Time, points: Array) -> Values:
        """Evaluate a function of batches (n, d) on points with more axes, (..., rows, d).

        The points go into one large batch, unless the model needs a fixed number of rows. The
        function may return an array or a tuple of arrays. Each gets the leading axes of ``points``.
        """
        if points.ndim == 2:
            return function(t, points)
        rows, d = points.shape[-2:]
        batches = points.reshape(-1, rows, d) if self.fixed_rows else points.reshape(1, -1, d)
        results = [function(t, batches[n]) for n in range(len(batches))]

        def joined(parts: Sequence[Any]) -> Array:
            whole = parts[0] if len(parts) == 1 else namespace(points).concatenate(parts)
            return whole.reshape(*points.shape[:-1], *whole.shape[1:])

        if isinstance(results[0], tuple):
            return cast(Values, tuple(map(joined, zip(*results, strict=True))))
        return cast(Values, joined(results))

    def noise_across(self, sigma: Array, normal: Array) -> Array:
        """Return |σᵀ·normal|², the variance per unit time of the motion along ``normal``."""
        along = transposed_kick(sigma, normal, self.diagonal)
        return dot(along, along)

    def jump_across(
        self, t: Time, foot: Array, apart: Array, gradient: Array
    ) -> tuple[Array, Array]:
        """Return the jump of the drift at a surface, and the variance rate across the surface.

        ``foot`` holds points on the surface, (..., rows, d), and ``apart`` a small move across it.
        The jump is μ(foot + apart) − μ(foot − apart). The variance rate is |σᵀ·gradient|², where
        ``gradient`` is the gradient of the function that is 0 on the surface.
        """
        mu = self.over(self.drift, t, namespace(foot).stack([foot - apart, foot + apart]))
        sigma = self.over(self.diffusion, t, foot + apart)
        return mu[1] - mu[0], self.noise_across(sigma, gradient)

    def variances(self, sigma: Array) -> Array:
        """Return the variance per unit time of each coordinate."""
        return sigma * sigma if self.diagonal else dot(sigma, sigma)


def kick(sigma: A, dW: Array) -> A:
    """Return σ·dW, the change of the states (n, d) that the increments ``dW`` (n, m) cause."""
    return sigma * dW if sigma.ndim == 2 else dot(sigma, dW[:, None])


def transposed_kick(sigma: A, normal: Array, diagonal: bool | None = None) -> A:
    """Return σᵀ·normal: how strongly each Brownian motion moves a path along the normal.

    If ``diagonal`` is None, it is inferred from the shape of σ, which must then be (n, d) or
    (n, d, m).
    """
    if diagonal is None:
        diagonal = sigma.ndim == 2
    if diagonal:
        return sigma * normal
    return cast(A, (normal[..., None, :] @ sigma)[..., 0, :])


def variances(sigma: A) -> A:
    """Return the variance per unit time of each coordinate, for σ of shape (n, d) or (n, d, m)."""
    return sigma * sigma if sigma.ndim == 2 else dot(sigma, sigma)


def as_matrix(sigma: A) -> A:
    """Return diagonal noise (..., d) as a full matrix (..., d, d)."""
    return sigma.diag_embed() if is_tensor(sigma) else sigma[..., None] * identity(sigma)


def identity(x: Array) -> Array:
    """Return the identity matrix (d, d) for ``x`` of shape (..., d), in the library of ``x``."""
    if is_tensor(x):
        return x.new_ones(x.shape[-1]).diag()
    return namespace(x).eye(x.shape[-1], dtype="f4" if tolerances.is_single(epsilon(x)) else "f8")
