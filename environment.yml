name: nhcsr-fenics
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpi4py
  - petsc4py
  - charset-normalizer>=3.4
  - flopy>=3.9,<4
  - h5py>=3.12
  - lazy-loader>=0.4
  - llvmlite>=0.45
  - matplotlib-base>=3.8
  - meshio>=5.3.5
  - netcdf4>=1.7
  - numba>=0.62,<0.69
  - numpy>=2
  - pillow>=11
  - psutil>=5.9
  - pytorch>=2.9
  - safetensors>=0.4
  - scikit-image>=0.24
  - scipy>=1.13
  - threadpoolctl>=3.5
  - tifffile>=2024.1.30
  - tqdm
  - pip
  - pip:
      # conda's builds of this and of DOLFINx's ADIOS2 can need different versions of c-blosc2.
      - imagecodecs>=2024.6.1
      # conda-forge does not have it, and PyPI has no wheel of it for Linux on ARM.
      - opm>=2026.4; platform_machine != 'aarch64'
