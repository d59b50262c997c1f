"""Choosing how to treat a model's jumps.

``request`` holds what the user asked for, ``facts`` summarises the measured jumps, and ``table``
chooses the treatment from those two.
"""
