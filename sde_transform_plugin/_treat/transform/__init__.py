"""The transform: a change of variables that removes the jumps from the drift.

``formulas`` has the method for one jump in one dimension. ``thresholds``, ``planes`` and
``surface`` extend it to systems, ``composition`` chains their maps, and ``build`` creates the maps
from the measured jumps.
"""
