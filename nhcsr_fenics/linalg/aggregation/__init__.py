"""Aggregation multigrid on the graph of the unknowns, for any dimension and any contrast.

`linking` turns element matrices into a `graph`, `aggregates` coarsens that graph, and `k_cycle`
runs the cycle on its levels, which `gauss_seidel` smooths. `graph_solver` puts CG around the cycle.
On a GPU, `device_graph`, `device_aggregates` and `jacobi` provide the levels of the same cycle.

The method follows Notay, "An aggregation-based algebraic multigrid method" (2010), with aggregates
that a grid guides.
"""
