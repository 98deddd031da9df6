"""Flow and diffusion through a 2D or 3D image of the conductivity, at the cost of a coarse solve.

These names work without DOLFINx:

- `read_coefficient`, `read_scan` and `Scan` give an image of the conductivity A.
- `effective_conductivity` and `tortuosity` compute the properties of a whole sample.
- `flow` solves for the flow through a sample, as arrays, a picture or a file.
- `resolution_error` estimates the error that is due to a scan's limited resolution.

These names need DOLFINx:

- `correct` and `Corrector` turn a coarse solution into a fine one.
- `coefficient` puts A into your forms, and `solve_coarse` makes a coarse solution without forms.
- `upscale` gives each cell of your mesh a tensor, which makes a plain solve more accurate.
- `flux` and `cell_means` derive fields from a result.
- `gradient` differentiates a functional of results.
- `write_xdmf`, `TimeSeries` and `plot` write files for ParaView, and pictures.

Using a name whose library is missing raises an ImportError that says what to install. The modules
below this one are not public.
"""

import contextlib
import sys
from typing import Any

import lazy_loader

from .runtime import garbage, installation

__version__ = "0.2.0"

# This is done at once, so that h5py and DOLFINx work in the user's script in any order of imports.
sys.meta_path.insert(0, installation.H5pyApart)
installation.find_mpi()

# The public names are listed in __init__.pyi, and each is imported when it is first used.
_load, _, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    with garbage.without_collection(), installation.without_f2py():
        globals()[name] = _load(name)
    return globals()[name]


def __dir__() -> list[str]:
    """List the names that this installation can load, since `help` loads all that are listed."""
    for name in __all__:
        with contextlib.suppress(ImportError):
            __getattr__(name)
    return [name for name in globals() if name in __all__ or name.startswith("__")]
