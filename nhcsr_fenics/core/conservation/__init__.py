"""Locally conservative flows: flows through the faces of a grid that balance in every cell.

The gradient of a finite element solution does not balance cell by cell, but what the elements take
in at their corners does. `faces` turns those inflows into flows through faces, `ground` finds where
Dirichlet conditions absorb flow, and `balance` removes what the solver's tolerance has left over.

Arrays are over this rank's cells. A *padded* one has one more cell on every side, and its first and
last rows belong to the neighbouring ranks. An *array of faces* is `[axis, *padded cells]`, and
holds each cell's lower face along the axis. A flow is positive towards the higher cell.
"""
