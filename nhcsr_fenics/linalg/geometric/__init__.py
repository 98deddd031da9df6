"""Geometric multigrid on regular 2D grids, with damped Jacobi smoothing.

`grid_solver` solves on the pixel grid, whose operators are `NinePoint`s. The reference solve uses
the same V-cycle on `Q1Operator`s. Fields are `[y, x]`, and north is the direction of rising y.
"""
