"""The networks and their checkpoints: torch, with no DOLFINx and no MPI."""
