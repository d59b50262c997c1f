"""Choosing a treatment for the jumps, and applying it."""
