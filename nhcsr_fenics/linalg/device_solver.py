"""The solve on the pixel grid on a torch device, in one process."""

from ..runtime.libraries import Tensor, is_tensor, to_device, to_numpy
from .aggregation.device_graph import link
from .aggregation.graph_solver import GraphSolver
from .cell_matrices import System
from .device_matrices import DeviceMatrices
from .krylov import Convergence, Descent, Goal, Target, Tick, silent
from .pixel_solver import PixelSolver

_RTOL_FACTOR = 0.5
"""Jacobi sweeps see less of an error than Gauss-Seidel sweeps do, so they need a lower rtol."""


class DeviceSolver(PixelSolver):
    """A `PixelSolver` whose set-up and iterations stay on a device. It takes arrays or tensors.

    Args:
        system: The matrix. What is not yet on the device is sent there.
        like: Any tensor on that device.
        prefix: The prefix of the PETSc options, of which the user must have set none.
    """

    solver: GraphSolver

    def __init__(self, system: System, like: Tensor, prefix: str) -> None:
        grid, classes, conductance = system.matrices
        if not is_tensor(classes):
            classes = to_device(like, classes.view("int32"))
        matrices = DeviceMatrices(grid, classes, to_device(like, conductance))
        sink = None if system.sink is None else to_device(like, system.sink)
        self._system = system._replace(matrices=matrices, sink=sink)
        self._grid = grid
        self._rtol_factor = _RTOL_FACTOR
        self.fixed = system.dirichlet.owned(grid)
        graph, self._nodes = link(matrices, self.fixed, sink, system.lengths)
        self.solver = GraphSolver(graph, prefix)

    def solve(self, u: Tensor, load: Tensor, goal: Goal, tick: Tick = silent) -> Convergence:
        on_device = to_device(self._nodes, u)
        if load is not None:
            load = to_device(self._nodes, load)
        convergence = super().solve(on_device, load, goal, tick)
        if not is_tensor(u):
            u[...] = to_numpy(on_device)
        return convergence

    def close(self) -> None:
        """Free the device's memory now. Results may keep the solver itself for much longer."""
        super().close()
        for name in ("_system", "_nodes"):
            vars(self).pop(name, None)

    def _unknowns_of(self, field: Tensor) -> Tensor:
        return field.take(self._nodes)

    def _run(self, residual: Tensor, u: Tensor, target: Target, tick: Tick) -> Descent:
        def add(factor: float, step: Tensor) -> None:
            u.view(-1).index_add_(0, self._nodes, step, alpha=factor)

        return self.solver.run(residual, add, target, tick)
