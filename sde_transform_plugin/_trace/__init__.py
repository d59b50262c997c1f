"""Tracing array code for one path into straight-line scalar code, which compiles to vector lanes.

Arrays dissolve into scalars, so a small system costs no allocation. A dense matrix stays whole.
"""

from .operators import equip

equip()
