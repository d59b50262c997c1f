"""The numerical tolerances of the package, each with its purpose.

They are grouped by their unit. Most serve the search for jumps, which calls the model at trial
states and has to tell a real jump from rounding error. A *switch* is an operation at which a model
may jump, such as a comparison. Its *switching function* is 0 at the place of the jump.
"""

# Multiples of the dtype's machine epsilon ε.
ROOT = 4
"""The error in the position of a computed root, or of a number that the user typed."""
COMPARISON = 8
"""The difference in rounding between a user's comparison, such as ``a * y > b``, and the switching
function that describes it."""
EVALUATION = 16
"""The rounding error of one evaluation of a model, which takes a few operations."""
DIFFERENCE = 64
"""The rounding error of a difference of two evaluations, which round independently."""
EXTRAPOLATION = 256
"""The error of a prediction from slopes or periods that were themselves measured."""
REORDERING = 1000
"""The error from doing the same sums in another order, as in a batch of another size."""

# Relative tolerances, which are the same for every dtype.
SMALLEST_JUMP = 1e-9
"""The smallest jump that counts, relative to the drift. Library functions have smaller jumps where
they change from one approximation to another."""
SMALLEST_SPOTTED = 1e-7
"""The smallest relative jump that the quick check for jumps reports. It is above ``SMALLEST_JUMP``
because that check calls the model too few times to rule out the tiny jumps of library functions."""
ROUGHNESS = 1e-5
"""If a polynomial fits the drift on a segment to this accuracy, the segment is not searched."""
SAME_SIZE = 1e-6
"""Two measured jumps have the same size if they agree to this accuracy. A transform that is built
for one of them leaves at most this fraction of the other."""
NOISE_JUMP = 1e-4
"""The smallest jump of the noise that counts, relative to the variance. A smaller jump causes less
error than the time step does."""
INTEGRAND_JUMP = 1e-3
"""The smallest relative jump that counts in the integrand of torchsde's ``logqp``. A smaller jump
biases the gradient by less than the sampling error."""
REMAINING_JUMP = 0.01
"""The fraction of a jump that may remain after the transform without voiding the guarantee of
convergence."""
PARALLEL = 1e-6
"""Two normals are parallel if 1 − cos² of their angle is below this. It allows for normals that
were computed by finite differences."""
TANGENT = 1e-5
"""The transforms for two planes count as commuting if the jump vector at each plane is parallel to
the other plane, to this accuracy."""
TRACE = 1e-4
"""The allowed difference between a step of the model and the same step of its trace (the recording
of its operations). The constants of the model may have been rounded to float32."""
POLE = 1e-3
"""A function is taken to have no pole at a point if its absolute value grows by less than this
fraction between two samples that approach the point."""
SINGULAR = 1e-3
"""When a matrix from finite differences is inverted, singular values below this fraction of the
largest are treated as 0."""
CROWDED = 1e-6
"""Smoothing replaces a switch by a blend of some width. If the next switch is closer than this
fraction of the width, the two switches count as coinciding."""
RARE = 2e-3
"""The fraction of trial states that may disagree with the rest because they happen to lie on
another jump."""

# Fractions of a coordinate's length scale, which is the typical size of its changes.
SMALL_MOVE = 1e-3
"""A move that is short enough for a smooth function to be linear over it, but much larger than
rounding error."""
ONE_JUMP = 1e-4
"""An interval this short that contains a known jump is assumed to contain no other jump."""
SECANT_ROOT = 1e-8
"""The accuracy with which a few steps of the secant method locate a curved surface."""

# Absolute values.
NEGLIGIBLE = 1e-30
"""A tiny number that keeps a divisor away from 0, and is still representable in float32."""
UNREACHABLE = 1e15
"""No path reaches a position this large, and floats there are too coarse to locate a jump."""
ABSENT = 1e30
"""The distance to a switch or a wall that does not exist. Infinity would lead to NaN."""

# Fractions of a time step.
ON_GRID = 1e-6
"""A time this close to a grid point counts as that point. Otherwise the rounding error in a sum of
steps would cause a tiny extra step."""
SAME_STEP = 1e-9
"""Steps whose lengths agree to this accuracy differ only by the rounding of float64 times."""
ON_GIVEN_GRID = 1e-4
"""Like ``ON_GRID``, but for the grid of Brownian increments that the user supplies. It is looser
because that grid may have very many steps."""
EVEN_STEPS = 1e-5
"""The amount by which the steps of ``tspan`` may differ, as steps from ``np.arange`` do."""


def is_single(eps: float) -> bool:
    """Return whether ``eps`` is the machine epsilon of float32 rather than of float64."""
    return eps > 1e-10
