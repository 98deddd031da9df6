"""Regular grids, their partition between MPI ranks, and functions on them.

Start with `box` for the conventions on axes and sides, and `grid` for the layout of a field.
`piecewise`, `nodal` and `fields` are the ways to represent a function, and `sampling` evaluates
any of them on a grid. Nothing here uses DOLFINx.
"""
