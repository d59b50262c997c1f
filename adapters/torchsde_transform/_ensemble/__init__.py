"""``simulate``, ``expectation`` and ``compile=True`` for torchsde models.

The core's package ``_ensemble`` does the solving. This package prepares a torch model for it, and
connects the results to autograd.
"""
