"""Samples and the loss of `gated`, the model of the exact solution."""
