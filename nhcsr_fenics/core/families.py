"""Which family of elements answers for a medium, given the user's `model=` and `r=`.

Nothing here communicates.
"""

import enum
import math

from ..elements.lifted import ASPECT
from ..media.image import Image
from ..networks import checkpoint
from ..runtime.arrays import Array
from .grading_rules import needs_grading
from .options import Options


class Family(enum.Enum):
    """A family of elements, together with the reference that it stands for."""

    Q1 = enum.auto()
    """The fine solve itself, with no network."""
    LIFTED = enum.auto()
    """Learned elements on the pixels that reproduce a fine solve in 2D."""
    PAPER = enum.auto()
    """NH-CSR as published, which predicts a fine solve in 2D straight from u_h."""
    GATED = enum.auto()
    """Learned elements that reproduce the exact solution, on cells that are nearly square."""
    GRADED = enum.auto()
    """The exact solution with no network, on cells that are graded towards their corners."""
    SMOOTH = enum.auto()
    """Learned elements for a scan of a material with smooth interfaces."""

    @property
    def is_exact(self) -> bool:
        """Whether the reference is the exact solution, which more cells only come closer to."""
        return self in (Family.GATED, Family.GRADED)

    @property
    def starts_fine_solve(self) -> bool:
        """Whether the network's field is a start, from which CG can go on to the fine solve."""
        return self in (Family.LIFTED, Family.PAPER)


def wants_exact(A: Image, options: Options) -> bool:
    """Tell whether the exact solution is asked for, or is the default for this medium."""
    if options.r is None:
        return bool(_beyond_fine_networks(A, options))
    return options.r == math.inf


def choose_family(
    A: Image, options: Options, lengths: Array, reference: Array, varies: bool
) -> tuple[Family, checkpoint.Stored | None]:
    """Choose the elements, and the network that they need.

    Args:
        A: The medium.
        options: The user's choices.
        lengths: A pixel's lengths, stretched so that the medium is as isotropic as it can be.
        reference: The reference grid's cells in a pixel, along each axis.
        varies: Whether the conductivity is to be integrated within pixels.

    Raises:
        ValueError: If the user's model or r does not suit the medium.
    """
    if A.pixels != "blocks":
        return Family.SMOOTH, _smooth_network(A, options)
    if options.network is not None:
        return _family_of(options.network, A, options, varies), options.network
    if wants_exact(A, options):
        if needs_grading(A, lengths):
            return Family.GRADED, None
        return Family.GATED, checkpoint.load(f"gated{A.ndim}d")
    is_untrained = _beyond_networks(A, varies) or _beyond_fine_networks(A, options)
    if is_untrained or _is_long(lengths) or _is_long(lengths / reference):
        return Family.Q1, None
    return Family.LIFTED, checkpoint.load("lifted")


def _family_of(network: checkpoint.Stored, A: Image, options: Options, varies: bool) -> Family:
    """Check that the user's own checkpoint suits an image of blocks, and return its family."""
    model = f"model='{options.model}'"
    if network.kind == "smooth":
        raise ValueError(f"{model} is for a Scan with pixels='samples' or 'means'")
    if network.kind == "gated" and not _beyond_networks(A, varies):
        if network.config["dim"] != A.ndim or options.r not in (None, math.inf):
            raise ValueError(
                f"{model} works for r=math.inf in {network.config['dim']}D only: leave model= out"
            )
        return Family.GATED
    obstacle = _beyond_networks(A, varies) or _beyond_fine_networks(A, options)
    if obstacle or options.r == math.inf:
        raise ValueError(
            f"{model} is for 2D only, with A > 0 and a finite r, and not for "
            f"{obstacle or 'r=math.inf'}: leave model= out"
        )
    return Family[network.kind.upper()]


def _smooth_network(A: Image, options: Options) -> checkpoint.Stored:
    """Find the network for the samples or the means of a medium with smooth interfaces."""
    pixels = f"pixels='{A.pixels}'"
    if options.r not in (None, math.inf):
        raise ValueError(
            f"{pixels} has no fine solve with r={options.r:g}, only the exact solution: leave r= "
            "out"
        )
    if A.has_tensors:
        raise ValueError(
            f"{pixels} takes a tensor only if it is diagonal, with the same ratios everywhere: "
            "use pixels='blocks'"
        )
    network = options.network or checkpoint.load(f"{A.pixels}{A.ndim}d")
    if (network.config.get("role"), network.config.get("dim")) != (A.pixels, A.ndim):
        raise ValueError(
            f"model='{options.model}' is not for {pixels} in {A.ndim}D: leave model= out"
        )
    return network


def _is_long(lengths: Array) -> bool:
    """Tell whether a pixel or a cell is more oblong than `lifted` was trained for."""
    return bool(lengths.max() > 1.001 * ASPECT * lengths.min())


def _beyond_networks(A: Image, varies: bool) -> str:
    """Name the property of a medium that no network can take, or return an empty string."""
    if A.has_tensors:
        return "tensors"
    if varies:
        return "a coefficient that varies within pixels"
    return ""


def _beyond_fine_networks(A: Image, options: Options) -> str:
    """Name the property of a medium that the networks for a finite r cannot take, if any."""
    if A.pixels != "blocks":
        return "smooth interfaces"
    if A.ndim == 3:
        return "volumes"
    if A.porosity < 1:
        return "zeros in A"
    if options.periodic:
        return "periodic media"
    return ""
