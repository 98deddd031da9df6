"""Aggregation multigrid on the graph of the unknowns, for any dimension and any contrast.

`linking` turns element matrices into a `graph`, `aggregates` coarsens that graph, and `k_cycle`
runs the cycle on its levels. `graph_solver` puts CG around the cycle. The method follows Notay,
"An aggregation-based algebraic multigrid method" (2010), with aggregates that a grid guides.
"""
