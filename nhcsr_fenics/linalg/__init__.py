"""Linear algebra on arrays: operators, two multigrid methods and conjugate gradients.

`pixel_solver` and `reference` are the ways in. Both use the one method of conjugate gradients (CG)
in `krylov`. Only `petsc` imports PETSc, which is optional.

Throughout, K is a symmetric positive semidefinite matrix, and M is a preconditioner, which
approximates the inverse of K. The energy of a vector u is u . K u, and its energy norm is the
square root of that. A "field" is an array over a rank's nodes, laid out as `grid.grid` describes.
"""
