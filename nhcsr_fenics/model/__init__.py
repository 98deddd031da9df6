"""The networks and their checkpoints: torch, with no DOLFINx and no MPI."""

from .. import compat

compat.load_apart("torch")
