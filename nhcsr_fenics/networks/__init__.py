"""The neural networks, which predict each pixel's finite element from the pixels around it.

- `lifted` reproduces a finite element solution on a finer mesh, in 2D.
- `gated` reproduces the exact solution on blocks of constant A, in 2D and 3D.
- `smooth` gives the elements for scans of smooth interfaces, and restores noisy grey scans.
- `paper` is NH-CSR as it was published.

Nothing here uses DOLFINx or MPI. On the CPU, only `paper` needs torch.
"""
