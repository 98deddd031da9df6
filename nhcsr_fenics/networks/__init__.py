"""The networks and their checkpoints. No DOLFINx, no MPI, and on a CPU torch only for `paper`."""
