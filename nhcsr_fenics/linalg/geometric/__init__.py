"""Multigrid on regular 2D grids."""
