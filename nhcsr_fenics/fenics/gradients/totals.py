"""Find which sources the user's `wrt` names, and add up the derivatives by them."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ...media.scan import Scan
from ...media.validation import checked_image
from ...runtime.arrays import Array
from ...runtime.mpi import MPI
from ...runtime.parallel import fingerprint, raise_collectively, sum_over_ranks
from ..forms.sources import ConstantSource, ImageSource, ResultSource, Source, Variable


class Totals:
    """This rank's parts of the gradients, and the loads on the results that have yet to be solved.

    Making it is collective.

    Args:
        comm: The ranks.
        wrt: The user's Constants, images and Functions.
        sources: All that J and its results have read.

    Attributes:
        loads: For each solution that depends on `wrt`, the derivative of J by that solution.
    """

    def __init__(self, comm: MPI.Intracomm, wrt: Sequence[Any], sources: list[Source]) -> None:
        self._comm = comm
        self.loads: dict[Any, Any] = {}
        with raise_collectively(comm):
            self._named = [_named_by(item, sources) for item in wrt]
        self._sums = [
            np.zeros(_shape(named, item)) for named, item in zip(self._named, wrt, strict=True)
        ]
        self._wanted = set().union(*self._named)

    def wants(self, source: Source | None) -> bool:
        """Tell whether a source is in `wrt`, or is a result that depends on it."""
        if isinstance(source, ResultSource):
            return source.solution() in self.loads
        return source in self._wanted

    def add(self, variable: Variable, values: Any) -> None:
        """Add this rank's derivative by a Constant's component, or by `[*pixels]` of an image's."""
        source, component, _ = variable
        for named, total in zip(self._named, self._sums, strict=True):
            if source in named and isinstance(source, ImageSource):
                _add_to_image(total, source, component, source.factor * values)
            elif source in named:
                total[component] += values

    def gradients(self) -> list[Any]:
        """Add up all ranks' parts. The gradient by a scalar Constant is a number. Collective."""
        totals = [sum_over_ranks(self._comm, total).reshape(total.shape) for total in self._sums]
        if not all(np.isfinite(total).all() for total in totals):
            raise ValueError("the gradient is not finite: is J differentiable at these results?")
        return [total[()] for total in totals]


def _named_by(item: Any, sources: list[Source]) -> set[Any]:
    """Find the sources that one entry of `wrt` names, and check that they have one value."""
    images = [source for source in sources if isinstance(source, ImageSource)]
    named: list[Any]
    if isinstance(item, fem.Constant):
        name = "a Constant"
        constants = [source for source in sources if isinstance(source, ConstantSource)]
        named = [source for source in constants if source.constant is item._cpp_object]
        values = {source.values for source in named}
    elif isinstance(item, float | int) or (isinstance(item, np.ndarray) and not item.ndim):
        raise TypeError(
            "wrt must be a fem.Constant itself, and not its value. A plain number in the forms has "
            "no gradient, so make it a Constant"
        )
    elif isinstance(item, fem.Function | Scan | np.ndarray):
        if isinstance(item, fem.Function):
            name = f"the Function '{item.name}'"
            named = _images_of_function(item, images)
        else:
            name = f"an image of shape {np.shape(item)}"
            named = _images_of_array(item, images)
        values = set(map(_checksum, named))
        # A plain array and a checked image have different kinds of checksum.
        if len(values) == len({source.image is None for source in named}):
            values = set()
    else:
        raise TypeError(
            "wrt must be an image, a Function that stands for one, a Constant, or a list of "
            f"those, not {type(item).__name__}"
        )
    if not named:
        raise ValueError(
            f"wrt has {name} that the problem does not contain. Pass a Constant of the forms, the "
            "A of correct, or an image that is in the forms through nh.coefficient or replace=. "
            "For a quantity such as log A, take the gradient by A and apply the chain rule"
        )
    if len(values) > 1:
        raise ValueError(
            f"wrt has {name} whose value differs between J and the calls that J depends on. If one "
            "of those results is a target, copy its values to a new Function to hold it fixed"
        )
    return set(named)


def _images_of_array(array: Any, images: list[ImageSource]) -> list[ImageSource]:
    """Find the images that were made from this very array, or else from one with its values."""
    names = [id(array), id(getattr(array, "values", array))]
    same = [source for source in images if _arrays(source).intersection(names)]
    if same:
        return same
    checksums = [fingerprint(np.asarray(array, float))]
    with contextlib.suppress(ValueError):
        checksums.append(fingerprint(checked_image(np.asarray(array))))
    equal = [source for source in images if _checksum(source) in checksums]
    if len({source.functions for source in equal}) > 1 and not np.ptp(array):
        raise ValueError(
            "wrt equals several images of the problem: pass the very array that you gave to "
            "correct, or its Function"
        )
    return equal


def _images_of_function(function: fem.Function, images: list[ImageSource]) -> list[ImageSource]:
    """Find the images that a Function stands for, and the same image on other meshes, as in J."""
    named = [source for source in images if function.count() in source.functions]
    for first in named[:1]:
        for other in images:
            is_same = bool(_arrays(first) & _arrays(other))
            if not (_arrays(first) and _arrays(other)):
                is_same = _checksum(first) == _checksum(other)
            if is_same and other.mesh != first.mesh:
                named.append(other)
    return named


def _arrays(source: ImageSource) -> set[int]:
    """Return the ids of the user's array and of its `Scan`, as far as they are alive."""
    return {id(x) for reference in source.given.references if (x := reference()) is not None}


def _checksum(source: ImageSource) -> object:
    assert source.checksum or source.image is not None
    return source.checksum or fingerprint(source.image)  # type: ignore[arg-type]


def _shape(named: set[Any], item: Any) -> tuple[int, ...]:
    if isinstance(item, fem.Constant):
        return item.ufl_shape
    return next(iter(named)).given.shape


def _add_to_image(
    total: Array, source: ImageSource, component: tuple[int, ...], values: Array
) -> None:
    """Add the derivative by one component on an image's pixels to that by the user's array."""
    dim = values.ndim
    if source.image is None:
        if total.shape[len(component) :] != values.shape:  # Its tensors' components come last.
            total = np.moveaxis(total, (-2, -1), (0, 1))
        total[component] += values
        return
    # A conductivity is a number times the identity, or a symmetric tensor.
    entries = np.eye(dim) / dim
    if component:
        entries = np.zeros((dim, dim))
        entries[component[:2]] = 0.5
        entries = entries + entries.T
    values = np.multiply.outer(values, entries if total.ndim > dim else entries.trace())
    if source.given.pixels is None:
        total += values
    else:
        np.add.at(total, np.ix_(*source.given.pixels), values)
