"""Flow and diffusion through a 2D or 3D image of the conductivity, at the cost of a coarse solve.

These need only NumPy's ecosystem:

    read_coefficient, read_scan, Scan       Read an image of the conductivity A from a file.
    effective_conductivity, tortuosity      Compute the properties of a whole sample.
    flow                                    Solve a flow through it, as arrays, a picture or a file.
    resolution_error                        Estimate what a scan's resolution leaves open in them.

These need DOLFINx too:

    correct, Corrector                      Turn a coarse solution into a fine one.
    coefficient, solve_coarse               Put A into a form, or make a coarse solution.
    upscale                                 Give each cell a tensor, for a better plain solve.
    flux, cell_means                        Derive fields from a result.
    gradient                                Differentiate a functional of results.
    write_xdmf, TimeSeries, plot            Write files for ParaView, and pictures.
"""

import contextlib
from typing import Any

import lazy_loader

from .runtime import garbage, installation

__version__ = "0.2.0"

# This is done at once, so that h5py and DOLFINx work in the user's script in any order of imports.
installation.load_apart("h5py")
installation.find_mpi()

# The public names are listed in __init__.pyi, and each is imported when it is first used.
_load, _, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    with garbage.without_collection():
        globals()[name] = _load(name)
    return globals()[name]


def __dir__() -> list[str]:
    """List the names that this installation can load, since `help` loads all that are listed."""
    for name in __all__:
        with contextlib.suppress(ImportError):
            __getattr__(name)
    return [name for name in globals() if name in __all__ or name.startswith("__")]
