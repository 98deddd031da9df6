from .analysis.flow import flow as flow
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
from .fenics.functions.upscaling import upscale as upscale
from .fenics.gradients.gradient import gradient as gradient
from .fenics.results.derived import cell_means as cell_means
from .fenics.results.derived import flux as flux
from .formats.read import read_coefficient as read_coefficient
from .formats.read import read_scan as read_scan
from .media.scan import Scan as Scan
from .runtime.diagnostics import AmbiguousInputWarning as AmbiguousInputWarning
from .runtime.diagnostics import IgnoredInputWarning as IgnoredInputWarning
from .runtime.diagnostics import IllPosedWarning as IllPosedWarning
from .runtime.diagnostics import ResolutionWarning as ResolutionWarning
from .runtime.diagnostics import TrainingRangeWarning as TrainingRangeWarning

__version__: str
