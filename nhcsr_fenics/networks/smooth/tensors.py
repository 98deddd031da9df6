"""The element of every pixel of a block, in torch, on any device and with gradients.

These are the elements that `SmoothElements` makes with NumPy and keeps by class.
"""

import numpy as np

from ...media.image import Phases
from ...runtime.libraries import Tensor, constant, counting, library, to_numpy
from ..backend import Weights
from ..window import real_corners, turned_pairs
from . import elements
from .elements import Element
from .network import WINDOW


def halo(dim: int, phases: Phases | None) -> int:
    """Return the width of the halo that `pixel_elements` needs."""
    return WINDOW["samples" if phases is None else "means", dim].reach


def pixel_elements(
    weights: Weights, block: Tensor, lengths: tuple[float, ...], phases: Phases | None
) -> Element:
    """Make each pixel's element for A = 1, in the image's orientation. It waits for a GPU once.

    Args:
        weights: Those of the network for samples or for means, on the block's device.
        block: The samples of A, or the shares, in float32 and with a `halo`. It is `[*pixels]`, or
            `[patch, *pixels]` for several blocks at once.
        lengths: A pixel's sizes.
        phases: None for samples. Its `shares` are not read, and its `worse` may be `[patch]`.

    Returns:
        The elements of the pixels without the halo, in C order. Where A = 0 they are `plain`.
    """
    torch = library(block)
    dim = len(lengths)
    reach = halo(dim, phases)
    patches = block.reshape(-1, *block.shape[-dim:])
    stacked = patches.flatten(0, 1)
    inner = (slice(None), *[slice(reach, -reach)] * dim)
    in_block = counting(block, block.numel()).view(patches.shape)[inner].ravel()
    worse = block.new_zeros(len(patches))
    if phases is not None:
        worse = worse + phases.worse

    # The pixels are sorted by kind, so that one transfer to the host gives the sizes of all kinds.
    kinds = _kinds(patches, reach, worse, phases is not None).ravel()
    order = kinds.argsort(stable=True)
    all_kinds = constant(block, np.arange(2 * dim + 3, dtype=np.uint8))
    starts = to_numpy(torch.searchsorted(kinds[order], all_kinds)).tolist()

    def pixels_of(first_kind: int, end_kind: int) -> tuple[Tensor, Phases | None]:
        """Return the flat indices into the block of some kinds of pixel, and their phases."""
        at = in_block[order[starts[first_kind] : starts[end_kind]]]
        if phases is None:
            return at, None
        return at, phases._replace(worse=worse[at // patches[0].numel()])

    plain = (constant(block, part).expand(-1, starts[1]) for part in elements.plain(lengths))
    by_kind = [Element(*plain)]
    for axis in range(dim):
        if starts[axis + 2] > starts[axis + 1]:
            at, at_phases = pixels_of(axis + 1, axis + 2)
            assert at_phases is not None
            by_kind.append(elements.straddling(stacked, at, axis, lengths, at_phases))
    curved = _curved(weights, stacked, lengths, *pixels_of(dim + 1, 2 * dim + 2))
    counts = np.diff(starts[dim + 1 :]).tolist()
    for axis, parts in enumerate(zip(*(part.split(counts, 1) for part in curved), strict=True), -1):
        if axis < 0:
            by_kind.append(Element(*parts))
        elif counts[axis + 1]:
            by_kind.append(elements.extruded(Element(*parts), axis, lengths))
    position = torch.empty_like(order)
    position.scatter_(0, order, counting(order, len(order)))
    joined = (torch.cat(parts, 1) for parts in zip(*by_kind, strict=True))
    return Element(*(part.index_select(1, position) for part in joined))


def _kinds(patches: Tensor, reach: int, worse: Tensor, are_shares: bool) -> Tensor:
    """Number the kinds of pixel, `[patch, *pixels]`.

    0 is plain, 1 + axis straddles a flat interface, and dim + 1 is curved. A curved pixel whose
    window is constant along an axis has dim + 2 + axis.

    Args:
        patches: The samples or shares, `[patch, *pixels]`, with a halo.
        reach: The width of that halo.
        worse: The worse phase of each patch, or 0 for samples.
        are_shares: Whether the pixels are means.
    """
    dim = patches.ndim - 1
    values = patches[(slice(None), *[slice(reach, -reach)] * dim)]
    varied = elements.variations(patches, reach, 1, first_axis=1)
    in_window = elements.variations(patches, reach, reach, first_axis=1)
    is_curved = elements.is_curved(varied) & (values + worse.view(-1, *[1] * dim) > 0)
    is_grey = (values > 0) & (values < 1) & are_shares
    kinds = library(patches).zeros_like(varied).masked_fill_(is_curved, dim + 1)
    for axis in range(dim):
        kinds.masked_fill_(is_grey & (varied == 1 << axis), 1 + axis)
        kinds.masked_fill_(is_curved & (in_window & 1 << axis == 0), dim + 2 + axis)
    return kinds


def _curved(
    weights: Weights, block: Tensor, lengths: tuple[float, ...], at: Tensor, phases: Phases | None
) -> Element:
    """Run the network on the pixels at some flat indices, and turn their elements back."""
    dim = len(lengths)
    seen = elements.see(elements.prepared(block, phases), at, lengths, phases)
    element = elements.learned(weights, seen, lengths)
    if phases is not None:
        limited = elements.beside_solid(element, seen)
        element = element._replace(
            weights=library(block).where(phases.worse > 0, element.weights, limited.weights),
            bubble=library(block).where(phases.worse > 0, element.bubble, limited.bubble),
        )
    turned_links = constant(block, turned_pairs(dim).T)[:, seen.turn]
    turned_corners = constant(block, real_corners(dim).argsort(1).T)[:, seen.turn]
    return element._replace(
        links=element.links.gather(0, turned_links),
        weights=element.weights.gather(0, turned_corners),
    )
