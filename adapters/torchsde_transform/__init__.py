"""torchsde for drifts that jump: ``import torchsde_transform as torchsde``."""

import sys
from typing import Any

from sde_transform_plugin import Event, JumpWarning, Plane, PoissonEvent, Surface, Threshold
from sde_transform_plugin._interface import require as _require

_require("torch", "torch")
_host = _require("torchsde", "torch")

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

TransformedSDE.__module__ = __name__  # which pickles name
_stored.register_old_names()
for _name in ("settings", "types"):
    sys.modules[f"{__name__}.{_name}"] = getattr(_host, _name)


def __getattr__(name: str) -> Any:
    """The host's other names, such as ``settings`` and ``__version__``."""
    if name.startswith("_") and name != "__version__":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_host, name)
