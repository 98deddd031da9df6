"""Generate docs/sandstone.tif, the CT stack of the tutorial, and print its true properties.

python -m docs.make_sandstone
"""

import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter

from training import finite_volumes
from training.smooth import media, reference

VOXELS = 80
PORE_GREY, GRAIN_GREY = 60, 190
MICROMETRES = 4.0

rng = np.random.default_rng(11)
pores = media.blobs(rng, 3, VOXELS, 11.0)
material = media.Material([pores], [0.0, 1.0])
shape = (VOXELS,) * 3
points = media.centres([4 * VOXELS] * 3, [1 / 4] * 3, [0] * 3)
shares = finite_volumes.coarsened(material.at(points), shape)

# The scanner blurs by 0.7 voxels, and adds a noise of 4% of the contrast.
measured = gaussian_filter(shares, 0.7) + rng.normal(0, 0.04, shape)
grey = np.rint(GRAIN_GREY + (PORE_GREY - GRAIN_GREY) * measured).astype(np.uint8)
tifffile.imwrite(
    "docs/sandstone.tif",
    grey[:, ::-1],  # A picture's first row is its top.
    imagej=True,
    compression="zlib",
    resolution=(1 / MICROMETRES,) * 2,
    metadata={"spacing": MICROMETRES, "unit": "um", "axes": "ZYX"},
)
conductivity = reference.extrapolated(material, shape, 1)[1][-1].mean()
print(f"porosity {shares.mean():.4f}, tortuosity along x {shares.mean() / conductivity:.3f}")
