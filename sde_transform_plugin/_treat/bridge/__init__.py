"""The bridge: an Euler step that averages a discontinuous drift over the path within the step.

Given the step's Brownian increment, the path between the ends of the step is a Brownian bridge.
A *jump* is a place in state space where the drift is discontinuous. ``formulas`` has the
mathematics for one jump, and ``groups`` and ``step`` apply it to systems with many jumps. ``build``
sets up the step from the jumps that were measured by calling the drift before the solve.
"""
