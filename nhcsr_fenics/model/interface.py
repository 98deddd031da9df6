"""What a model offers the pipeline. NumPy goes in and out."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..pixel import Array, Setting


class Strip(NamedTuple):
    """The `rows` of an image `A[y, x]` of at most 1, and which of its sides are Dirichlet sides."""

    A: Array
    rows: range
    dirichlet: list[bool]
    setting: Setting
    tick: Callable[[], None] = lambda: None


class Encoding(Protocol):
    @property
    def conductance(self) -> Array | None:
        """`[pair, y, x]`: the operator to lift with. None decodes u_h's own vertices instead."""

    @property
    def share(self) -> Array | None:
        """`[corner, y, x]`: what each corner gets of its pixel's source. None for Q1's load."""

    def decode(self, nodes: Array, load: Array, out: Array) -> None:
        """Fill the strip's reference nodes from all lifted `nodes` and all pixels' sources."""


class Model(Protocol):
    def encode(self, strip: Strip) -> Encoding: ...

    def doubt(self, strip: Strip, coarse: tuple[int, ...], unusual: list[str]) -> str:
        """A warning if the weights were not trained for this, on `coarse` cells `(y, x)`."""
