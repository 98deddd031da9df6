"""Cut cells: how the outline of a domain that does not fill its box changes the elements.

The outline consists of flat *facets*, which the grid cuts into *pieces* that each lie in one cell.
A facet with a Dirichlet condition is called *held*, and any other *free*. An *inner* facet is a
held one inside the domain, and a *pin* is a single Dirichlet point.

- At a free facet, a cell's matrix and load are scaled by the fraction of the cell that is inside.
- At a held facet, the corners beyond it become Dirichlet nodes. A link of conductance c that has
  the share theta of its length inside is shortened: it joins its inner end to the boundary's value
  at the crossing, with the conductance c / theta. This is the symmetric variant, by Gibou, Fedkiw,
  Cheng and Kang (2002), of the Shortley-Weller scheme. Only positive links are shortened.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..grid.box import Axes, Scattered
from ..grid.cell import corners, pairs
from ..grid.grid import Grid
from ..grid.outline import Outline
from ..linalg.cell_matrices import CellMatrices
from ..runtime.arrays import Array, Mask, strides
from ..runtime.errors import UnsupportedTerm
from ..runtime.parallel import raise_collectively
from .integrals import hats_at

_LEAST_FRACTION = 1e-4
"""A cell of which any part is inside counts with at least this fraction."""
_ON_BOUNDARY = 1e-3
"""A node that is nearer than this to a held facet, measured in cells, lies on the facet."""


class OnOutline(NamedTuple):
    """The boundary data on an outline, as functions that a rank evaluates in its own cells.

    Attributes:
        inflow, transfer: The terms of q and of h, as functions of points on the facets.
        values: The Dirichlet values at such points, less the problem's potential.
        at_pins: The same for the pins, which it takes by their numbers.
    """

    inflow: list[Callable[[Axes], Array]]
    transfer: list[Callable[[Axes], Array]]
    values: Callable[[Axes], Array]
    at_pins: Callable[[NDArray], Array]


class CutTerms(NamedTuple):
    """The boundary data on an outline, discretised on this rank's cells.

    Attributes:
        inflow, transfer: `[piece, corner]`: the integrals of q and of h over each piece, shared
            among the corners of its cell.
        offsets: `[held cell, pair]`: what to add to the fall of u along a link, so that it ends at
            the value at its crossing instead of the value at its outer node.
        fixed: The Dirichlet nodes that this rank owns, as flat indices into a field, and their
            values.
        elasticities: `[piece, corner]` or 0: the derivative of log q and of log h by log A.
    """

    inflow: Array
    transfer: Array
    offsets: Array
    fixed: tuple[NDArray, Array]
    elasticities: Array | float


class CutCells:
    """The pieces of an outline in this rank's cells, and the cells that they cut.

    The constructor sends no messages. The methods that return a field, and `terms` and `by_facet`,
    are collective. A *held cell* conducts, and has a piece of a held facet that is not inner.

    Args:
        outline: The boundary of the domain, in the unit box.
        grid: The grid to cut.
        lines: For each axis, the positions of the grid's nodes in the unit box.
        size: The side lengths of the box, in the user's units.
        conducts: `[*cells]`: the cells in which A is not zero.

    Attributes:
        fractions: `[*cells]`: the fraction of each cell that lies inside the domain.
        is_cut: `[*cells]`: the cells that have a piece of the boundary.
        is_held: `[*cells]`: the held cells.
    """

    def __init__(
        self, outline: Outline, grid: Grid, lines: Sequence[Array], size: Array, conducts: Mask
    ) -> None:
        self._outline = outline
        self._grid = grid
        self._size = size
        # `[pair, corner]`: 1 at each link's first corner, and -1 at its second.
        self._incidence = np.subtract(*np.eye(2**grid.dim)[pairs(grid.dim).T])
        self._lines = lines = [lines[0][grid.rows.start : grid.rows.stop + 1], *lines[1:]]
        pieces, cells = outline.cut_by(lines)
        fractions = outline.fractions(lines, pieces, cells)
        self.fractions = np.where(fractions > 0, fractions.clip(min=_LEAST_FRACTION), 0)

        # Each of the following arrays has one entry for each piece.
        self._facets, shares, self._centres = pieces
        self._cells = np.ravel_multi_index(cells, fractions.shape) if grid.rows else self._facets
        # The areas are divided by the volume of the box, as all of a problem's integrals are.
        areas = np.linalg.norm(outline.areas[self._facets] / size, axis=1)
        self._areas = shares * areas * grid.unit
        self._conducts = (conducts & (fractions > 0)).ravel()[self._cells]
        self._is_free = ~outline.is_held[self._facets]
        lowest, highest = np.moveaxis(self._corner_places(self._cells)[:, [0, -1]], 1, 0)
        self._hats = hats_at(((self._centres - lowest) / (highest - lowest)).clip(0, 1))
        is_inner = outline.is_inner[self._facets]
        is_held = ~self._is_free & self._conducts

        self.is_cut = self.in_cells(~is_inner) > 0
        self.is_held = self.in_cells(is_held & ~is_inner) > 0
        self._held, self._nearest, self._depths = self._corner_depths(is_held & ~is_inner)
        self._inner = self._corner_depths(is_held & is_inner)
        self._release_beyond_ends()
        # `[held cell, pair]`: theta for a link that crosses the boundary, and 1 for any other.
        ends = self._depths[:, pairs(grid.dim)]
        inner = ends.max(-1)
        outer = ends.min(-1)
        crosses = (inner > 0) & (outer < 0)
        self._shares = np.divide(inner, inner - outer, out=np.ones(inner.shape), where=crosses)

    def applied(self, matrices: CellMatrices) -> CellMatrices:
        """Return new matrices, with the cut cells scaled and the crossing links shortened."""
        cells = np.flatnonzero((self.is_cut | (self.fractions < 1)) & (matrices.classes > 0))
        return matrices.replaced(
            cells, _conductances(matrices, cells) * self._factors(matrices, cells)
        )

    def factors_by_kind(self, matrices: CellMatrices) -> tuple[NDArray, Array]:
        """Return each cell's kind `[*cells]`, and the factors `[kind, pair]` that `applied` takes.

        Kind 0 is for whole cells and for those outside. Each cut cell is a kind of its own.
        """
        cells = self._cut_cells()
        kinds = np.zeros(self.fractions.shape, np.int64)
        kinds.ravel()[cells] = 1 + np.arange(len(cells))
        return kinds, np.pad(self._factors(matrices, cells), [(1, 0), (0, 0)], constant_values=1)

    def offsets_by_kind(
        self, terms: CutTerms, matrices: CellMatrices, slopes: Array | None
    ) -> Array:
        """Return `[kind, pair]`: what `load` adds to the falls, with the same arguments."""
        cells = self._cut_cells()
        offsets = np.zeros((1 + len(cells), len(self._incidence)))
        is_shortened = _conductances(matrices, self._held) > 0
        offsets[1 + np.searchsorted(cells, self._held)] = (
            self._offsets(terms, slopes) * is_shortened
        )
        return offsets

    def robin_vjp(self, terms: CutTerms, u: Array, adjoint_terms: CutTerms, p: Array) -> Array:
        """Return `[*cells]`: the derivative by log A of the Robin terms in p . (K u - b).

        Args:
            terms, u: A problem's boundary data, and its unknowns as a current field.
            adjoint_terms, p: The same for the adjoint.
        """
        nodes = self._nodes(self._cells)
        u, p = u.ravel()[nodes], p.ravel()[nodes]
        form = (terms.transfer * u - terms.inflow) * p - adjoint_terms.inflow * u
        return self.in_cells((terms.elasticities * form).sum(1))

    def terms(self, data: OnOutline, diffusion: CellMatrices) -> CutTerms:
        """Discretise the boundary data, for elements whose uncut matrices are `diffusion`."""
        grid = self._grid
        first, second = pairs(grid.dim).T
        places = self._corner_places(self._held)
        # For each link that crosses: its corner beyond the boundary, its other corner, and the
        # point at which it crosses.
        crosses = self._shares < 1
        cell, pair = np.nonzero(crosses)
        outer = np.where(self._depths[:, first] > 0, second, first)[crosses]
        start = places[cell, (first + second)[pair] - outer]
        crossings = start + self._shares[crosses][:, None] * (places[cell, outer] - start)
        with raise_collectively(grid.comm):
            inflow = self._integrals(data.inflow, self._is_free & self._conducts)
            transfer = self._integrals(data.transfer, self._is_free & self._conducts)
            at_crossings = data.values(self._onto_facets(crossings, self._nearest[cell, outer]))
            nodes, values = self._dirichlet_corners(data)
            if transfer.min(initial=0) < -1e-9 * transfer.max(initial=0):
                raise UnsupportedTerm(
                    "a= has a term that is not supported: a negative Robin coefficient"
                )
        # A node that several cells fix takes the mean of their values.
        counts = self._assembled(nodes, np.ones(len(nodes)))
        prescribed = self._assembled(nodes, values) / counts.clip(min=1)
        owned = np.flatnonzero(counts)
        fixed = owned, prescribed.ravel()[owned]
        grid.exchange(prescribed)
        offsets = np.zeros(crosses.shape)
        at_nodes = prescribed.ravel()[self._nodes(self._held)[cell, outer]]
        offsets[crosses] = np.where(outer == second[pair], 1, -1) * (at_nodes - at_crossings)
        factors, elasticities = self._robin_factors(transfer, diffusion)
        inflow, transfer = (data[:, None] * self._hats * factors for data in (inflow, transfer))
        return CutTerms(inflow, transfer, offsets, fixed, elasticities)

    def at_nodes(self, at_corners: Array) -> Array:
        """Sum `at_corners[piece, corner]` into a field."""
        return self._assembled(self._nodes(self._cells), at_corners)

    def in_cells(self, by_piece: NDArray) -> Array:
        """Sum `by_piece[piece]` into an array `[*cells]`."""
        return np.bincount(self._cells, by_piece, self.fractions.size).reshape(self.fractions.shape)

    def by_facet(self, by_piece: Array) -> Array:
        """Sum `by_piece[piece]` over all ranks, into an array over the outline's facets."""
        totals = np.bincount(self._facets, by_piece, len(self._outline.facets))
        return self._grid.comm.allreduce(totals)

    def load(self, terms: CutTerms, links: CellMatrices, slopes: Array | None) -> Array:
        """Return the load of q and of the Dirichlet values at the crossings, as a field.

        Args:
            terms: The boundary data.
            links: The matrices that `applied` returned.
            slopes: `Load.slopes`.
        """
        crossings = self._crossing_inflows(terms, links, slopes)
        return self.at_nodes(terms.inflow) - self._assembled(self._nodes(self._held), crossings)

    def add_inflows(
        self, terms: CutTerms, links: CellMatrices, slopes: Array | None, u: Array, out: Array
    ) -> Array:
        """Add the boundary terms to the elements' residuals.

        Args:
            terms, links, slopes: As for `load`.
            u: The unknowns, as a current field.
            out: `[*cells, corner]`: the residuals, which are changed in place.

        Returns:
            `[piece]`: the flow q - h u that enters through each piece.
        """
        by_cell = out.reshape(-1, 2**self._grid.dim)
        by_cell[self._held] += self._crossing_inflows(terms, links, slopes)
        entering = terms.inflow - terms.transfer * u.ravel()[self._nodes(self._cells)]
        np.subtract.at(by_cell, self._cells, entering)
        return entering.sum(1)

    def free_pieces(self) -> tuple[Scattered, Array]:
        """Return the centres and the areas of the pieces on which q and h act."""
        pieces = np.flatnonzero(self._is_free & self._conducts)
        return self._onto_facets(self._centres[pieces], pieces), self._areas[pieces]

    def lost(self, terms: Sequence) -> Array:
        """Integrate a sum's magnitude over this rank's free pieces in solid cells, and over all."""
        sizes = np.abs(self._integrals(terms, self._is_free))
        return np.array([sizes[~self._conducts].sum(), sizes.sum()])

    def extended(self, terms: CutTerms, u: Array, diffusion: CellMatrices) -> Array:
        """Return a copy of u that is extrapolated to the nodes beyond the held facets.

        Each crossing link continues its slope, so that interpolating between the nodes gives the
        Dirichlet value on the boundary itself.

        Args:
            terms: The boundary data.
            u: The unknowns, as a current field.
            diffusion: The uncut matrices of the active cells.
        """
        first, second = pairs(self._grid.dim).T
        nodes = self._nodes(self._held)
        values = u.ravel()[nodes]
        falls = (values @ self._incidence.T + terms.offsets) / self._shares
        is_first_inside = self._depths[:, first] > 0
        beyond = np.where(is_first_inside, nodes[:, second], nodes[:, first])
        guesses = np.where(is_first_inside, values[:, first] - falls, values[:, second] + falls)
        # A node averages its links' guesses. Strong links with a long share inside count most.
        conductance = _conductances(diffusion, self._held)
        typical = np.abs(conductance).max(1, keepdims=True, initial=0)
        weights = (self._shares < 1) * self._shares**2 * (conductance.clip(min=0) + 1e-3 * typical)
        total = self._assembled(beyond, weights)
        sums = self._assembled(beyond, weights * guesses)
        continued = np.divide(sums, total, out=u.copy(), where=total > 0)
        self._grid.exchange(continued)
        return continued

    def pinned(self) -> Mask:
        """Return a field that marks the nodes of the pins."""
        nodes, _ = self._pins()
        return self._assembled(nodes, np.ones(len(nodes))) > 0

    def _corner_places(self, cells: NDArray) -> Array:
        """Return `[cell, corner, axis]`: positions in the unit box, for flat indices of cells."""
        indices = self._indices(cells)[:, None] + corners(self._grid.dim)
        return np.stack([x[indices[..., axis]] for axis, x in enumerate(self._lines)], -1)

    def _indices(self, cells: NDArray) -> NDArray:
        """Unravel flat indices of cells as `[cell, axis]`, also on a rank that has no rows."""
        shape = self._grid.local_cells
        return cells[:, None] // strides(shape) % np.maximum(shape, 1)

    def _nodes(self, cells: NDArray) -> NDArray:
        """Return `[cell, corner]`: flat indices into a field, for flat indices of cells."""
        grid = self._grid
        return ((self._indices(cells) + 1) @ strides(grid.padded))[:, None] + grid.corner_offsets

    def _assembled(self, nodes: NDArray, values: Array) -> Array:
        """Sum values at flat indices of nodes into a field. Collective."""
        field = self._grid.field()
        np.add.at(field.ravel(), nodes.ravel(), values.ravel())
        return self._grid.fold(field)

    def _unit_normals(self, facets: NDArray) -> Array:
        """Return `[facet, axis]`: outward unit normals in the user's coordinates."""
        normals = self._outline.normals[facets] / self._size
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def _squared_lengths(self, vectors: Array) -> Array:
        """Measure `vectors[..., axis]` of the unit box in the user's units."""
        return np.square(vectors * self._size).sum(-1)

    def _corner_depths(self, is_chosen: Mask) -> tuple[NDArray, NDArray, Array]:
        """Measure how far inside the corners of the cells with some chosen pieces lie.

        Returns:
            The flat indices of those cells; `[cell, corner]`: the cell's chosen piece that is
            nearest to the corner; and `[cell, corner]`: the corner's depth behind the plane of that
            piece, divided by the cell's thickness along its normal. A depth outside is negative.
        """
        pieces = np.flatnonzero(is_chosen)
        cells, cell_of_piece = np.unique(self._cells[pieces], return_inverse=True)
        places = self._corner_places(cells)
        distances = self._squared_lengths(places[cell_of_piece] - self._centres[pieces, None])
        firsts = np.searchsorted(np.sort(cell_of_piece), np.arange(len(cells)))
        orders = [np.lexsort((to_corner, cell_of_piece)) for to_corner in distances.T]
        nearest = np.transpose([pieces[order[firsts]] for order in orders])
        normals = self._outline.normals[self._facets[nearest]]
        thickness = (np.abs(normals) * (places[:, -1:] - places[:, :1])).max(-1)
        depths = ((self._centres[nearest] - places) * normals).sum(-1) / thickness
        return cells, nearest, np.where(np.abs(depths) < _ON_BOUNDARY, 0, depths)

    def _release_beyond_ends(self) -> None:
        """Count as inside the corners that lie past the end of a held region, so they stay free.

        Such a corner is outside the domain, but nearer to a free piece than to a held one.
        """
        mixed, free, _ = self._corner_depths(self._is_free & self.is_held.ravel()[self._cells])
        rows = np.searchsorted(self._held, mixed)
        held = self._nearest[rows]
        places = self._corner_places(mixed)
        to_held, to_free = (self._squared_lengths(places - self._centres[k]) for k in (held, free))
        is_past = self._outline.is_singular(self._facets[held], self._facets[free])
        is_past &= (to_free < to_held) & (self._depths[rows] <= 0)
        self._depths[rows] = np.where(is_past, 1.0, self._depths[rows])

    def _cut_cells(self) -> NDArray:
        """List the flat indices of the cells that lie partly inside, or that the outline meets."""
        return np.flatnonzero(self.is_cut | ((self.fractions < 1) & (self.fractions > 0)))

    def _factors(self, matrices: CellMatrices, cells: NDArray) -> Array:
        """Return `[cell, pair]`: the factors on the conductances of some sorted flat indices."""
        shares = np.ones((len(cells), len(self._incidence)))
        _, rows, held = np.intersect1d(cells, self._held, return_indices=True)
        shares[rows] = np.where(_conductances(matrices, cells[rows]) > 0, self._shares[held], 1)
        return self._free_fractions().ravel()[cells, None] / shares

    def _free_fractions(self) -> Array:
        """Return `[*cells]`: the fractions that the free facets alone would leave.

        The shortened links already account for what a held facet cuts off. In a cell that both
        kinds of facet cut, that part is estimated from the mean share of the cell's edges.
        """
        ends = self._depths[:, pairs(self._grid.dim)]
        is_edge = np.count_nonzero(self._incidence @ corners(self._grid.dim), axis=1) == 1
        is_inside = (ends.max(-1) > 0) | (ends.min(-1) == 0)
        held_fraction = (self._shares * is_inside)[:, is_edge].mean(1).clip(min=_LEAST_FRACTION)
        is_mixed = self.in_cells(self._is_free).ravel()[self._held] > 0
        fractions = self.fractions.copy()
        free_fraction = np.minimum(fractions.ravel()[self._held] / held_fraction, 1)
        fractions.ravel()[self._held] = np.where(is_mixed, free_fraction, 1)
        return fractions

    def _robin_factors(self, transfer: Array, diffusion: CellMatrices) -> tuple:
        """Return `[piece, corner]`: factors on h and q for the medium between piece and corner.

        That medium is a resistance in series with 1 / h. Without the factors, a large h would hold
        all corners of its cell at the ambient value. They are exact for a plane across an axis.
        Their logarithmic derivatives by the cell's A are returned too.
        """
        if not transfer.any():
            return 1.0, 0.0
        normals = self._unit_normals(self._facets)
        to_piece = (self._centres[:, None] - self._corner_places(self._cells)) * self._size
        cell_sizes = to_piece[:, 0] - to_piece[:, -1]
        depths = (to_piece * normals[:, None]).sum(-1)
        thickness = (np.abs(normals) * cell_sizes).max(1)
        # The energy of a unit slope along the normal gives the conductivity in that direction, and
        # with it the Biot number: h times the cell's thickness, over that conductivity.
        energy = (_conductances(diffusion, self._cells) * (depths @ self._incidence.T) ** 2).sum(1)
        volumes = (cell_sizes / self._size).prod(1) * self._grid.unit
        biot = transfer * thickness * volumes / (self._areas * energy).clip(min=1e-300)
        inside = (depths / thickness[:, None]).clip(min=0)
        biot = biot[:, None] * (inside > 0)
        whole, inner, outer = 1 + biot * (1 + inside), 1 + biot * inside, 1 + biot
        return whole / inner / outer, 1 + 1 / whole - 1 / inner - 1 / outer

    def _onto_facets(self, points: Array, pieces: NDArray) -> Scattered:
        """Project each of `points[point, axis]` onto the plane of its piece, and a hair inside."""
        facets = self._facets[pieces]
        normals = self._unit_normals(facets)
        depths = ((self._centres[pieces] - points) * self._size * normals).sum(1, keepdims=True)
        on_plane = points + (depths - 1e-7 * self._size.min()) * normals / self._size
        return Scattered(on_plane.clip(0, 1), facets, normals)

    def _integrals(self, terms: Sequence, is_chosen: Mask) -> Array:
        """Return `[piece]`: a sum's integrals by the midpoint rule, and 0 on pieces not chosen."""
        pieces = np.flatnonzero(is_chosen)
        values = np.zeros(len(is_chosen))
        if len(pieces):
            centres = self._onto_facets(self._centres[pieces], pieces)
            values[pieces] = sum(term(centres) for term in terms)
        return values * self._areas

    def _dirichlet_corners(self, data: OnOutline) -> tuple[NDArray, Array]:
        """List the Dirichlet nodes of this rank's cells, once for each cell, and their values.

        They are the corners on or beyond a held facet, the corners within half a cell of an inner
        facet, and the nodes of the pins.
        """
        inner_cells, inner_nearest, inner_depths = self._inner
        nodes = []
        values = []
        for cells, nearest, is_fixed in (
            (self._held, self._nearest, self._depths <= 0),
            (inner_cells, inner_nearest, np.abs(inner_depths) <= 0.5 + 1e-9),
        ):
            nodes.append(self._nodes(cells)[is_fixed])
            points = self._onto_facets(self._corner_places(cells)[is_fixed], nearest[is_fixed])
            values.append(data.values(points))
        pin_nodes, pins = self._pins()
        return np.concatenate([*nodes, pin_nodes]), np.concatenate([*values, data.at_pins(pins)])

    def _pins(self) -> tuple[NDArray, NDArray]:
        """Return the node nearest to each pin in this rank's cells, and those pins' numbers."""
        places = self._outline.pins
        indices = [np.searchsorted(x, t) - 1 for x, t in zip(self._lines, places.T, strict=True)]
        pins = np.flatnonzero((indices[0] >= 0) & (indices[0] < len(self._grid.rows)))
        cells = np.transpose(indices)[pins] @ strides(self._grid.local_cells)
        corner = self._squared_lengths(self._corner_places(cells) - places[pins, None]).argmin(1)
        return self._nodes(cells)[np.arange(len(pins)), corner], pins

    def _crossing_inflows(
        self, terms: CutTerms, links: CellMatrices, slopes: Array | None
    ) -> Array:
        """Return `[held cell, corner]`: the flows that the offsets drive along shortened links."""
        conductances = _conductances(links, self._held).clip(min=0)
        return (conductances * self._offsets(terms, slopes)) @ self._incidence

    def _offsets(self, terms: CutTerms, slopes: Array | None) -> Array:
        """Return `[held cell, pair]`: the terms' offsets, and those that the slopes need."""
        dim = self._grid.dim
        offsets = terms.offsets
        if slopes is not None:  # G drives a link only along its share inside.
            falls = slopes.reshape(dim, -1)[:, self._held].T @ (self._incidence @ corners(dim)).T
            offsets = offsets + (1 - self._shares) * falls
        return offsets


def _conductances(matrices: CellMatrices, cells: NDArray) -> Array:
    """Return `[cell, pair]`, for flat indices of cells."""
    return matrices.conductance[matrices.classes.ravel()[cells]]
