"""Smoothing a torch drift, by blending each switch as the drift performs it."""
