name: nhcsr-fenics
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - mpi4py
  - petsc4py
  - pytorch>=2.9
  - numpy>=2
  - h5py
  - meshio
  - matplotlib-base
  - numba
  - pillow
  - safetensors
  - scipy
  - threadpoolctl
  - tifffile
  - tqdm
  - pip
