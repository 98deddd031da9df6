"""Boxes, each rank's part of them, and functions on them: arrays and MPI, with no DOLFINx."""
