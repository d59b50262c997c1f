"""Finding the jumps of a black-box drift from its values alone."""
