"""Finding where a model's drift or noise jumps, and measuring those jumps.

The result is a ``Findings``, from which ``_policy`` chooses a treatment. To follow the work, start
with ``by_trace``, which drives it for NumPy models, and then read ``measure``.
"""
