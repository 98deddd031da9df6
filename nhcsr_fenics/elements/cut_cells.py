"""What an outline does to the cells of a grid that it cuts.

A closed boundary scales a cell by its fraction inside. At a Dirichlet boundary each link that
crosses is shortened to the share inside, and leads to the boundary's value there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.errors import UnsupportedTerm
from ..grid.box import Scattered
from ..grid.cell import corners, pairs
from ..grid.grid import Grid
from ..grid.outline import Outline
from ..linalg.cell_matrices import CellMatrices
from ..runtime.arrays import Array, Mask, strides
from ..runtime.parallel import raise_collectively
from .samples import OnOutline

__all__ = ["CutCells", "CutTerms"]

_SLIVER = 1e-4
"""The least fraction that a cell counts with."""
_NEAR = 1e-3
"""A node this near to a Dirichlet boundary, in cells, lies on it."""


class CutTerms(NamedTuple):
    """A problem's data on a rank's part of the outline.

    Attributes:
        inflow, transfer: `[piece, corner]`: the integrals of q and of h, shared out.
        offsets: `[held cell, pair]`: what to add to the fall of u along a link, for the value at
            its crossing.
        fixed: The owned Dirichlet nodes, as flat indices into a field, and their values.
    """

    inflow: Array
    transfer: Array
    offsets: Array
    fixed: tuple[NDArray[np.int64], Array]


class CutCells:
    """The geometry on a rank's cells, which takes no messages. Methods that use u are collective.

    Args:
        lines: The nodes' positions along each axis of the unit box.
        size: The box's lengths.
        conducts: `[*cells]`.

    Attributes:
        fractions: `[*cells]`.
        is_cut, is_held: `[*cells]`: which hold a piece of the boundary, and of a Dirichlet one.
    """

    def __init__(
        self, outline: Outline, grid: Grid, lines: Sequence[Array], size: Array, conducts: Mask
    ) -> None:
        self._outline = outline
        self._grid = grid
        self._size = size
        self._lines = lines = [lines[0][grid.rows.start : grid.rows.stop + 1], *lines[1:]]
        found, cells = outline.cut_by(lines)
        fractions = outline.fractions(lines, found, cells)
        self.fractions = np.where(fractions > 0, fractions.clip(min=_SLIVER), 0)
        self._conducts = conducts & (fractions > 0)

        self._facets, shares, self._centres = found
        self._cells = np.ravel_multi_index(cells, fractions.shape) if grid.rows else found.facet
        # With the box's volume taken out, as all of a problem's integrals have it.
        areas = np.linalg.norm(outline.areas[self._facets] / size, axis=1)
        self._areas = shares * areas * grid.unit
        self._is_open = self._conducts.ravel()[self._cells]
        first, last = np.moveaxis(self._corner_places(self._cells)[:, [0, -1]], 1, 0)
        t = ((self._centres - first) / (last - first)).clip(0, 1)[:, None]
        self._hats = np.where(corners(grid.dim), t, 1 - t).prod(-1)

        is_inner = outline.is_inner[self._facets]
        is_held = outline.is_held[self._facets] & self._is_open
        self._is_free = ~outline.is_held[self._facets]
        self.is_cut = self._marked(~is_inner)
        self.is_held = self._marked(is_held & ~is_inner)
        self._held, self._nearest, self._depths = self._signed_depths(is_held & ~is_inner)
        self._inner = self._signed_depths(is_held & is_inner)
        self._release_beyond_ends()
        self._shares = self._link_shares()

    def applied(self, matrices: CellMatrices) -> CellMatrices:
        """Scale the cut cells' conductances, and shorten the links that cross."""
        cells = np.flatnonzero((self.is_cut | (self.fractions < 1)) & (matrices.classes > 0))
        conductance = matrices.conductance[matrices.classes.ravel()[cells]]
        scaled = conductance * self._open_fractions().ravel()[cells, None]
        is_active = matrices.classes.ravel()[self._held] > 0
        rows = np.searchsorted(cells, self._held[is_active])
        scaled[rows] /= np.where(scaled[rows] > 0, self._shares[is_active], 1)
        return matrices.replaced(cells, scaled)

    def terms(self, data: OnOutline, diffusion: CellMatrices) -> CutTerms:
        """Sample a problem's data."""
        grid = self._grid
        first, second = pairs(grid.dim).T
        places = self._corner_places(self._held)
        crossing = self._shares < 1
        # The end of each link that lies beyond the boundary, and the other.
        beyond = np.where(self._depths[:, first] > 0, second, first)
        cell, pair = np.nonzero(crossing)
        outer = beyond[crossing]
        inner = (first + second)[pair] - outer
        start = places[cell, inner]
        meeting = start + self._shares[crossing][:, None] * (places[cell, outer] - start)
        with raise_collectively(grid.comm):
            inflow, transfer = (self._integrated(terms) for terms in data[:2])
            at_crossings = data.values(self._on_facets(meeting, self._nearest[cell, outer]))
            nodes, values = self._fixed_corners(data)
            if transfer.min(initial=0) < -1e-9 * transfer.max(initial=0):
                raise UnsupportedTerm(
                    "a= has a term that is not supported: a negative Robin coefficient"
                )
        counts, sums = (self._summed(nodes, each) for each in (np.ones(len(nodes)), values))
        fixed = sums / counts.clip(min=1)
        owned = np.flatnonzero(counts)
        given = fixed.ravel()[owned]
        grid.exchange(fixed)
        offsets = np.zeros(crossing.shape)
        at_nodes = fixed.ravel()[self._nodes(self._held)[cell, outer]]
        offsets[crossing] = np.where(outer == second[pair], 1, -1) * (at_nodes - at_crossings)
        parts = self._hats * self._behind(transfer, diffusion)
        return CutTerms(inflow[:, None] * parts, transfer[:, None] * parts, offsets, (owned, given))

    def at_nodes(self, at_corners: Array) -> Array:
        """Sum `[piece, corner]` into a field."""
        return self._summed(self._nodes(self._cells), at_corners)

    def in_cells(self, by_piece: Array) -> Array:
        totals = np.bincount(self._cells, by_piece, self.fractions.size)
        return totals.reshape(self.fractions.shape)

    def load(self, terms: CutTerms, links: CellMatrices, slopes: Array | None) -> Array:
        """Return the field of the inflows, and of the values at the crossings."""
        crossings = self._crossing_inflows(terms, links, slopes)
        return self.at_nodes(terms.inflow) - self._summed(self._nodes(self._held), crossings)

    def add_inflows(
        self,
        terms: CutTerms,
        links: CellMatrices,
        slopes: Array | None,
        u: Array,
        at_corners: Array,
    ) -> Array:
        """Complete the elements' inflows in place. Return what each piece brings."""
        by_cell = at_corners.reshape(-1, 2**self._grid.dim)
        by_cell[self._held] += self._crossing_inflows(terms, links, slopes)
        net = terms.inflow - terms.transfer * u.ravel()[self._nodes(self._cells)]
        np.subtract.at(by_cell, self._cells, net)
        return net.sum(1)

    def by_facet(self, by_piece: Array) -> Array:
        """Add up values on the pieces for each facet of the outline, over all ranks."""
        own = np.bincount(self._facets, by_piece, len(self._outline.facets))
        return self._grid.comm.allreduce(own)

    def lost(self, terms: Sequence) -> Array:
        """Return the size of some terms where nothing conducts, and everywhere."""
        sizes = np.abs(self._sampled(terms, self._is_free))
        return np.array([sizes[~self._is_open].sum(), sizes.sum()])

    def extended(self, terms: CutTerms, u: Array, diffusion: CellMatrices) -> Array:
        """Copy u, continued to the nodes beyond a Dirichlet boundary along the links that cross."""
        first, second = pairs(self._grid.dim).T
        nodes = self._nodes(self._held)
        values = u.ravel()[nodes]
        falls = (values[:, first] - values[:, second] + terms.offsets) / self._shares
        is_first_inside = self._depths[:, first] > 0
        beyond = np.where(is_first_inside, nodes[:, second], nodes[:, first])
        guesses = np.where(is_first_inside, values[:, first] - falls, values[:, second] + falls)
        # Strong links and long ones know best.
        conductance = diffusion.conductance[diffusion.classes.ravel()[self._held]]
        typical = np.abs(conductance).max(1, keepdims=True, initial=0)
        weights = (self._shares < 1) * self._shares**2 * (conductance.clip(min=0) + 1e-3 * typical)
        total = self._summed(beyond, weights)
        continued = np.where(total > 0, self._summed(beyond, weights * guesses), u)
        continued /= np.where(total > 0, total, 1)
        self._grid.exchange(continued)
        return continued

    def pinned(self) -> Mask:
        """Mark the nodes of single Dirichlet points in a field."""
        nodes, _ = self._pins()
        return self._summed(nodes, np.ones(len(nodes))) > 0

    def _behind(self, transfer: Array, diffusion: CellMatrices) -> Array | float:
        """Return `[piece, corner]`: what is left of h behind the medium between piece and corner.

        A large h would else hold all corners of its cell. This is exact for a plane on an axis.
        """
        if not transfer.any():
            return 1.0
        normals = self._outline.normals[self._facets] / self._size
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        below = (self._centres[:, None] - self._corner_places(self._cells)) * self._size
        sides = below[:, 0] - below[:, -1]
        depths = (below * normals[:, None]).sum(-1)
        thickness = (np.abs(normals) * sides).max(1)
        first, second = pairs(self._grid.dim).T
        conductance = diffusion.conductance[diffusion.classes.ravel()[self._cells]]
        energy = (conductance * (depths[:, first] - depths[:, second]) ** 2).sum(1)
        volumes = (sides / self._size).prod(1) * self._grid.unit
        biot = transfer * thickness * volumes / (self._areas * energy).clip(min=1e-300)
        inside = (depths / thickness[:, None]).clip(min=0)
        biot = biot[:, None] * (inside > 0)
        return (1 + biot * (1 + inside)) / (1 + biot * inside) / (1 + biot)

    def _marked(self, pieces: Mask) -> Mask:
        return self.in_cells(pieces.astype(float)) > 0

    def _corner_places(self, cells: NDArray[np.int64]) -> Array:
        """Return `[cell, corner, axis]` in the unit box."""
        index = self._index(cells)[:, None] + corners(self._grid.dim)
        return np.stack([x[index[..., axis]] for axis, x in enumerate(self._lines)], -1)

    def _index(self, cells: NDArray[np.int64]) -> NDArray[np.int64]:
        shape = self._grid.local_cells
        return cells[:, None] // strides(shape) % np.maximum(shape, 1)

    def _nodes(self, cells: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return `[cell, corner]` as flat indices into a field."""
        grid = self._grid
        return ((self._index(cells) + 1) @ strides(grid.padded))[:, None] + grid.corner_offsets

    def _summed(self, nodes: NDArray[np.int64], values: Array) -> Array:
        field = self._grid.field()
        np.add.at(field.ravel(), nodes.ravel(), values.ravel())
        return self._grid.fold(field)

    def _signed_depths(self, chosen: Mask) -> tuple[NDArray, NDArray, Array]:
        """Find the cells of some pieces; and for `[cell, corner]` the nearest, and how far inside.

        The depth is below that piece's plane, over the cell's own thickness along its normal.
        """
        pieces = np.flatnonzero(chosen)
        cells, of_piece = np.unique(self._cells[pieces], return_inverse=True)
        places = self._corner_places(cells)
        distances = np.square((places[of_piece] - self._centres[pieces, None]) * self._size).sum(-1)
        firsts = np.searchsorted(np.sort(of_piece), np.arange(len(cells)))
        by_corner = [pieces[np.lexsort((each, of_piece))[firsts]] for each in distances.T]
        nearest = np.transpose(by_corner)
        normals = self._outline.normals[self._facets[nearest]]
        thickness = (np.abs(normals) * (places[:, -1:] - places[:, :1])).max(-1)
        depths = ((self._centres[nearest] - places) * normals).sum(-1) / thickness
        return cells, nearest, np.where(np.abs(depths) < _NEAR, 0, depths)

    def _release_beyond_ends(self) -> None:
        """Free the corners that lie past the end of a Dirichlet region, and not just beside it."""
        mixed, free, _ = self._signed_depths(self._is_free & self.is_held.ravel()[self._cells])
        rows = np.searchsorted(self._held, mixed)
        held = self._nearest[rows]
        places = self._corner_places(mixed)
        to_held, to_free = (
            np.square((places - self._centres[each]) * self._size).sum(-1) for each in (held, free)
        )
        is_past = self._outline.is_singular(self._facets[held], self._facets[free])
        is_past &= (to_free < to_held) & (self._depths[rows] <= 0)
        self._depths[rows] = np.where(is_past, 1.0, self._depths[rows])

    def _link_shares(self) -> Array:
        """Return `[held cell, pair]`: the share inside of a link that crosses, and else 1."""
        ends = self._depths[:, pairs(self._grid.dim)]
        inner = ends.max(-1)
        outer = ends.min(-1)
        crosses = (inner > 0) & (outer < 0)
        return np.divide(inner, inner - outer, out=np.ones(inner.shape), where=crosses)

    def _open_fractions(self) -> Array:
        """Return the fractions that a closed boundary alone would leave."""
        first, second = pairs(self._grid.dim).T
        is_edge = np.bitwise_count(first ^ second) == 1
        is_inside = (self._depths[:, first] >= 0) | (self._depths[:, second] >= 0)
        is_on_it = np.maximum(self._depths[:, first], self._depths[:, second]) == 0
        is_beyond = is_on_it & (np.minimum(self._depths[:, first], self._depths[:, second]) < 0)
        before = (self._shares * (is_inside & ~is_beyond))[:, is_edge].mean(1).clip(min=_SLIVER)
        is_mixed = self._marked(self._is_free).ravel()[self._held]
        fractions = self.fractions.copy()
        own = fractions.ravel()[self._held]
        fractions.ravel()[self._held] = np.where(is_mixed, np.minimum(own / before, 1), 1)
        return fractions

    def _on_facets(self, points: Array, pieces: NDArray[np.int64]) -> Scattered:
        """Drop points onto the planes of some pieces."""
        facets = self._facets[pieces]
        normals = self._outline.normals[facets] / self._size
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        depths = ((self._centres[pieces] - points) * self._size * normals).sum(1, keepdims=True)
        on_plane = points + (depths - 1e-7 * self._size.min()) * normals / self._size
        return Scattered(on_plane.clip(0, 1), facets, normals)

    def _sampled(self, terms: Sequence, chosen: Mask) -> Array:
        pieces = np.flatnonzero(chosen)
        values = np.zeros(len(chosen))
        for term in terms if len(pieces) else ():
            values[pieces] += term(self._on_facets(self._centres[pieces], pieces))
        return values * self._areas

    def _integrated(self, terms: Sequence) -> Array:
        return self._sampled(terms, self._is_free & self._is_open)

    def _fixed_corners(self, data: OnOutline) -> tuple[NDArray[np.int64], Array]:
        """List the Dirichlet nodes of this rank's cells, some of them often, and their values."""
        cells, nearest, depths = self._inner
        found = []
        for of_cells, pieces, chosen in (
            (self._held, self._nearest, self._depths <= 0),
            (cells, nearest, np.abs(depths) <= 0.5 + 1e-9),
        ):
            points = self._on_facets(self._corner_places(of_cells)[chosen], pieces[chosen])
            found.append((self._nodes(of_cells)[chosen], data.values(points)))
        nodes, pins = self._pins()
        found.append((nodes, data.at_pins(pins)))
        nodes, values = map(np.concatenate, zip(*found, strict=True))
        return nodes, values

    def _pins(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return the nodes nearest to the pins in this rank's cells, and those pins' numbers."""
        pins = self._outline.pins
        index = [np.searchsorted(x, t) - 1 for x, t in zip(self._lines, pins.T, strict=True)]
        own = np.flatnonzero((index[0] >= 0) & (index[0] < len(self._grid.rows)))
        cells = np.transpose(index)[own] @ strides(self._grid.local_cells)
        offsets = self._corner_places(cells) - pins[own, None]
        corner = np.square(offsets * self._size).sum(-1).argmin(1)
        return self._nodes(cells)[np.arange(len(own)), corner], own

    def _crossing_inflows(
        self, terms: CutTerms, links: CellMatrices, slopes: Array | None
    ) -> Array:
        """Return `[held cell, corner]`: what shortened links carry beyond their falls of u."""
        dim = self._grid.dim
        first, second = pairs(dim).T
        offsets = terms.offsets
        if slopes is not None:  # G drives a link only along its share.
            rises = (
                slopes.reshape(dim, -1)[:, self._held].T
                @ (corners(dim)[second] - corners(dim)[first]).T
            )
            offsets = offsets - (1 - self._shares) * rises
        conductance = links.conductance[links.classes.ravel()[self._held]]
        signs = np.eye(2**dim)[first] - np.eye(2**dim)[second]
        return (conductance.clip(min=0) * offsets) @ signs
