"""A drop-in replacement for torchsde that solves SDEs whose drift jumps.

Use it as ``import torchsde_transform as torchsde``. ``sdeint`` and ``sdeint_adjoint`` take
torchsde's arguments, find the jumps of the drift, and treat them so that both the paths and their
gradients are accurate. Any public name that this package does not define is taken from torchsde.
"""

import sys
from typing import Any

from sde_transform_plugin import Event, JumpWarning, Plane, PoissonEvent, Surface, Threshold
from sde_transform_plugin._interface import require as _require

_require("torch", "torch")
_torchsde = _require("torchsde", "torch")

from torchsde import (  # noqa: E402
    BaseBrownian,
    BaseSDE,
    BrownianInterval,
    BrownianPath,
    BrownianTree,
    ReverseBrownian,
    SDEIto,
    SDEStratonovich,
    brownian_interval_like,
)

from . import _stored  # noqa: E402
from ._ensemble.calls import expectation, simulate  # noqa: E402
from ._gradcheck import gradcheck  # noqa: E402
from ._solvers import sdeint, sdeint_adjoint  # noqa: E402
from ._study import convergence  # noqa: E402
from ._wrapper import TransformedSDE, transform  # noqa: E402

__all__ = [
    "BaseBrownian",
    "BaseSDE",
    "BrownianInterval",
    "BrownianPath",
    "BrownianTree",
    "Event",
    "JumpWarning",
    "Plane",
    "PoissonEvent",
    "ReverseBrownian",
    "SDEIto",
    "SDEStratonovich",
    "Surface",
    "Threshold",
    "TransformedSDE",
    "brownian_interval_like",
    "convergence",
    "expectation",
    "gradcheck",
    "sdeint",
    "sdeint_adjoint",
    "simulate",
    "transform",
]

# Pickles record a class's module, so give them the public one, which does not change.
TransformedSDE.__module__ = __name__
_stored.register_old_names()  # Let pickles that name removed modules or classes still load.
# Make imports such as `from torchsde_transform.settings import ...` work as they do for torchsde.
for _name in ("settings", "types"):
    sys.modules[f"{__name__}.{_name}"] = getattr(_torchsde, _name)


def __getattr__(name: str) -> Any:
    """Return torchsde's attribute of this name, such as ``settings`` or ``__version__``."""
    if name.startswith("_") and name != "__version__":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_torchsde, name)
