"""Initial values as people type them."""

from __future__ import annotations

import contextlib
from typing import cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torchsde import BaseBrownian

from sde_transform_plugin._interface import paths_of_starts, to_numpy

from .equation import Equation
from .state import attributes

_LARGEST_USUAL_SYSTEM = 4
"""A flat start of up to so many values is a system's, even if there are just as many paths."""


def read_start(
    y0: ArrayLike, sde: object, bm: BaseBrownian | None = None, any_dtype: bool = False
) -> Tensor:
    """A floating tensor (batch, d). A flat list is one path.

    Values without a floating dtype take that of ``bm``, or else of the model's tensors. What
    is no tensor goes to their device, and on an accelerator takes their dtype too.
    ``any_dtype`` lets complex and half precision through, in which no jump can be treated.
    """
    if isinstance(y0, (list, tuple)) and y0 and not hasattr(y0[0], "__len__"):
        y0 = [y0]
    try:
        given = torch.as_tensor(y0)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"y0 must be a tensor of shape (batch, d), got {y0!r}.") from None
    if given.is_complex() and not any_dtype:
        raise ValueError("y0 must be real. Split a complex equation into two real ones.")
    typed = (hasattr(y0, "dtype") and given.is_floating_point()) or given.is_complex()
    if not (typed and torch.is_tensor(y0)):
        tensors = (value for _, _, value in attributes(sde) if torch.is_tensor(value))
        floating = (each for each in tensors if each.is_floating_point())
        pattern = (
            bm
            if bm is not None
            else next(floating, given.new_empty(0, dtype=torch.get_default_dtype()))
        )
        kept = typed and (pattern.device.type == "cpu" or given.is_complex())
        dtype = given.dtype if kept else pattern.dtype
        given = torch.as_tensor(y0, dtype=dtype, device=pattern.device)
    if given.dtype not in (torch.float32, torch.float64) and not any_dtype:
        raise ValueError(
            f"y0 is {given.dtype}, too coarse to locate a jump. Use float32 or float64."
        )
    if given.numel() == 0 or (given.ndim != 2 and given.numel() > 1):
        raise ValueError(
            f"y0 has shape {tuple(given.shape)}, but must have (batch, d). Use y0[:, None] for "
            "many paths of a scalar equation, or y0[None] for one path of a system."
        )
    with contextlib.suppress(RuntimeError):  # vmap hides the values
        if not given.isfinite().all():
            raise ValueError("y0 must be finite, but holds NaN or infinity.")
    return given if given.ndim == 2 else given.reshape(1, 1)


def refuse_ambiguous_start(y0: ArrayLike, start: Tensor, paths: int, equation: Equation) -> None:
    """A flat ``y0`` is one start of a system. If it is as long as there are paths, and the model
    takes a single column too, it was more likely meant as one start for each path."""
    if not _LARGEST_USUAL_SYSTEM < start.shape[1] == paths or to_numpy(y0).ndim != 1:
        return
    column = start.detach().T.clone()
    try:
        with equation.preserve_state():
            equation.check_shapes(0.0, column)
    except Exception:  # the model may refuse another width in any way
        return
    raise ValueError(
        f"y0 is flat and has {paths} values, as many as there are paths. Pass y0[:, None] for one "
        f"start for each path, or y0[None] for one start of a system with {paths} coordinates."
    )


def read_starts(y0: ArrayLike, sde: object, paths: int | None) -> tuple[Tensor, int | None]:
    """One start for all paths, which may be a vector, or one for each; and how many paths that
    makes, if it is known."""
    flat = isinstance(y0, (Tensor, np.ndarray)) and y0.ndim == 1
    start = read_start(cast(Tensor, y0)[None] if flat else y0, sde)
    return start, paths_of_starts(len(start), paths)
