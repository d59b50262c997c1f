"""Tracing array code for one path into straight-line scalar code, which compiles to vector lanes.

Numba compiles a function that builds arrays to one heap allocation a call, and freezes its globals.
A trace has neither fault: arrays dissolve into scalars, and each solve traces afresh.
"""

from .operators import equip

equip()
