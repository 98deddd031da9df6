"""Operators, multigrid and CG on grids: arrays and PETSc, with no DOLFINx and no torch."""
