"""Turn the arguments of ``expectation`` into a ``Problem`` for the core: a model, start and payoff.

For gradients, this module also lists the *blind spots*, which are dependences that backpropagation
misses, such as a payoff that jumps. Those need finite differences, so it also builds the same
problem with a parameter shifted. A *trained* tensor is one that requires a gradient.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from sde_transform_plugin._interface import (
    MEASURED_STEPS,
    BlindSpot,
    EnsembleModel,
    Interruptions,
    Level,
    Problem,
    Request,
    read_payoff,
)

from .._model.trained import with_values
from .._solve.dynamics import Dynamics
from .host import TorchHost
from .payoffs import with_gradients
from .preparing import TRIAL_ROWS, Job, prepare
from .trained import TrainedTensors


@dataclass(frozen=True)
class EstimateCall:
    """The arguments of one call of ``expectation``.

    Attributes:
        arguments: The arguments that may hold trained tensors, by name. The model's key is "".
        request: The treatment of the jumps that the user asked for.
        names: torchsde's ``names`` argument, which renames the model's methods.
    """

    arguments: dict[str, Any]
    span: tuple[float, float]
    request: Request
    names: dict[str, str] | None

    def prepared(self, differentiates: bool) -> EnsembleModel:
        """Find and treat the model's jumps, and return the model ready to be solved."""
        arguments = self.arguments
        span = self.span
        dt = (span[1] - span[0]) / MEASURED_STEPS
        interruptions = Interruptions.of(arguments["events"], arguments["stop"])
        job = Job(
            sde=arguments[""],
            ts=span,
            dt=dt,
            span=span,
            jumps=arguments["jumps"],
            request=self.request,
            names=self.names,
            reflect=arguments["reflect"],
            interruptions=interruptions,
            differentiates=differentiates,
        )
        return prepare(job, arguments["y0"], TRIAL_ROWS)

    def problem(self, model: EnsembleModel) -> Problem:
        """Check the payoffs, and return the problem for a prepared ``model``."""
        if model.treated.probes.model.fixed_rows:
            raise ValueError(
                "An expectation needs independent paths of one model, but this model's rows are "
                "coupled or have parameters of their own. Use simulate."
            )
        payoffs = (self.arguments[name] for name in ("terminal", "running", "at_stop"))
        read = _dynamics_of(model).equation.read_function
        return Problem(model, self.arguments["y0"], read_payoff(model, read, *payoffs))

    def with_gradients(
        self, model: EnsembleModel
    ) -> tuple[Problem, Callable[[Level], TrainedTensors]]:
        """Return the problem set up for gradients, and a function that finds its trained
        tensors."""
        problem = self.problem(model)
        dynamics = _dynamics_of(model)
        payoff, blind_spots = with_gradients(
            problem.payoff, dynamics, self.span, model.builder.stops
        )
        blind_spots += dynamics.blind_spots(model.builder, in_estimate=True)
        blind_spots += map(BlindSpot, dynamics.gradient_faults())
        if model.treated.caveats.left_in:
            blind_spots.append(BlindSpot("A path has no gradient through a jump that is left in."))
        arguments = self.arguments
        methods = dynamics.equation.methods
        # The objects that may hold trained tensors, by name.
        holders = {"y0": arguments["y0"], "": arguments[""], **methods} | arguments
        shifted_problem = functools.partial(self._shifted_problem, model)
        trained = functools.partial(
            TrainedTensors, holders, shifted_problem, blind_spots, model.treated.probes
        )
        return problem._replace(payoff=payoff), trained

    def _shifted_problem(self, model: EnsembleModel, values: Mapping[int, Tensor]) -> Problem:
        """Return the problem with some tensors replaced. ``values`` maps their ids to new values.

        The treatment of ``model`` is kept. Two treatments give slightly different results, and a
        difference quotient would magnify that discrepancy.
        """
        request = self.request
        if (treatment := model.treated.choice.treatment) != "none":
            request = replace(request, treatment=treatment)
        call = replace(self, arguments=with_values(self.arguments, values), request=request)
        with torch.no_grad():
            shifted_model = call.prepared(differentiates=False)
            # If the model was compiled, its code has passed the check of the trace already.
            shifted_model.host.is_trusted = model.is_compiled
            # Let each event fire as often within one step as it may in the unshifted model.
            slots = model.builder.interruptions.slots
            shifted_model.builder = shifted_model.builder.with_slots(
                replace(shifted_model.interruptions, slots=slots)
            )
            return call.problem(shifted_model)


def _dynamics_of(model: EnsembleModel) -> Dynamics:
    return cast(TorchHost, model.host).dynamics
