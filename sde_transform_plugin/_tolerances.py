"""When two numbers count as the same, and why."""

# In units of the dtype's rounding, ε.
ROOT = 4
"""A root, or a number that was typed, is located as closely as floats allow."""
COMPARISON = 8
"""A user's comparison, such as ``a * y > b``, rounds otherwise than the switching function."""
EVALUATION = 16
"""One evaluation of a model, which takes a few operations."""
DIFFERENCE = 64
"""Evaluations at two points, which round independently and may cancel."""
EXTRAPOLATION = 256
"""A prediction from slopes or periods that were measured themselves."""
REORDERING = 1000
"""The same sums in another order, as in a batch of another size."""

# Relative to the quantity itself, whatever the dtype.
SMALLEST_JUMP = 1e-9
"""Of the drift. Library functions have seams below this, between their approximations."""
SMALLEST_SPOTTED = 1e-7
"""The same for a quick check, which has no calls to spare for following those seams."""
ROUGHNESS = 1e-5
"""A segment that a polynomial fits so well has no jump worth a closer look."""
SAME_SIZE = 1e-6
"""Two measurements of a jump. A map made for one leaves no more than this of the other."""
NOISE_JUMP = 1e-4
"""Of the variance. A smaller jump of the noise does less harm than the step does."""
INTEGRAND_JUMP = 1e-3
"""Of the ``logqp`` integrand. A smaller jump biases its gradient by less than sampling shows."""
REMAINING_JUMP = 0.01
"""So much of a jump may be left by its map, with the guarantee intact."""
PARALLEL = 1e-6
"""1 − cos² of the angle between two normals, which may have been found by differences."""
TANGENT = 1e-5
"""The share of a jump that may push across another plane, with their maps still commuting."""
TRACE = 1e-4
"""Between the moves of a trace and of its model, whose constants may be rounded to float32."""
POLE = 1e-3
"""Values that grow by less on the way to a point have a limit there."""
SINGULAR = 1e-3
"""A matrix that was measured by differences has no inverse in directions this weak."""
CROWDED = 1e-6
"""A switch with less than this of a blend's width to itself coincides with the next one."""
RARE = 2e-3
"""So few of the probes may have fallen on another jump by chance."""

# Relative to a coordinate's length scale.
SMALL_MOVE = 1e-3
"""A move over which a smooth function is straight, and which rounding does not blur."""
ONE_JUMP = 1e-4
"""A bracket this short that holds a known jump is taken to hold no other."""
SECANT_ROOT = 1e-8
"""A few steps of the secant method come no closer to a curved switch."""

# Absolute.
NEGLIGIBLE = 1e-30
"""Keeps a divisor from 0, in float32 too."""
UNREACHABLE = 1e15
"""No path gets to a place so far away, and floats there are too sparse to place a jump."""
ABSENT = 1e30
"""The distance to a switch that does not exist. Infinity would turn into NaN."""

# In steps.
ON_GRID = 1e-6
"""A time this close to a step is that step. Sums of steps drift, and would leave a sliver."""
SAME_STEP = 1e-9
"""Steps whose lengths are this close differ only by the rounding of float64 times."""
ON_GIVEN_GRID = 1e-4
"""The same for the spacing of given increments, of which there may be very many."""
EVEN_STEPS = 1e-5
"""How much the steps of a ``tspan`` may differ, as those of ``np.arange`` do."""


def is_single(eps: float) -> bool:
    """Whether ε is that of float32."""
    return eps > 1e-10
