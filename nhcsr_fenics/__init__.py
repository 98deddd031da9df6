"""Correct a coarse DOLFINx solution through a pixel image into a fine one."""

import importlib
from typing import TYPE_CHECKING, Any

from . import compat

if TYPE_CHECKING:
    from .adapter.coarse_solve import solve_coarse as solve_coarse
    from .adapter.coefficient import coefficient as coefficient
    from .conductivity import effective_conductivity as effective_conductivity
    from .conductivity import resolution_error as resolution_error
    from .conductivity import tortuosity as tortuosity
    from .corrector import Corrector as Corrector
    from .corrector import correct as correct
    from .derived import cell_means as cell_means
    from .derived import flux as flux
    from .io.plots import plot as plot
    from .io.read import read_coefficient as read_coefficient
    from .io.read import read_scan as read_scan
    from .io.xdmf import TimeSeries as TimeSeries
    from .io.xdmf import write_xdmf as write_xdmf
    from .scan import Scan as Scan

__version__ = "0.1.0"

# At once, so that h5py, meshio and DOLFINx work in the user's script whatever it imports next.
compat.load_apart("h5py")
compat.find_mpi()

# Names load on first use: reading a file needs no DOLFINx.
_MODULES = {
    "Corrector": ".corrector",
    "Scan": ".scan",
    "TimeSeries": ".io.xdmf",
    "cell_means": ".derived",
    "coefficient": ".adapter.coefficient",
    "correct": ".corrector",
    "effective_conductivity": ".conductivity",
    "flux": ".derived",
    "plot": ".io.plots",
    "read_coefficient": ".io.read",
    "read_scan": ".io.read",
    "resolution_error": ".conductivity",
    "solve_coarse": ".adapter.coarse_solve",
    "tortuosity": ".conductivity",
    "write_xdmf": ".io.xdmf",
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _MODULES[name] not in (".io.read", ".scan"):
        importlib.import_module(".adapter", __name__)  # Says how to get DOLFINx if it is missing.
    globals()[name] = getattr(importlib.import_module(_MODULES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
