"""Turn the coefficient K of the user's diffusion terms into an image.

The forms hold only a coarse picture of the image A, as a Function that *stands for* A. This module
finds that Function, and evaluates K on the pixels with A in its place.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from ...grid.fields import Iterate
from ...grid.outline import Outline
from ...grid.piecewise import Piecewise
from ...grid.probes import Probes
from ...grid.variable_coefficient import Pixels, VariableCoefficient
from ...media import tensors
from ...media.image import Image
from ...media.scan import Scan
from ...runtime.arrays import Array
from ...runtime.diagnostics import AmbiguousInputWarning, IgnoredInputWarning
from ...runtime.parallel import fingerprint
from ..functions.dof_values import DofValues
from ..functions.origins import match
from .arguments import CallArguments
from .diffusion import DiffusionPart, with_scalar_for
from .regions import cell_indicator
from .snapshot import Snapshot, Warn
from .stand_in import StandIn, identity, image_behind, multiple_of, scale_of


class MediumReader:
    """Reads K at each call, and keeps what has not changed since the last one. Collective.

    Args:
        nodal: The coarse space.
        A: The user's image, or None if the forms and `replace=` give the whole medium.
        fine_cells: The number of the result's cells along each axis.
    """

    def __init__(self, nodal: DofValues, A: Image | None, fine_cells: tuple[int, ...]) -> None:
        self._nodal = nodal
        self._A = A
        self._fine_cells = fine_cells
        self._checked_stand_in: tuple[int, bytes] | None = None
        self._last_image: Image | None = None
        self._inside_outline: Image | None = None
        # For each replaced Function, the fingerprints of its values and of its image.
        self._fingerprints: dict[int, tuple[object, object]] = {}

    def find_stand_in(
        self, functions: list[Any], snapshot: Snapshot, call: CallArguments
    ) -> StandIn:
        """Find the Function that stands for A, and make the snapshot read A in its place.

        It is the one that `replace=` maps to A itself, or else one that `replace=` does not name.

        Args:
            functions: Those in K, other than the unknown.
            snapshot: It has the user's `replace=`, and takes the warnings.
            call: The call's arguments. Its `stand_ins` are brought up to date.
        """
        A = self._A
        replaced = snapshot.replace
        self._warn_of_stale_images(functions, snapshot)
        if A is None or A.pixels == "blocks":
            _warn_of_grey_scans([replaced.get(k, k) for k in functions], snapshot.warn)
        if A is None:
            return StandIn()
        mapped_to_A = [k for k in functions if k in replaced and _is_same_image(replaced[k], A)]
        candidates = mapped_to_A[:1] or [k for k in functions if k not in replaced]
        if not candidates and functions:
            raise ValueError(
                f"'{functions[0].name}' stands for A, so it cannot be in replace= too. If replace= "
                "gives the whole conductivity, pass None for A"
            )
        if not candidates:
            if A.contrast > 1 or A.anisotropy:
                raise ValueError(
                    "no Function multiplies the gradients in the form, so nothing stands for A: "
                    "use nh.coefficient(mesh, A), or pass None for A"
                )
            return StandIn()
        # With no coarse solve, the user has no reason to make the Function follow a new A.
        if not call.has_u_h and (earlier := self._unchanged_stand_in(candidates, call)):
            replaced[earlier.function] = A.times(earlier.scale)
            return earlier
        k = candidates[0] if len(candidates) == 1 else self._choose_among(candidates, A)
        for other in functions:
            is_coarse_image = other.ufl_element().discontinuous and match(other) is None
            if is_coarse_image and other is not k and other not in replaced:
                raise ValueError(
                    f"'{k.name}' stands for A, but '{other.name}' multiplies the gradients too: "
                    "give its image in replace=, or map it to itself there if it needs no finer "
                    "data"
                )
        contents = identity(k), k.x.array.tobytes()
        if self._nodal.comm.allreduce(contents != self._checked_stand_in):
            self._scale, self._doubt = scale_of(k, self._nodal.cells, A)
            self._doubt = self._doubt or _doubt_of_other_image(k, A)
            self._checked_stand_in = contents
        if self._doubt:
            snapshot.warn(AmbiguousInputWarning, self._doubt)
        call.stand_ins[identity(k)] = fingerprint(k.x.array), self._scale
        replaced[k] = A.times(self._scale)
        return StandIn(k, self._scale)

    def base_image(self, functions: list[Any], snapshot: Snapshot) -> Image:
        """Return the image that sets the pixels: A or, if there is none, an image of ones.

        That has the shape of the finest image among the data of `functions`. If these have no
        image either, its pixels are the result's cells.
        """
        if self._A is not None:
            return self._A
        fields = [snapshot.field(k, (0,) * len(k.ufl_shape)) for k in functions]
        images = [field for field in fields if isinstance(field, Piecewise) and field.level is None]
        shape = max((image.cells for image in images), key=math.prod, default=self._fine_cells)
        return Image(np.broadcast_to(True, shape))

    def read(
        self,
        parts: list[DiffusionPart],
        stand_in: StandIn,
        snapshot: Snapshot,
        sign: float,
        outline: Outline | None,
        probes: Callable[[], Probes | None],
    ) -> tuple[Pixels, VariableCoefficient | None, float]:
        """Evaluate K on the pixels.

        Args:
            parts: The parts of K.
            stand_in: The Function in them that stands for A.
            snapshot: Reads their fields.
            sign: -1 if the user has negated the whole equation, and else 1.
            outline: That of the domain, or None for a box.
            probes: Gives sample points in the coarse cells, to see what the pixels miss.

        Returns:
            The means of K on the pixels, over their largest value. K itself in the same unit if it
            varies within pixels, and else None. That largest value, times `sign`.
        """
        nodal = self._nodal
        A = self._scalar_image(outline)
        if A is not None and stand_in.function is not None and stand_in.function.ufl_shape:
            parts = with_scalar_for(stand_in.function, parts)
        matrices = [sign * part.matrix[::-1, ::-1] for part in parts]
        medium = None
        pixels = _constant_times_image(A, parts, matrices[0], stand_in)
        if pixels is None:
            follows_u = snapshot.unknown is not None
            name = "F" if follows_u else "a"
            factors = ([*part.fields, *cell_indicator(nodal, part.region)] for part in parts)
            products = [snapshot.product(1.0, fields, name) for fields in factors]
            detail = self._fine_cells
            if isinstance(snapshot.state, Iterate):
                detail = tuple(map(max, detail, snapshot.state.field.grid.cells))
            medium = VariableCoefficient(
                matrices, products, snapshot.A, nodal.box, detail, outline, follows_u, probes
            )
            pixels = medium.on_pixels(nodal.comm, snapshot.A.shape)
            if A is not None and A.pixels != "blocks":
                pixels = _as_grey_scan(pixels, A, parts, stand_in)
                medium = None
            relative = pixels.A.relative()
        else:
            assert A is not None
            relative = A.relative().described(anisotropy=pixels.A.anisotropy)
        # Solvers are cached by the identity of the image, so an equal one must be the same object.
        if self._last_image is None or not self._last_image.equals(relative):
            self._last_image = relative
        largest = pixels.A.largest
        varying = medium.divided(largest) if medium and pixels.spread else None
        return Pixels(self._last_image, pixels.spread), varying, sign * largest

    def _warn_of_stale_images(self, functions: list[Any], snapshot: Snapshot) -> None:
        """Warn if a Function has changed since the last call, but its image in `replace=` not."""
        for k in functions:
            data = snapshot.replace.get(k)
            if not isinstance(data, np.ndarray) or data.dtype.hasobject:
                continue
            values = fingerprint(k.x.array)
            image = fingerprint(data)
            last_values, last_image = self._fingerprints.get(identity(k), (values, image))
            if self._nodal.comm.allreduce(image == last_image and values != last_values):
                snapshot.warn(
                    AmbiguousInputWarning,
                    f"'{k.name}' has changed since the last call, but its image in replace= has "
                    "not, and only the image is used: pass the new image in this call's replace=",
                )
            else:
                self._fingerprints[identity(k)] = values, image

    def _scalar_image(self, outline: Outline | None) -> Image | None:
        """Return A if it is scalar, with its pixels outside the domain filled in from inside."""
        A = self._A
        if A is None or A.anisotropy:
            return None
        if outline is not None and self._inside_outline is None:
            images = {"A": A.values}
            if A.phases is not None:
                images["shares"] = A.phases.shares
            filled = outline.filled(images)
            phases = A.phases and A.phases._replace(shares=filled["shares"])
            image = Image(filled["A"], pixels=A.pixels, phases=phases)
            if not image.largest:
                raise ValueError(
                    "A must be positive somewhere in the mesh, but is zero all over it"
                )
            self._inside_outline = image
        return self._inside_outline or A

    def _unchanged_stand_in(self, functions: list[Any], call: CallArguments) -> StandIn | None:
        """Find a Function that stood for A in an earlier call, and still has those values."""
        for k in functions:
            checksum, scale = call.stand_ins.get(identity(k), (None, 1.0))
            if not self._nodal.comm.allreduce(fingerprint(k.x.array) != checksum):
                return StandIn(k, scale)
        return None

    def _choose_among(self, functions: list[Any], A: Image) -> fem.Function:
        """Pick the Function that `nh.coefficient` made from A, or else one that is a mean of A."""
        for k in functions:
            if multiple_of(k, A):
                return k
        for k in functions:
            with contextlib.suppress(ValueError):
                if match(k) is None and not scale_of(k, self._nodal.cells, A)[1]:
                    return k
        names = " nor ".join(f"'{k.name}'" for k in functions)
        raise ValueError(
            f"neither {names} is a mean or a sample of A, so none of the Functions that multiply "
            "the gradients stands for A: give each of them an image in replace=, and pass None "
            "for A"
        )


def _doubt_of_other_image(k: fem.Function, A: Image) -> str:
    """Return a warning's text if k is the `nh.coefficient` of another image of A's shape."""
    image = image_behind(k)
    # New values for two phases are a shift of the old ones, so a shifted k may well be A's.
    if image is None or image.shape != A.shape or multiple_of(k, A) or not multiple_of(k, image):
        return ""
    return (
        f"the Function '{k.name}' in a= was made from another image than A, and only A is used: if "
        "you have changed the medium, change A too, or pass it to a Corrector as A="
    )


def _constant_times_image(
    A: Image | None, parts: list[DiffusionPart], matrix: Array, stand_in: StandIn
) -> Pixels | None:
    """Return K if it is a valid constant tensor times a scalar A. This copies no volume."""
    if A is None or len(parts) > 1 or parts[0].region is not None:
        return None
    entries = {(i, j): matrix[i, j] for i, j in np.ndindex(matrix.shape)}
    is_bare = list(map(id, parts[0].fields)) == [id(stand_in.function)] and stand_in.scale > 0
    if is_bare and 0 < matrix[0, 0] < np.inf and (matrix == matrix[0, 0] * np.eye(A.ndim)).all():
        return Pixels(A.times(stand_in.scale).times(float(matrix[0, 0])), 0.0)
    if not is_bare or not matrix.any() or tensors.first_fault(entries):
        return None
    return Pixels(tensors.image_of(entries, A.times(stand_in.scale)), 0.0)


def _as_grey_scan(
    pixels: Pixels, A: Image, parts: list[DiffusionPart], stand_in: StandIn
) -> Pixels:
    """Let the pixels of K mean what those of the grey scan A mean: samples, or means of phases."""
    k = stand_in.function
    for part in parts:
        factors_with_k = [id(field) for field in part.fields if k in extract_coefficients(field)]
        if A.phases is not None and factors_with_k != [id(k)]:
            raise ValueError(
                "with pixels='means', the gradients must be multiplied by A times a factor, since "
                "the pixel means of any other expression of A are unknown: apply the expression "
                "to the two conductivities in phases= instead"
            )
    image = pixels.A
    if A.has_part_solids:
        image = Image(image[...] * A.conducting()[...], anisotropy=image.anisotropy)
    return Pixels(image.described(pixels=A.pixels, phases=A.phases), pixels.spread)


def _warn_of_grey_scans(data_in_K: list[Any], warn: Warn) -> None:
    """Warn of a scan with smooth interfaces that is a part of K, but was not passed as A."""
    for data in data_in_K:
        if isinstance(data, fem.Function):
            data = image_behind(data)
        if isinstance(data, Image | Scan) and data.pixels != "blocks":
            warn(
                IgnoredInputWarning,
                f"a scan with pixels='{data.pixels}' multiplies the gradients, but is taken as "
                "blocks: to solve for its smooth interfaces, pass it as A",
            )


def _is_same_image(data: Any, A: Image) -> bool:
    """Tell whether a value of `replace=` is the array or the scan that A was made from."""
    if isinstance(data, Scan):
        return data.pixels == A.pixels and not data.pixel_size and _is_same_image(data.values, A)
    if not isinstance(data, np.ndarray) or data.shape[: A.ndim] != A.shape:
        return False
    if data.ndim == A.ndim:
        return not A.anisotropy and np.array_equal(data, A.values)
    return bool(A.anisotropy) and np.allclose(data[..., -1, -1], A.along(0)[...], 1e-5, 0)
