"""Finding the jumps of a black box from its values."""
