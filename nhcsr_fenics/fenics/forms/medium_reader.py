"""The medium that the forms state: which Function stands for A, and the pixels of the whole."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from ...grid.outline import Outline
from ...grid.piecewise import Piecewise
from ...grid.probes import Probes
from ...grid.variable_coefficient import Pixels, VariableCoefficient
from ...media import tensors
from ...media.image import Image
from ...media.scan import Scan
from ...runtime.diagnostics import AmbiguousInputWarning, IgnoredInputWarning, warn
from ...runtime.parallel import fingerprint
from ..functions.coefficient import Picture
from ..functions.dof_values import DofValues
from ..functions.origins import match
from .box_boundary import identity
from .diffusion import Diffusion
from .regions import Regions
from .snapshot import Snapshot
from .stand_in import multiple_of, scale_of

__all__ = ["MediumReader", "StandIn"]


class StandIn(NamedTuple):
    """The Function that stands for `scale` times A, if any does."""

    function: fem.Function | None = None
    scale: float = 1.0


class MediumReader:
    """Reads the coefficient of the gradients, for one A or none. Collective.

    Args:
        fine: The result's cells.
    """

    def __init__(self, nodal: DofValues, A: Image | None, fine: tuple[int, ...]) -> None:
        self._nodal = nodal
        self._A = A
        self._fine = fine
        self._judged: tuple[int, bytes] | None = None
        self._last: Image | None = None
        self._filled: Image | None = None
        self._paired: dict[int, tuple[object, object]] = {}

    def stand_in(self, functions: list[Any], replaced: Mapping[Any, Any]) -> StandIn:
        """Find which of the coefficient's Functions stands for A."""
        A = self._A
        self._warn_of_old_images([k for k in functions if k in replaced], replaced)
        if A is None or A.pixels == "blocks":
            _warn_of_scans([replaced.get(k, k) for k in functions])
        if A is None:
            return StandIn()
        named = [k for k in functions if k in replaced and _is_array_of(replaced[k], A)]
        unnamed = named[:1] or [k for k in functions if k not in replaced]
        if not unnamed and functions:
            raise ValueError(
                f"'{functions[0].name}' stands for A, so cannot be in replace=. If replace= gives "
                "the whole medium, pass None for A"
            )
        if not unnamed:
            if A.contrast > 1 or A.anisotropy:
                raise ValueError(
                    "no Function multiplies the gradients in the form, so nothing stands for A: "
                    "use nh.coefficient(mesh, A), or pass None for A"
                )
            return StandIn()
        k = unnamed[0] if len(unnamed) == 1 else self._among(unnamed, A)
        for other in functions:
            is_coarse = other.ufl_element().discontinuous and not _has_source(other)
            if is_coarse and other is not k and other not in replaced:
                raise ValueError(
                    f"'{k.name}' stands for A, but '{other.name}' multiplies the gradients too: "
                    "give its image in replace=, or replace={it: it} if it is right as it is"
                )
        if identity(k.function_space.mesh) != identity(self._nodal.cells.mesh):
            raise ValueError(f"the Function '{k.name}' in the form must be on u_h's mesh")
        return StandIn(k, self._scale_of(k, A))

    def given(self, snapshot: Snapshot, functions: list[Any]) -> Image:
        """Return A or, if there is none, ones on the pixels of the finest image or the result."""
        if self._A is not None:
            return self._A
        fields = [snapshot.field(k, (0,) * len(k.ufl_shape)) for k in functions]
        images = [each for each in fields if isinstance(each, Piecewise) and each.level is None]
        shape = max((each.cells for each in images), key=math.prod, default=self._fine)
        return Image(np.broadcast_to(True, shape))

    def read(
        self,
        parts: list[Diffusion],
        k: StandIn,
        snapshot: Snapshot,
        regions: Regions,
        sign: float,
        outline: Outline | None,
        probes: Callable[[], Probes | None],
    ) -> tuple[Pixels, VariableCoefficient | None, float]:
        """Return the pixels and, if it varies within them, the medium, over their largest value.

        Args:
            sign: -1 if the whole equation has been negated. The largest value takes it too.
        """
        matrices = [sign * part.matrix[::-1, ::-1] for part in parts]
        medium = None
        A = self._within(outline)
        pixels = _multiple_of(A, parts, matrices[0], k)
        if pixels is None:
            follows_u = snapshot.state is not None
            name = "F" if follows_u else "a"
            factors = ([*part.fields, *regions.cells(part.region)] for part in parts)
            products = [snapshot.product(1.0, each, name) for each in factors]
            detail = tuple(np.maximum(self._fine, snapshot.state_cells).tolist())
            medium = VariableCoefficient(
                matrices, products, snapshot.A, self._nodal.box, detail, outline, follows_u, probes
            )
            pixels = medium.on_pixels(self._nodal.comm, snapshot.A.shape)
            if A is not None and A.pixels != "blocks":
                pixels = _smooth(pixels, A, parts, k)
                medium = None
                A = None
        largest = pixels.A.largest
        relative = pixels.A.relative()
        if A is not None and medium is None:
            relative = A.relative().described(anisotropy=pixels.A.anisotropy)
        # Set-ups are kept for as long as the image is the same object.
        if self._last is None or not self._last.equals(relative):
            self._last = relative
        varying = medium.divided(largest) if medium and pixels.spread else None
        return Pixels(self._last, pixels.spread), varying, sign * largest

    def _warn_of_old_images(self, functions: list[Any], replaced: Mapping[Any, Any]) -> None:
        """Tell of a Function that has changed since the last call, though its image has not."""
        for k in functions:
            if not isinstance(replaced[k], np.ndarray) or replaced[k].dtype.hasobject:
                continue
            values, image = fingerprint(k.x.array), fingerprint(replaced[k])
            old_values, old_image = self._paired.get(identity(k), (values, image))
            is_old = image == old_image and values != old_values
            if self._nodal.comm.allreduce(is_old):
                warn(
                    AmbiguousInputWarning,
                    f"'{k.name}' has changed since the last call, but its image in replace= has "
                    "not, and the image is what counts: pass the new one as the call's replace=",
                )
            else:
                self._paired[identity(k)] = values, image

    def _within(self, outline: Outline | None) -> Image | None:
        """Return a scalar A, with nothing left of what it holds outside the domain."""
        A = self._A
        if A is None or A.anisotropy:
            return None
        if outline is not None and self._filled is None:
            shares = {} if A.phases is None else {"shares": A.phases.shares}
            filled = outline.filled({"A": A.values} | shares)
            phases = A.phases and A.phases._replace(shares=filled["shares"])
            self._filled = Image(filled["A"], pixels=A.pixels, phases=phases)
            if not self._filled.largest:
                raise ValueError(
                    "A must be positive somewhere in the mesh, but is zero all over it"
                )
        return self._filled or A

    def _among(self, functions: list[Any], A: Image) -> fem.Function:
        """Pick the one that was made from A, or else the one that is its coarse picture."""
        for k in functions:
            if multiple_of(k, A):
                return k
        for k in functions:
            try:
                if not _has_source(k) and not scale_of(k, self._nodal.cells, A)[1]:
                    return k
            except ValueError:
                continue
        names = " nor ".join(f"'{k.name}'" for k in functions)
        raise ValueError(
            f"neither {names} is a mean or a sample of A, so nothing that multiplies the gradients "
            "stands for it: give each one's image in replace=, and pass None for A"
        )

    def _scale_of(self, k: fem.Function, A: Image) -> float:
        contents = identity(k), k.x.array.tobytes()
        if self._nodal.comm.allreduce(contents != self._judged):
            self._scale, self._doubt = scale_of(k, self._nodal.cells, A)
            found = match(k)
            if found and isinstance(found.source, Picture) and not self._doubt:
                same_pixels = found.source.image.shape == A.shape
                if same_pixels and multiple_of(k, A) is None:
                    self._doubt = (
                        f"the Function '{k.name}' in a= was made from another image than A, and A "
                        "is what counts: if you have changed the medium, change A too"
                    )
            self._judged = contents
        if self._doubt:
            warn(AmbiguousInputWarning, self._doubt)
        return self._scale


def _multiple_of(A: Image | None, parts: list[Diffusion], matrix: Any, k: StandIn) -> Pixels | None:
    """Take a constant tensor times a scalar A as it is, with no copy of a volume."""
    if A is None or len(parts) > 1 or parts[0].region is not None:
        return None
    entries = {(i, j): matrix[i, j] for i, j in np.ndindex(matrix.shape)}
    is_bare = [id(field) for field in parts[0].fields] == [id(k.function)] and k.scale > 0
    if not is_bare or not matrix.any() or tensors.first_fault(entries):
        return None
    return Pixels(tensors.image_of(entries, A.times(k.scale)), 0.0)


def _smooth(pixels: Pixels, A: Image, parts: list[Diffusion], k: StandIn) -> Pixels:
    """Give an expression of a scan with smooth interfaces the meaning of that scan's pixels."""
    image = pixels.A
    for part in parts if A.phases is not None else ():
        holding = [field for field in part.fields if k.function in extract_coefficients(field)]
        if [id(field) for field in holding] != [id(k.function)]:
            raise ValueError(
                "with pixels='means', what multiplies the gradients must be A times a factor, as "
                "the mean of any other expression does not follow from A's: map the grey values "
                "to the phases' conductivities themselves"
            )
    if A.has_part_solids:
        image = Image(image[...] * A.conducting()[...], anisotropy=image.anisotropy)
    return Pixels(image.described(pixels=A.pixels, phases=A.phases), pixels.spread)


def _warn_of_scans(fields: list[Any]) -> None:
    """Tell of a scan with smooth interfaces that is part of the medium, but not as A."""
    for data in fields:
        found = match(data) if isinstance(data, fem.Function) else None
        if found is not None and isinstance(found.source, Picture):
            data = found.source.image
        if isinstance(data, Image | Scan) and data.pixels != "blocks":
            warn(
                IgnoredInputWarning,
                f"a scan with pixels='{data.pixels}' multiplies the gradients, but is taken as "
                "blocks: only the scan that is passed as A stands for smooth interfaces",
            )


def _has_source(k: fem.Function) -> bool:
    """Tell whether a Function knows its image, or its solution. Collective."""
    return match(k) is not None


def _is_array_of(data: Any, A: Image) -> bool:
    if isinstance(data, Scan):
        return data.pixels == A.pixels and not data.pixel_size and _is_array_of(data.values, A)
    if not isinstance(data, np.ndarray) or data.shape[: A.ndim] != A.shape:
        return False
    if data.ndim == A.ndim:
        return not A.anisotropy and np.array_equal(data, A.values)
    return bool(A.anisotropy) and np.allclose(data[..., -1, -1], A.along(0)[...], 1e-5, 0)
