"""Fluxes through the faces of a grid that balance in every cell."""
