"""What a model offers the pipeline. NumPy goes in and out.

A model works on the *lift's cells*: the pixels, or their parts where the pixels are split.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from numpy.typing import NDArray

from ..image import Image
from ..pixel import Array, Index, Setting, Single


class Strip(NamedTuple):
    """A rank's part of a medium. Tuples go by array axis.

    Attributes:
        A: The whole image, at most 1.
        split: The lift's cells in a pixel.
        rows: Those of the lift's cells to answer for.
        r: Reference cells in one of the lift's.
        sides: The size of one of the lift's, with product 1.
        dirichlet: Which sides are Dirichlet sides.
    """

    A: Image
    split: tuple[int, ...]
    rows: range
    r: tuple[int, ...]
    sides: tuple[float, ...]
    dirichlet: tuple[bool, ...] = (True,) * 4
    periodic: bool = False
    tick: Callable[[], None] = lambda: None

    @property
    def setting(self) -> Setting:
        return Setting(self.r[1], self.r[0], self.sides[1] / self.sides[0])


class Table(NamedTuple):
    """The operator to lift with. Cells with the same surroundings may share a row.

    Attributes:
        kind: `[*cells]`: each cell's row. Row 0 is a zero pixel.
        conductance: `[kind, pair]`.
        share: `[kind, corner]`: the weights of a cell's mean, and what each corner gets of its
            source. None for plain Q1, whose loads are integrated exactly.
        bubble: `[kind]`: what a unit source adds to the cell's mean.
    """

    kind: Index
    conductance: NDArray
    share: Single | None = None
    bubble: Single | None = None


class Lift(NamedTuple):
    """A solution on the lift's grid, with as many rows around a strip as its model's `halo` asks.

    Attributes:
        nodes: Its values.
        load: Each cell's integral of f - c u.
        slopes: `[array axis, *cells]`, on the strip alone: the rise of u across each cell that G
            would cause with no flux. None without G.
        live: `[*cells]`, on the strip alone: which took part, if not all did.
    """

    nodes: Array
    load: Array | None
    slopes: Array | None = None
    active: NDArray | None = None


class Decoded(NamedTuple):
    """What a decoder gives besides the field.

    Attributes:
        weight: Shaped as the field. If given, the field is a sum to be divided by this one, once
            the ranks have added up their shared nodes.
        means: `[1 + dim, *cells]`: u's mean over each cell, and its mean rise along each axis.
        fill: Sets the nodes inside the cells, once the field has all others and is current.
    """

    weight: Array | None = None
    means: Array | None = None
    fill: Callable[[Array], None] | None = None


class Encoding(Protocol):
    @property
    def table(self) -> Table | None:
        """None decodes u_h's own vertices instead of a lift."""

    def decode(self, lifted: Lift, out: Array) -> Decoded:
        """Fill `out`, a field with a margin of one node around the strip's reference nodes."""


class Model(Protocol):
    @property
    def halo(self) -> tuple[int, int]:
        """The rows of cells below and above a strip that decoding reads."""

    @property
    def sees_sides(self) -> bool:
        """Whether the encoding depends on which sides are Dirichlet sides."""

    def encode(self, strip: Strip) -> Encoding: ...

    def doubt(self, strip: Strip, coarse: tuple[int, ...], unusual: Callable[[], list[str]]) -> str:
        """A warning if the weights were not trained for this, on `coarse` cells by array axis."""
