"""The one place that knows which method and model answer, for the user's `model=` and `r=`."""

import math
import os
from collections.abc import Callable

import numpy as np

from ..elements.base import Elements, Layout
from ..elements.gated import GatedElements
from ..elements.graded import GradedElements
from ..elements.grading_rules import fewest_parts, least_split, needs_grading
from ..elements.lifted import ASPECT, LiftedElements
from ..elements.q1 import Q1Elements
from ..elements.smooth import SmoothElements
from ..grid.box import Box
from ..grid.grid import Grid
from ..media.image import Image
from ..networks import checkpoint, device
from ..runtime.arrays import Array
from ..runtime.parallel import check_same_on_ranks, check_size, place_on_node, raise_collectively
from ..runtime.timers import StageTimer
from .base import Method
from .cache import MakeElements
from .exact import ExactPixelGrid, near_square
from .pixel_grid import PixelGrid, check_fits, too_large
from .refined import Refined
from .unsplit import UnsplitPixelGrid

__all__ = ["Model", "choose", "is_exact"]

Model = str | os.PathLike[str]


def choose(
    pixels: Grid,
    A: Image,
    fine: Box,
    r: float | None,
    model: Model,
    on: device.Device,
    reused: bool,
    varies: bool = False,
    precise: bool = False,
) -> Method:
    """Choose the method for an image on its pixels' grid. Collective.

    Args:
        fine: The result's mesh, which sets the reference grid unless r is a whole number.
        on: The device for a network.
        reused: Whether enough problems will follow to pay for keeping and factorising.
        varies: Whether the coefficient is to be integrated within pixels.
        precise: Whether to run `gated` in float64, so that the answer is smooth in A.
    """
    if A.pixels != "blocks":
        return _for_smooth(pixels, A, fine, r, model, on, reused)
    comm = pixels.comm
    shipped = isinstance(model, str) and model in ("lifted", "paper")
    is_default = shipped and model == "lifted"
    exact = r == math.inf or (r is None and bool(_beyond_fine_networks(A, pixels.periodic)))
    special = _beyond_networks(A, varies) or _beyond_fine_networks(A, pixels.periodic)
    counts = -(-np.array(fine.cells) // A.shape) if r in (None, math.inf) else np.full(A.ndim, r)
    lengths = fine.size / A.shape / np.sqrt(A.stretch)
    name: Model | None = model
    if is_default and exact:
        name = None if needs_grading(A, lengths) else f"gated{A.ndim}d"
    elif is_default and (special or _is_long(lengths) or _is_long(lengths / counts)):
        name = None
    method: Method
    with raise_collectively(comm):
        where = device.choose(on, place_on_node()[0])
        network = None if name is None else checkpoint.load(name, where)
        is_gated = bool(network and network.kind == "gated")
        if network and network.kind == "smooth":
            raise ValueError(f"model='{model}' is for a Scan with pixels='samples' or 'means'")
        if network and is_gated and not _beyond_networks(A, varies):
            if network.config["dim"] != A.ndim or r not in (None, math.inf):
                dim = network.config["dim"]
                raise ValueError(f"model='{model}' answers for r=math.inf in {dim}D only")
            split = near_square(A, lengths)
        elif network and (special or r == math.inf):
            raise ValueError(
                f"model='{model}' is for 2D only, with A > 0 and a finite r, and not for "
                f"{special or 'r=math.inf'}: leave model= out"
            )
        elif network:
            split = (1,) * A.ndim
        else:
            split = least_split(A) if exact else tuple(map(int, counts))
        counts = -(-counts // split) * split
        parts = fewest_parts(lengths / split) if exact and not is_gated else 1
        check_fits(pixels, A, tuple(np.multiply(split, parts)))
        if not (is_gated or exact):
            check_size(comm, counts * A.shape, too_large(A))
        per_pixel = tuple(map(int, counts))
        grid = pixels.divided(per_pixel)
        stages = _stages(A, grid)

        if network is None and exact:
            method = ExactPixelGrid(GradedElements, split, grid, stages, reused)
        elif network is None:
            method = PixelGrid(Q1Elements, split, grid, stages, reused)
        elif network.kind == "gated":
            elements = _learned(GatedElements, network.doubled() if precise else network, stages)
            method = ExactPixelGrid(elements, split, grid, stages, reused)
        elif network.kind == "paper":
            from .paper import Paper  # It imports torch, which takes seconds.

            method = Paper(network, per_pixel, grid, stages, reused)
        else:
            elements = _learned(LiftedElements, network, stages) if max(counts) > 1 else Q1Elements
            method = Refined(PixelGrid(elements, split, grid, stages, reused), per_pixel, reused)
    check_same_on_ranks(comm, model=model if shipped or network is None else network.config)
    return method


def _for_smooth(
    pixels: Grid,
    A: Image,
    fine: Box,
    r: float | None,
    model: Model,
    on: device.Device,
    reused: bool,
) -> Method:
    """Choose for the samples or the means of a medium with smooth interfaces."""
    with raise_collectively(pixels.comm):
        if r not in (None, math.inf):
            raise ValueError(f"pixels='{A.pixels}' has no fine solve with r={r:g}: leave r= out")
        if A.has_tensors:
            raise ValueError(
                f"pixels='{A.pixels}' takes a tensor only if it is diagonal, with the same ratios "
                "everywhere: use pixels='blocks'"
            )
        name = f"{A.pixels}{A.ndim}d" if isinstance(model, str) and model == "lifted" else model
        network = checkpoint.load(name, device.choose(on, place_on_node()[0]))
        if (network.config.get("role"), network.config.get("dim")) != (A.pixels, A.ndim):
            raise ValueError(
                f"model='{model}' is not for pixels='{A.pixels}' in {A.ndim}D: leave model= out"
            )
        ones = (1,) * A.ndim
        check_fits(pixels, A, ones)
        grid = pixels.divided((-(-np.array(fine.cells) // A.shape)).tolist())
    check_same_on_ranks(pixels.comm, model=network.config)
    stages = _stages(A, grid)
    return UnsplitPixelGrid(_learned(SmoothElements, network, stages), ones, grid, stages, reused)


def _stages(A: Image, grid: Grid) -> StageTimer:
    return StageTimer(shown=(A.size > 500_000 or grid.nodes > 8_000_000) and grid.comm.rank == 0)


def is_exact(A: Image, r: float | None) -> bool:
    """Tell whether the exact solution is wanted of an image that is not periodic."""
    return r == math.inf or (r is None and bool(_beyond_fine_networks(A, False)))


def _is_long(lengths: Array) -> bool:
    return bool(lengths.max() > 1.001 * ASPECT * lengths.min())


def _beyond_networks(A: Image, varies: bool) -> str:
    """Name what no network can take of a medium, if anything."""
    if A.has_tensors:
        return "tensors"
    return "a coefficient that varies within pixels" if varies else ""


def _beyond_fine_networks(A: Image, periodic: bool) -> str:
    """Name what the networks for a finite r cannot take of a medium, if anything."""
    if A.pixels != "blocks":
        return "smooth interfaces"
    if A.ndim == 3:
        return "volumes"
    if A.porosity < 1:
        return "zeros in A"
    return "periodic media" if periodic else ""


def _learned(
    family: Callable[..., Elements], network: checkpoint.Stored, stages: StageTimer
) -> MakeElements:
    def make(layout: Layout, grid: Grid) -> Elements:
        with device.inference(network.device, with_torch=False):
            return family(network, stages.tick, layout, grid)

    return make
