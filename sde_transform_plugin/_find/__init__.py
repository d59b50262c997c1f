"""Finding where a drift jumps, at a cost that the solve itself sets."""
