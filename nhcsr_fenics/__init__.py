"""Correct a coarse DOLFINx solution through a pixel image into a fine one."""

import importlib
from typing import TYPE_CHECKING, Any

from . import compat

if TYPE_CHECKING:
    from .conductivity import effective_conductivity
    from .corrector import Corrector, correct
    from .fem.coarse import solve_coarse
    from .fem.coefficient import coefficient
    from .fem.flux import flux
    from .io.plots import plot
    from .io.read import read_coefficient
    from .io.xdmf import TimeSeries, write_xdmf

__version__ = "0.1.0"

__all__ = [
    "Corrector",
    "TimeSeries",
    "coefficient",
    "correct",
    "effective_conductivity",
    "flux",
    "plot",
    "read_coefficient",
    "solve_coarse",
    "write_xdmf",
]

# At once, so that h5py and meshio also work in the user's script whatever it imports next.
compat.load_apart("h5py")

# Names load on first use: torch takes seconds to import, and reading a file needs no DOLFINx.
_MODULES = {
    "Corrector": ".corrector",
    "TimeSeries": ".io.xdmf",
    "coefficient": ".fem.coefficient",
    "correct": ".corrector",
    "effective_conductivity": ".conductivity",
    "flux": ".fem.flux",
    "plot": ".io.plots",
    "read_coefficient": ".io.read",
    "solve_coarse": ".fem.coarse",
    "write_xdmf": ".io.xdmf",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name != "read_coefficient":
        importlib.import_module(".fem", __name__)  # Says how to get DOLFINx if it is missing.
    globals()[name] = getattr(importlib.import_module(_MODULES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
