"""Correct a coarse DOLFINx solution through a pixel image into a fine one."""

import importlib
from typing import TYPE_CHECKING, Any

from .runtime import installation

if TYPE_CHECKING:
    from .core.conductivity import effective_conductivity as effective_conductivity
    from .core.conductivity import resolution_error as resolution_error
    from .core.conductivity import tortuosity as tortuosity
    from .fenics.coarse_solve import solve_coarse as solve_coarse
    from .fenics.corrector import Corrector as Corrector
    from .fenics.corrector import correct as correct
    from .fenics.exports.plots import plot as plot
    from .fenics.exports.writers import TimeSeries as TimeSeries
    from .fenics.exports.writers import write_xdmf as write_xdmf
    from .fenics.functions.coefficient import coefficient as coefficient
    from .fenics.results.derived import cell_means as cell_means
    from .fenics.results.derived import flux as flux
    from .formats.read import read_coefficient as read_coefficient
    from .formats.read import read_scan as read_scan
    from .media.scan import Scan as Scan

__version__ = "0.2.0"

# At once, so that h5py, meshio and DOLFINx work in the user's script whatever it imports next.
installation.load_apart("h5py")
installation.find_mpi()

# Names load on first use: reading a file needs no DOLFINx.
_MODULES = {
    "Corrector": ".fenics.corrector",
    "Scan": ".media.scan",
    "TimeSeries": ".fenics.exports.writers",
    "cell_means": ".fenics.results.derived",
    "coefficient": ".fenics.functions.coefficient",
    "correct": ".fenics.corrector",
    "effective_conductivity": ".core.conductivity",
    "flux": ".fenics.results.derived",
    "plot": ".fenics.exports.plots",
    "read_coefficient": ".formats.read",
    "read_scan": ".formats.read",
    "resolution_error": ".core.conductivity",
    "solve_coarse": ".fenics.coarse_solve",
    "tortuosity": ".core.conductivity",
    "write_xdmf": ".fenics.exports.writers",
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(_MODULES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
