"""Ensembles and expectations for torchsde models."""
