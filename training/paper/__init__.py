"""Samples, losses and rivals of `paper`."""
