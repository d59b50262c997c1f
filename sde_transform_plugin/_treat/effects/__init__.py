"""Effects: everything that acts within a step besides Euler's move.

``step`` defines their interface. The effects are in ``resets`` (events at a barrier), ``stops``,
``arrivals`` (Poisson events), ``skew`` (jumps of the noise), ``reflection`` (walls) and
``jump_time``. They are built by ``interruptions``, ``interfaces`` and ``walls``.
"""
