"""Patches of smooth media with their solutions, each as three scans would see it."""

import numpy as np
from numpy.random import Generator

from ..data import Group
from ..finite_volumes import coarsened
from . import media, reference

MARGIN = 3
"""The pixels that are kept around a patch. Those beyond its material's box are mirrored."""
VIEWS = 3
SIDE = {2: 24, 3: 12}
_PARTS = {2: 6, 3: 3}
"""The reference's coarser cells in a unit of length."""
_COARSE = {2: (16, 16), 3: (9, 9, 9)}
_LONG: dict[int, list[tuple[int, ...]]] = {
    2: [(24, 18), (24, 16), (24, 12), (24, 8), (24, 6), (18, 16)],
    3: [(12, 12, 9), (12, 12, 6), (12, 12, 4), (12, 12, 3), (12, 9, 9), (12, 9, 6), (12, 6, 6)],
}
"""The pixels of the view in which they are not cubes."""


def views(material: media.Material, counts: list[tuple[int, ...]]) -> Group:
    """Solve in a material's box, less its margin, and average over pixels of each count.

    Returns:
        For view k: `samples{k}` of A and the `shares{k}` of the first shape, both with margins;
        `flux{k}[array axis, *pixels]` under a unit mean gradient along x; and the means `flow{k}`
        and `source{k}` of u where A > 0. The source's are zero if a phase is.
    """
    dim = len(counts[0])
    side = SIDE[dim]
    parts = _PARTS[dim]
    material = material._replace(shapes=[_moved(shape) for shape in material.shapes])
    volumes, flux = reference.extrapolated(material, (side,) * dim, parts)
    margin = MARGIN * parts
    axes = media.centres([side * parts + 2 * margin] * dim, [1 / parts] * dim, [-margin] * dim)
    shares = [reference.shares(shape(axes)) for shape in material.shapes]
    conducts = material._replace(values=np.sign(material.values).tolist())
    weight = reference.painted(conducts, shares)[(slice(margin, -margin),) * dim] + 1e-6

    found = {"A": np.resize(material.values, 3), "phases": np.array(len(material.values))}
    for view, pixels in enumerate(counts):
        widths = side / np.array(pixels)
        kept = (MARGIN / widths + 1e-9).astype(int).clip(max=MARGIN)
        mirrored = np.repeat(MARGIN - kept[:, None], 2, 1)
        shape = tuple((pixels + 2 * kept).tolist())
        cut = np.rint(margin - kept * widths * parts).astype(int)
        part = shares[0][tuple(slice(n, -n or None) for n in cut)]
        samples = material.at(media.centres(shape, widths.tolist(), (-kept).tolist()))
        found[f"samples{view}"] = np.pad(samples, mirrored, "symmetric")
        found[f"shares{view}"] = np.pad(coarsened(part, shape), mirrored, "symmetric")
        found[f"flux{view}"] = coarsened(flux, pixels)
        for name, u in (("flow", volumes.flow), ("source", volumes.source / parts**2)):
            found[f"{name}{view}"] = coarsened(weight * u, pixels) / coarsened(weight, pixels)
    return {name: values.astype(np.float32) for name, values in found.items()}


def _moved(shape: media.Shape) -> media.Shape:
    return lambda x: shape([each + MARGIN for each in x])


def make_group(rng: Generator, dim: int, size: int = 16) -> Group:
    """Draw a shape of long pixels, and patches that are mixed and that something flows through."""
    side = SIDE[dim]
    long = tuple(rng.permutation(_LONG[dim][rng.integers(len(_LONG[dim]))]).tolist())
    points = media.centres([side] * dim, [1.0] * dim, [MARGIN] * dim)
    patches: list[Group] = []
    while len(patches) < size:
        material = media.material(rng, dim, side + 2 * MARGIN)
        if not 0.08 < np.mean(material.at(points) == 1) < 0.95:
            continue
        patch = views(material, [(side,) * dim, _COARSE[dim], long])
        # A few closed patches teach where not to join what nearly touches.
        if patch["flux0"][-1].mean() > 1e-6 or rng.random() < 0.3:
            patches.append(patch)
    return {name: np.stack([patch[name] for patch in patches]) for name in patches[0]}
