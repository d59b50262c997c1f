"""The change of variables. ``formulas`` has the method; the rest extends it to systems."""
