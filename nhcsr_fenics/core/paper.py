"""NH-CSR as published (Liu, Maier and Rupp, arXiv 2411.07576): a fine field straight from u_h."""

import numpy as np

from ..elements.samples import SampledProblem
from ..networks.device import inference
from ..networks.paper.tiles import built, predict, unlike_training
from ..runtime.arrays import Array
from ..runtime.diagnostics import Diagnostic, TrainingRangeWarning
from ..runtime.parallel import raise_collectively
from ..runtime.timers import StageTimer
from .plan import Plan


def predict_field(samples: SampledProblem, plan: Plan, stages: StageTimer) -> Array:
    """Run the network, and return its field on the reference grid with the Dirichlet values set.

    Args:
        samples: The problem, which holds the coarse solution.
        plan: Names the network and the reference grid.
        stages: Shows the progress.
    """
    assert samples.coarse is not None and plan.network is not None
    grid = samples.grid
    u = grid.field()
    with stages("decode"), raise_collectively(grid.comm):
        network = plan.device_network or plan.network
        module = built(network)
        rows = samples.pixels.rows
        with inference(network.device):
            A = samples.A[...]
            predict(module, samples.coarse, A, rows, plan.reference, u[1:, 1:-1], stages.tick)
    samples.prescribe(u, grid)
    return u


def diagnose(samples: SampledProblem) -> list[Diagnostic]:
    """Say how a problem differs from the paper's: a constant source, and u = 0 on the boundary."""
    assert samples.coarse is not None
    height, width = samples.box.size / samples.A.shape
    reasons = unlike_training(samples.A[...], samples.box.cells, width / height)
    if not samples.is_uniform or not any(term.level for term in samples.source):
        reasons.append("a source f that is zero or not constant")
    rounding = 1e-5 * np.abs(samples.coarse).max()
    if any(not side.whole or np.abs(side.values).max() > rounding for side in samples.traces):
        reasons.append("boundary values other than u = 0")
    if samples.reaction or samples.drive or samples.potential or samples.inside:
        reasons.append("other terms than -div(A grad u) = f")
    if not reasons:
        return []
    message = (
        f"the paper weights were not trained for {'; '.join(reasons)}. The result may be far off: "
        "use model='lifted', or pass tol= to iterate to that error."
    )
    return [Diagnostic(TrainingRangeWarning, message)]
