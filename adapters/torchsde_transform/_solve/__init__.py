"""The stages of a solve: find and treat the model's jumps, run torchsde, and map the paths back.

``solve`` drives a call. ``prepare`` builds the treated SDE, whose classes are in ``dynamics``,
``smoothed`` and ``stepped``. ``plan`` sets up and runs torchsde's solver.
"""
