"""Which model answers, for the user's `model=` and `r=` and the medium at hand."""

import os
from typing import NamedTuple

from ..elements.base import Model
from ..elements.gated import GatedModel
from ..elements.lifted import LiftedModel
from ..elements.q1 import Plain
from ..image import Image
from ..network import checkpoint

__all__ = ["Choice", "choose"]


class Choice(NamedTuple):
    """A model, and how it meets the reference grid.

    Attributes:
        identity: Tells models apart, between ranks.
        exact: Whether it gives the exact solution, on pixels that may be split at will.
        direct: Whether its lift is on the reference grid itself.
        with_torch: Whether it runs in torch on a CPU too.
    """

    model: Model
    identity: object
    exact: bool = False
    direct: bool = False
    with_torch: bool = False


def choose(
    name: str | os.PathLike[str],
    A: Image,
    exact: bool | None,
    single: bool,
    periodic: bool,
    device: str,
) -> Choice:
    """`exact` is None where the user left r open, and `single` says that r is 1."""
    beyond = (
        "volumes"
        if A.ndim == 3
        else "zeros in A"
        if A.porosity < 1
        else "periodic media" * periodic
    )
    shipped = isinstance(name, str) and name in ("lifted", "paper")
    if shipped and name == "lifted":
        if exact or (exact is None and beyond):
            name = f"gated{A.ndim}d"
        elif beyond:
            return Choice(Plain(), "lifted", direct=True)
    network = checkpoint.load(name, device)
    identity = name if shipped else network.config
    if network.kind == "gated":
        if network.config["dim"] != A.ndim or exact is False:
            raise ValueError(
                f"model='{name}' answers for r=math.inf in {network.config['dim']}D only"
            )
        return Choice(GatedModel(network), identity, exact=True)
    if exact or beyond:
        raise ValueError(
            f"model='{name}' is for 2D only, with A > 0 and a finite r, and not for "
            f"{beyond or 'r=math.inf'}: leave model= out"
        )
    if network.kind == "paper":
        from ..network.paper.tiles import PaperModel, built

        return Choice(PaperModel(built(network)), identity, with_torch=True)
    return Choice(Plain() if single else LiftedModel(network), identity)
