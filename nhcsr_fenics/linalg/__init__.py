"""Operators, multigrid and CG: arrays and PETSc, with no DOLFINx and no torch."""
