"""Coefficient files, XDMF and plots."""
