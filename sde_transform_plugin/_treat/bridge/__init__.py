"""The bridge: an Euler step that averages each jump of the drift over the path within the step.

Given the step's Brownian increment, the path between the ends of the step is a Brownian bridge.
``formulas`` has the mathematics for one jump. ``groups`` and ``step`` apply it to systems with many
jumps, and ``build`` sets it up from the measured jumps.
"""
