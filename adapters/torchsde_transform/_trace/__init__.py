"""Tracing torch code to scalar symbols, for the kernel."""
