"""Along which axes a sample lets a flow pass. The command chooses its problem from this."""

import numpy as np
import scipy

from ..core.specimen import warn_unless_prism
from ..media.image import Image
from ..runtime.diagnostics import IllPosedWarning, warn
from .medium import Medium


class Connectivity:
    """How the clusters of conducting pixels join the sides of a sample.

    Attributes:
        is_prism: For "x", "y" and "z", whether the mask has one cross-section all along that axis.
        spans: For "x", "y" and "z", whether a cluster touches the sides at both ends of that axis.
        spanning_fractions: Along x, y and z, the part of the pores' volume in such clusters.
        has_sealed_pores: Whether some cluster touches no side of the image.
    """

    def __init__(self, medium: Medium) -> None:
        # Blocks conduct only through shared faces. A smooth material can also pass a corner.
        neighbourhood = None if medium.scan.pixels == "blocks" else np.ones((3,) * medium.dim)
        conducting = medium.conducting_fraction()
        labels, cluster_count = scipy.ndimage.label(conducting, neighbourhood)
        volumes = np.zeros(cluster_count + 1)
        for layer, shares, pixels in zip(labels, conducting, medium.volumes(), strict=True):
            np.add.at(volumes, layer.ravel(), (shares * pixels).ravel())
        inside = medium.scan.inside()

        self.is_prism: dict[str, bool] = {}
        self.spans: dict[str, bool] = {}
        self.spanning_fractions: list[float] = []
        open_clusters = set()
        for name, axis in zip("xyz", reversed(range(medium.dim)), strict=False):
            at_low_end = set(np.unique(labels.take(0, axis))) - {0}
            at_high_end = set(np.unique(labels.take(-1, axis))) - {0}
            self.is_prism[name] = inside is None or Image(inside).layered(axis)
            self.spans[name] = bool(at_low_end & at_high_end)
            spanning = volumes[list(at_low_end & at_high_end)].sum()
            self.spanning_fractions.append(float(spanning / volumes.sum()))
            open_clusters |= at_low_end | at_high_end
        self.has_sealed_pores = len(open_clusters) < cluster_count

    def best_flow_axis(self) -> str:
        """Prefer an axis along which the sample is a prism, then one that a cluster spans."""
        return max(self.spans, key=lambda name: (self.is_prism[name], self.spans[name]))

    def warn_if_unsuited(self, flow_axis: str) -> None:
        """Warn if a flow along the axis "x", "y" or "z" says little about the material."""
        warn_unless_prism(self.is_prism[flow_axis], flow_axis)
        if not self.spans[flow_axis]:
            message = f"no conducting path spans the sample along {flow_axis}, so nothing flows"
            warn(IllPosedWarning, message)
