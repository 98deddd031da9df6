"""The solve on the user's own mesh, for problems that the pixel grid cannot represent.

The grid of pixels misses a well of 30 cm in a kilometre, and has no advection. For such problems
the user's mesh is refined, the user's forms are restated on it, and DOLFINx and PETSc solve them.
Upscaled tensors stand for the image in the diffusion term, and carry what the networks know of it.

Start at `solver.py`. A *level* is one refinement of the user's mesh. Its cells are the *pieces* of
a `Subdivision`, and the user's cells are their *parents*. Everything here is collective.
"""
