"""Multigrid on the graph of the unknowns, for any dimension and contrast."""
