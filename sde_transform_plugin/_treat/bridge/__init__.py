"""Steps that see their own noise. ``formulas`` has the method; the rest applies it to systems."""
