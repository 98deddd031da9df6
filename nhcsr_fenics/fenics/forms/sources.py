"""What each value that a call has read came from, so that a gradient can be traced back to it.

A *source* is a Constant, an image, an earlier result or a callable of the user's. A source refers
to the user's arrays and results only weakly, and not at all to a Function or a mesh.
"""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ...media.image import Given, Image
from ...runtime.arrays import Array
from ...runtime.parallel import fingerprint
from ..functions.coefficient import Picture
from ..functions.origins import function_data, made_from, match
from .stand_in import identity


class ConstantSource(NamedTuple):
    """A Constant, as its C++ object, and the flattened values that it had."""

    constant: Any
    values: tuple[float, ...]

    @classmethod
    def of(cls, constant: Any) -> "ConstantSource":
        """Record the present values of a Constant or of its C++ object."""
        values = tuple(np.ravel(constant.value).tolist())
        return cls(getattr(constant, "_cpp_object", constant), values)


@dataclasses.dataclass(eq=False)
class ImageSource:
    """An image, of which a Function takes `factor` times the values.

    Attributes:
        given: What the user passed.
        shape: That of its pixels, without the axes of any components.
        factor: The factor.
        image: The checked conductivity, or None for a plain array in `replace=`.
        checksum: The image's fingerprint, if the user can change its values.
        functions: The UFL numbers of the Functions that stand for the image.
        mesh: The `identity` of the mesh of the first of those.
        is_upscaled: Whether the Function is from `upscale`.
    """

    given: Given
    shape: tuple[int, ...]
    factor: float = 1.0
    image: Image | None = None
    checksum: object = None
    functions: tuple[int, ...] = ()
    mesh: int = 0
    is_upscaled: bool = False

    @classmethod
    def of(cls, image: Image, factor: float = 1.0) -> "ImageSource":
        """Record a conductivity from `shared_image`, or a multiple of one."""
        assert image.given is not None
        source = cls(image.given, image.shape, factor * image.largest / image.given.largest, image)
        if len(image.given.shape) == 3:  # A volume is not copied.
            source.checksum = fingerprint(image)
        return source


@dataclasses.dataclass(eq=False)
class ResultSource:
    """An earlier result, of which a Function takes `factor` times the values.

    Attributes:
        solution: A weak reference to the result's solution.
        name: The Function's name.
        factor: The factor.
        obstacle: Why no gradient can pass through the Function, or an empty string.
    """

    solution: Callable[[], Any]
    name: str
    factor: float = 1.0
    obstacle: str = ""


class WatchedCallable:
    """A user's function of position, which remembers a few of the values that it has returned.

    Its closure may hold a time that the user moves on. A gradient must then not evaluate it again.
    """

    def __init__(self, function: Callable[[Array], ArrayLike], name: str) -> None:
        self.name = name
        self._function = function
        self._samples: dict[bytes, tuple[Array, Array]] = {}

    def __call__(self, x: Array) -> ArrayLike:
        key = x[:, :1].tobytes() + x[:, -1:].tobytes()
        values = self._function(x)
        if key not in self._samples and x.size and np.asarray(values).dtype.kind in "biuf":
            by_component = _by_component(values, x)
            chosen = np.linspace(0, x.shape[1] - 1, 7).astype(int)
            chosen[0] = np.abs(by_component[0]).argmax()
            self._samples[key] = x[:, chosen], by_component[:, chosen]
        return values

    def has_changed(self) -> bool:
        """Tell whether the function now gives other values than it did on this rank."""
        return not all(
            np.allclose(_by_component(self._function(x.copy()), x), values, 1e-12, 0, True)
            for x, values in self._samples.values()
        )


Source = ConstantSource | ImageSource | ResultSource | WatchedCallable


class Variable(NamedTuple):
    """One scalar that a term depends on: a component of a source, or its slope along an array axis.

    The source None stands for the unknown of a nonlinear problem.
    """

    source: Source | None
    component: tuple[int, ...] = ()
    axis: int | None = None


def source_of(w: fem.Function, data: Any, or_twin: bool = True) -> Source | None:
    """Find the source of a Function's data, or None if a gradient holds them fixed. Collective.

    Args:
        w: A Function in the forms.
        data: The Function itself, or what stands for it. A `Scan` must have become an `Image`.
        or_twin: As in `match`.
    """
    source: Source | None = None
    functions: tuple[int, ...] = (w.count(),)
    if isinstance(data, WatchedCallable):
        source = data
    elif isinstance(data, fem.Function):
        source = _behind(data, or_twin)
        functions += (data.count(),)
    elif isinstance(data, Image):
        source = ImageSource.of(data)
    elif not callable(data) and np.ndim(data) > len(w.ufl_shape):
        source = array_source(data, w.ufl_shape)
    if isinstance(source, ImageSource):
        source.functions = functions
        source.mesh = identity(w.function_space.mesh)
    return source


def array_source(values: ArrayLike, value_shape: tuple[int, ...] = ()) -> ImageSource:
    """Record an array that `read_array` has taken for a Function with that value shape."""
    shape = np.shape(values)
    pixels = shape[len(value_shape) :]
    if shape[: len(value_shape)] != value_shape:
        pixels = shape[:-2]
    return ImageSource(Given.of(values), pixels, checksum=fingerprint(np.asarray(values, float)))


def _behind(u: fem.Function, or_twin: bool) -> Source | None:
    """Find the image or the result that a Function's values come from."""
    if (solution := function_data(u).derived_from) is not None:
        obstacle = (
            f"'{u.name}' is from nh.flux or nh.cell_means, through which there is no gradient: "
            "write it in terms of the result, or copy its values to a new Function to hold it fixed"
        )
        return ResultSource(solution, u.name, obstacle=obstacle)
    origin = match(u, or_twin)
    if origin is not None and isinstance(origin.source, Picture):
        source = ImageSource.of(origin.source.image, origin.factor)
        source.is_upscaled = origin.source.is_upscaled
        return source
    if origin is not None and hasattr(origin.source, "tape"):
        return ResultSource(weakref.ref(origin.source), u.name, origin.factor)
    if (former := made_from(u)) is not None and hasattr(former.source, "tape"):
        return changed_result(u, former.source)
    return None


def changed_result(u: fem.Function, solution: Any) -> ResultSource:
    """Record a result whose values are no longer those of its solution."""
    obstacle = (
        f"'{u.name}' is a result whose values have been changed, so it has no gradient: write the "
        "change into the form, or copy the values to a new Function to hold them fixed"
    )
    return ResultSource(weakref.ref(solution), u.name, obstacle=obstacle)


def _by_component(values: ArrayLike, x: Array) -> Array:
    """Return what a callable gave at `x[3, point]` as `[component, point]`."""
    count = x.shape[1]
    columns = 1 if np.size(values) % count else count
    by_component = np.asarray(values, float).reshape(-1, columns)
    return np.broadcast_to(by_component, (len(by_component), count))
