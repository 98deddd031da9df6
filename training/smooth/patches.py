"""Patches of smooth media with their solutions, each as three scans would see it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..data import Group
from ..finite_volumes import coarsened, spans
from . import media, reference

MARGIN = 3
"""The pixels that are kept around a patch. Those beyond its material's box are mirrored."""
VIEWS = 3


class Recipe(NamedTuple):
    """The sizes of one kind of patch.

    Attributes:
        side: The length of a side, which is the number of pixels in the finest view.
        cuts: The number of boxes along each axis. Each box is solved by itself.
        parts: The reference's coarser cells in a unit of length.
        coarse: The pixels a side of the second view.
        long: The numbers of pixels that the third view may have, in which they are not cubes.
        group: The number of patches in a group.
    """

    side: int
    cuts: int
    parts: int
    coarse: int
    long: Sequence[tuple[int, ...]]
    group: int


PATCHES = {
    2: Recipe(24, 1, 6, 16, [(24, n) for n in (18, 16, 12, 8, 6)] + [(18, 16)], 16),
    3: Recipe(
        12, 1, 3, 9, [(12, 12, n) for n in (9, 6, 4, 3)] + [(12, 9, 9), (12, 9, 6), (12, 6, 6)], 16
    ),
}
"""Small patches, by dimension, for `task`."""
SPECIMENS = {
    2: Recipe(72, 2, 4, 48, [(72, n) for n in (64, 48, 36, 24, 18)] + [(48, 36)], 36),
    3: Recipe(
        24,
        2,
        2,
        16,
        [(24, 24, n) for n in (16, 12, 8, 6)]
        + [(24, 16, 16), (24, 16, 12), (24, 12, 12), (16, 16, 12)],
        12,
    ),
}
"""Large ones, for `specimens`."""


def views(material: media.Material, counts: list[tuple[int, ...]], recipe: Recipe) -> Group:
    """Solve in a material's box, less its margin, and average over pixels of each count.

    Args:
        material: The medium.
        counts: The numbers of pixels of each view.
        recipe: The sizes of the patch and of its reference.

    Returns:
        For view k: `samples{k}` of A and the `shares{k}` of the first shape, both with margins;
        `flux{k}[array axis, *pixels]` under a unit mean gradient along x; and the means `flow{k}`
        and `source{k}` of u where A > 0. The source's are zero if a phase is.
    """
    dim = len(counts[0])
    side = recipe.side
    material = material._replace(shapes=[_moved(shape) for shape in material.shapes])
    levels = {}
    for parts in recipe.parts, 2 * recipe.parts:
        cells = (side + 2 * MARGIN) * parts
        axes = media.centres([cells] * dim, [1 / parts] * dim, [-MARGIN * parts] * dim)
        levels[parts] = [shape(axes) for shape in material.shapes]
    flux, flow, source = np.split(_solved(material, levels, recipe), [dim, dim + 1])
    conducts = material._replace(values=np.sign(material.values).tolist())
    weight = reference.painted(conducts, [reference.shares(x) for x in levels[recipe.parts]])
    weight = weight[(slice(MARGIN * recipe.parts, -MARGIN * recipe.parts),) * dim] + 1e-6
    shares = reference.shares(levels[parts][0])

    arrays = {"A": np.resize(material.values, 3), "phases": np.array(len(material.values))}
    for view, pixels in enumerate(counts):
        widths = side / np.array(pixels)
        kept = (MARGIN / widths + 1e-9).astype(int).clip(max=MARGIN)
        mirrored = np.repeat(MARGIN - kept[:, None], 2, 1)
        shape = tuple((pixels + 2 * kept).tolist())
        cut = np.rint((MARGIN - kept * widths) * parts).astype(int)
        part = shares[tuple(slice(n, -n or None) for n in cut)]
        samples = material.at(media.centres(shape, widths.tolist(), (-kept).tolist()))
        arrays[f"samples{view}"] = np.pad(samples, mirrored, "symmetric")
        arrays[f"shares{view}"] = np.pad(coarsened(part, shape), mirrored, "symmetric")
        arrays[f"flux{view}"] = coarsened(flux, pixels)
        for name, u in (("flow", flow[0]), ("source", source[0])):
            arrays[f"{name}{view}"] = coarsened(weight * u, pixels) / coarsened(weight, pixels)
    return {name: values.astype(np.float32) for name, values in arrays.items()}


def _solved(
    material: media.Material, levels: dict[int, list[media.Level]], recipe: Recipe
) -> np.ndarray:
    """Solve in each box, and return the flux's components, the flow and the source, `[:, *cells]`.

    Args:
        material: The medium.
        levels: Those of its shapes, with the margin, by the number of cells in a unit of length.
        recipe: The sizes of the patch and of its reference.
    """
    dim = levels[recipe.parts][0].ndim
    length = recipe.side // recipe.cuts
    fields = np.empty((dim + 2, *[recipe.side * recipe.parts] * dim))
    for box in np.ndindex((recipe.cuts,) * dim):
        starts = length * np.array(box)
        in_box = []
        for parts, whole in levels.items():
            cells = [slice(k - 1, k + length * parts + 1) for k in (starts + MARGIN) * parts]
            in_box.append([level[tuple(cells)] for level in whole])
        volumes, flux = reference.from_levels(material, *in_box)
        cells = [slice(k, k + length * recipe.parts) for k in starts * recipe.parts]
        fields[(slice(None), *cells)] = [*flux, volumes.flow, volumes.source / recipe.parts**2]
    return fields


def _moved(shape: media.Shape) -> media.Shape:
    return lambda x: shape([coordinate + MARGIN for coordinate in x])


def make_group(
    rng: Generator, dim: int, are_large: bool = False, are_open: bool = False, size: int = 0
) -> Group:
    """Draw a shape of long pixels, and patches that are mixed. Every sixth has three phases.

    Args:
        rng: Draws the media.
        dim: Their dimension.
        are_large: Whether they are `SPECIMENS`, and not `PATCHES`.
        are_open: Whether their shapes come from `media.open_shape`.
        size: Their number, by default that of their recipe.
    """
    recipe = SPECIMENS[dim] if are_large else PATCHES[dim]
    side = recipe.side
    long = tuple(rng.permutation(recipe.long[int(rng.integers(len(recipe.long)))]).tolist())
    points = media.centres([side] * dim, [1.0] * dim, [MARGIN] * dim)
    draw = media.open_shape if are_open else media.shape
    patches: list[Group] = []
    while len(patches) < (size or recipe.group):
        material = media.material(rng, dim, side + 2 * MARGIN, 2 + (len(patches) % 6 == 5), draw)
        samples = material.at(points)
        # A few closed patches teach where not to join what nearly touches.
        if 0.08 < np.mean(samples == 1) < 0.95 and (spans(samples) or rng.random() < 0.3):
            patches.append(views(material, [(side,) * dim, (recipe.coarse,) * dim, long], recipe))
    return {name: np.stack([patch[name] for patch in patches]) for name in patches[0]}
