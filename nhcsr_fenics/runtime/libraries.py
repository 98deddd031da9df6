"""What lets one piece of code run on NumPy arrays and on torch tensors.

Importing torch takes longer than a whole script does. So nothing here imports it: each function
looks at its argument, and a tensor exists only once torch has been imported.
"""

import functools
import math
import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Tensor = Any
"""A torch tensor, on any device."""


def is_tensor(values: object) -> bool:
    """Tell whether something is a torch tensor."""
    return isinstance(values, getattr(sys.modules.get("torch"), "Tensor", ()))


def library(like: Any) -> Any:
    """Return the module `torch` for a tensor, and `numpy` for anything else."""
    return sys.modules["torch"] if is_tensor(like) else np


def beside(like: Any, values: Any) -> Any:
    """Convert values to the library, the type and the device of `like`."""
    return library(like).asarray(np.asarray(values), dtype=like.dtype, device=like.device)


def constant(like: Any, table: ArrayLike, dtype: Any = None) -> Any:
    """Return a small table in the library and on the device of `like`. It must not be changed.

    A copy to a GPU waits for that GPU, so each table is sent only once.

    Args:
        like: An array or a tensor.
        table: Whole numbers and booleans keep their type. Floats take the type of `like`.
        dtype: Another type to take, of the library of `like`.
    """
    table = np.asarray(table)
    if dtype is None and table.dtype.kind == "f":
        dtype = like.dtype
    if not is_tensor(like):
        return np.asarray(table, dtype)
    return _on_device(table.tobytes(), table.shape, table.dtype, dtype, like.device)


@functools.lru_cache(maxsize=256)
def _on_device(data: bytes, shape: tuple, stored: np.dtype, dtype: Any, device: Any) -> Tensor:
    torch = sys.modules["torch"]
    with torch.inference_mode(False):  # The table may later take part in a gradient.
        return torch.from_numpy(np.frombuffer(data, stored).reshape(shape).copy()).to(device, dtype)


def zeros(like: Any, shape: tuple[int, ...] | None = None) -> Any:
    """Return zeros of the type of `like`, on its device, and by default in its shape.

    Unlike `numpy.zeros_like`, this takes no memory for the pages that are never written.
    """
    return library(like).zeros(shape or like.shape, dtype=like.dtype, device=like.device)


def batch(like: Tensor) -> int:
    """Return how many pixels to work on at once: what a CPU's cache holds, or what fills a GPU."""
    return 2**13 if like.device.type == "cpu" else 2**18


def slabs(count: int, item_size: int = 1) -> list[slice]:
    """Cut so many items into runs for a device, whose work arrays then take little of its memory.

    There are six runs, unless they would have under 8,192 or over two million pixels each.
    """
    pixels = min(max(count * item_size / 6, 2**13), 2**21)
    step = math.ceil(pixels / item_size)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def counting(like: Tensor, count: int) -> Tensor:
    """Return 0, 1, ..., count - 1 as int64, on the device of `like`."""
    return like.new_ones(count, dtype=library(like).int64).cumsum(0) - 1


def indices(mask: Tensor) -> Tensor:
    """Return the flat indices at which a tensor is not zero. This waits for its device."""
    return mask.ravel().nonzero()[:, 0]


def to_device(like: Tensor, values: Any) -> Tensor:
    """Return an array or a tensor on the device of `like`, in a type that torch can compute in."""
    if not is_tensor(values):
        dtype = values.dtype.newbyteorder("=")
        if dtype.itemsize > 8 or (dtype.kind == "u" and dtype.itemsize > 1):
            dtype = np.dtype(np.float32 if dtype.itemsize == 2 else np.float64)
        values = library(like).from_numpy(np.require(values, dtype, ["C", "W"]))
    return values.to(like.device)


def plain(tensor: Tensor) -> Tensor:
    """Detach a tensor, make it dense, and give it a type that NumPy and a GPU can compute in."""
    if tensor.is_meta:
        raise ValueError("a tensor on torch's device 'meta' holds no values")
    tensor = tensor.detach().to_dense().resolve_conj().resolve_neg()
    if tensor.is_floating_point() and tensor.itemsize < 4:
        return tensor.float()
    return tensor


def to_numpy(values: Any) -> NDArray:
    """Return an array as it is, or a tensor as an array on the CPU."""
    if not is_tensor(values):
        return values
    return plain(values).cpu().numpy()
