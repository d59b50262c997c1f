"""Checking and converting the initial states ``y0``.

torchsde accepts only a tensor of shape (batch, d). This package also accepts arrays, nested lists,
integers and single numbers, and converts them here.
"""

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
"""A flat ``y0`` of up to this many values is always read as one state, even if the number of paths
happens to be the same."""


def read_start(
    y0: ArrayLike, sde: object, bm: BaseBrownian | None = None, any_dtype: bool = False
) -> Tensor:
    """Return ``y0`` as a floating-point tensor of shape (batch, d). A flat list is one path.

    A floating-point tensor keeps its dtype and device. Any other input gets the dtype and device of
    ``bm``, or of the model's tensors if there is no ``bm``. As an exception, a floating-point array
    keeps its dtype if the result is on the CPU.

    Jumps cannot be treated in complex or half-precision dtypes, so these raise an error unless
    ``any_dtype`` is true.
    """
    if isinstance(y0, (list, tuple)) and y0 and not hasattr(y0[0], "__len__"):
        y0 = [y0]
    try:
        start = torch.as_tensor(y0)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"y0 must be a tensor of shape (batch, d), got {y0!r}.") from None
    if start.is_complex() and not any_dtype:
        raise ValueError("y0 must be real. Split a complex equation into two real ones.")
    has_float_dtype = (hasattr(y0, "dtype") and start.is_floating_point()) or start.is_complex()
    if not (has_float_dtype and torch.is_tensor(y0)):
        tensors = (value for _, _, value in attributes(sde) if torch.is_tensor(value))
        floating = (tensor for tensor in tensors if tensor.is_floating_point())
        default = start.new_empty(0, dtype=torch.get_default_dtype())
        template = bm if bm is not None else next(floating, default)
        keeps_dtype = has_float_dtype and (template.device.type == "cpu" or start.is_complex())
        dtype = start.dtype if keeps_dtype else template.dtype
        start = torch.as_tensor(y0, dtype=dtype, device=template.device)
    if start.dtype not in (torch.float32, torch.float64) and not any_dtype:
        raise ValueError(
            f"y0 is {start.dtype}, too coarse to locate a jump. Use float32 or float64."
        )
    if start.numel() == 0 or (start.ndim != 2 and start.numel() > 1):
        raise ValueError(
            f"y0 has shape {tuple(start.shape)}, but must have (batch, d). Use y0[:, None] for "
            "many paths of a scalar equation, or y0[None] for one path of a system."
        )
    with contextlib.suppress(RuntimeError):  # Under `torch.func.vmap`, values cannot be read.
        if not start.isfinite().all():
            raise ValueError("y0 must be finite, but holds NaN or infinity.")
    return start if start.ndim == 2 else start.reshape(1, 1)


def refuse_ambiguous_start(y0: ArrayLike, start: Tensor, paths: int, equation: Equation) -> None:
    """Raise an error if a flat ``y0`` was probably meant as one initial value for each path.

    A flat ``y0`` is read as a single state with many coordinates, and ``start`` is that state, of
    shape (1, d). The reading is doubtful if d equals the number of paths and the model also accepts
    one-dimensional states.
    """
    if not _LARGEST_USUAL_SYSTEM < start.shape[1] == paths or to_numpy(y0).ndim != 1:
        return
    column = start.detach().T.clone()
    try:
        with equation.preserve_state():
            equation.check_shapes(0.0, column)
    except Exception:  # A model may raise any exception for states of the wrong dimension.
        return
    raise ValueError(
        f"y0 is flat and has {paths} values, as many as there are paths. Pass y0[:, None] for one "
        f"start for each path, or y0[None] for one start of a system with {paths} coordinates."
    )


def read_starts(y0: ArrayLike, sde: object, paths: int | None) -> tuple[Tensor, int | None]:
    """Return the initial states of an ensemble, and the number of paths if it is known.

    ``y0`` is either one state for all paths, which may be flat, or one state for each path. The
    returned tensor has the shape (1, d) or (paths, d).
    """
    flat = isinstance(y0, (Tensor, np.ndarray)) and y0.ndim == 1
    start = read_start(cast(Tensor, y0)[None] if flat else y0, sde)
    return start, paths_of_starts(len(start), paths)
