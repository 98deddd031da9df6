"""NH-CSR as published: the network's field from u_h, left as it is unless `tol` asks for more."""

import numpy as np

from ..elements.samples import SampledProblem
from ..grid.grid import Grid
from ..networks.checkpoint import Stored
from ..networks.device import inference
from ..networks.paper.tiles import built, predict, unlike_training
from ..runtime.diagnostics import TrainingRangeWarning, warn
from ..runtime.parallel import raise_collectively
from ..runtime.timers import StageTimer
from .fine import FineMethod, Start

__all__ = ["Paper"]


class Paper(FineMethod):
    def __init__(
        self, network: Stored, r: tuple[int, ...], grid: Grid, stages: StageTimer, reused: bool
    ) -> None:
        super().__init__(r, grid, stages, reused)
        self._network = built(network)
        self._device = network.device

    def _start(self, samples: SampledProblem, tol: float | None) -> Start:
        coarse = samples.coarse
        assert coarse is not None
        A = samples.A[...]
        u = self.grid.field()
        with_torch = inference(self._device, with_torch=True)
        with self.stages("decode"), raise_collectively(self.grid.comm), with_torch:
            rows = samples.pixels.rows
            predict(self._network, coarse, A, rows, self._r, u[1:, 1:-1], self.stages.tick)
        samples.prescribe(u, self.grid)
        box = samples.box
        height, width = box.size / A.shape
        reasons = unlike_training(A, box.cells, width / height)
        reasons += _unlike_the_papers(samples, np.abs(coarse).max())
        if tol is None and reasons:
            warn(
                TrainingRangeWarning,
                f"the paper weights were not trained for {'; '.join(reasons)}. The result may be "
                "far off: use model='lifted', or pass tol=.",
            )
        return Start(u, tol)


def _unlike_the_papers(samples: SampledProblem, scale: float) -> list[str]:
    """List what differs from a constant source with u = 0 on the boundary, for u of that scale."""
    found = []
    levels = [term.level for term in samples.source]
    if not samples.is_uniform or not any(levels):
        found.append("a source f that is zero or not constant")
    if any(not side.whole or np.abs(side.values).max() > 1e-5 * scale for side in samples.traces):
        found.append("boundary values other than u = 0")
    if samples.reaction or samples.drive or samples.potential or samples.inside:
        found.append("other terms than -div(A grad u) = f")
    return found
