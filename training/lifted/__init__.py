"""Samples and the loss of `lifted`."""
