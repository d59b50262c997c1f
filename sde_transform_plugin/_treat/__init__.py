"""Builds the treatment that ``_policy`` chose for a model's jumps, and takes steps with it.

``apply.treat`` is the entry point. It returns a ``Treated``, from which ``scheme`` takes steps.
``transform`` holds the change of variables, ``bridge`` the step that averages a jump over a
Brownian bridge, and ``effects`` the walls, events, stops and jumps of the noise.
"""
