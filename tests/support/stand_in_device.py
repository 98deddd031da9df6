"""A torch device that stands in for a GPU. It computes on the CPU, but keeps its tensors apart.

NumPy cannot read them, and no operation may mix them with a CPU tensor. torch lets a process
register such a device only once and for good, so the tests that use it run in their own process.
"""

import functools

import torch
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "standin"
aten = torch.ops.aten


class Traffic:
    """The bytes of each copy to and from the device, and the operations left until it fails."""

    def __init__(self):
        self.reset()

    def reset(self, failing_after=None):
        self.up, self.down = [], []
        self.operations = 0
        self.failing_after = failing_after


traffic = Traffic()


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, local):
        geometry = local.shape, local.stride(), local.storage_offset()
        self = cls._make_wrapper_subclass(cls, *geometry, dtype=local.dtype, device=f"{NAME}:0")
        self.local = local
        return self

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        if function is aten.copy_.default:
            return _copy(args[1], args[0])
        kwargs = dict(kwargs or {})
        target = kwargs.pop("device", None)
        if any(type(x) is torch.Tensor and x.ndim for x in tree_leaves((args, kwargs))):
            raise TypeError(f"{function} mixes the device's tensors with the CPU's")
        traffic.operations += 1
        if traffic.operations == traffic.failing_after:
            raise torch.OutOfMemoryError("the stand-in is full")
        local_args, local_kwargs = tree_map_only(Remote, lambda x: x.local, (args, kwargs))
        result = function(*local_args, **local_kwargs)
        if target is not None and torch.device(target).type == "cpu":
            traffic.down.append(result.nbytes)
            return result.clone()
        if function._schema.is_mutable:
            return kwargs.get("out", args[0])
        return tree_map_only(torch.Tensor, Remote, result)


def _copy(source, target, non_blocking=False):
    if isinstance(source, Remote) != isinstance(target, Remote):
        (traffic.down if isinstance(source, Remote) else traffic.up).append(source.nbytes)
    getattr(target, "local", target).copy_(getattr(source, "local", source))
    return target


def _allocate(function, *args, **kwargs):
    return Remote(function(*args, **kwargs | {"device": "cpu"}))


@functools.cache
def register():
    """Make the device known to torch. The result must stay alive, which the cache sees to."""
    _setup_privateuseone_for_python_backend(NAME)
    kernels = torch.library.Library("aten", "IMPL", "PrivateUse1")
    kernels.impl("empty.memory_format", functools.partial(_allocate, aten.empty.memory_format))
    kernels.impl("empty_strided", functools.partial(_allocate, aten.empty_strided.default))
    kernels.impl("_copy_from", _copy)
    return kernels
