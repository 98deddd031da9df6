"""What a call asks of torch: its operations, its waits, its memory, and the time left outside."""

import time
import weakref

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_WAITING = {"_local_scalar_dense", "equal", "nonzero", "_unique2", "masked_select"}
"""These give the host a value, or make a tensor whose size depends on values."""


class Operations(TorchDispatchMode):
    """Counts operations, views too, and follows the bytes of the tensors that they make."""

    def __init__(self):
        super().__init__()
        self.count = self.waits = self.bytes = self.peak = 0
        self._alive = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        name = function.overloadpacket.__name__
        tensors = [x for x in tree_leaves((args, kwargs, result)) if isinstance(x, torch.Tensor)]
        is_masked = name.startswith("index") and any(
            x.dtype == torch.bool for x in tree_leaves(args[1]) if isinstance(x, torch.Tensor)
        )
        is_copy = len({x.device for x in tensors if x.ndim}) > 1
        self.count += 1
        self.waits += name in _WAITING or is_masked or is_copy
        for tensor in tensors:
            if tensor.layout == torch.strided:
                self._follow(tensor.untyped_storage())
        return result

    def _follow(self, storage):
        if storage.data_ptr() not in self._alive:
            self._alive.add(storage.data_ptr())
            self.bytes += storage.nbytes()
            self.peak = max(self.peak, self.bytes)
            weakref.finalize(storage, self._forget, storage.data_ptr(), storage.nbytes())

    def _forget(self, address, size):
        self._alive.discard(address)
        self.bytes -= size


class _Clock(TorchFunctionMode):
    inside = 0.0
    calls = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.calls += 1
        start = time.perf_counter()
        try:
            return function(*args, **(kwargs or {}))
        finally:
            self.inside += time.perf_counter() - start


def _clocked(call):
    """Return the time of a call outside torch's functions, and the number of those."""
    start = time.perf_counter()
    with _Clock() as clock:
        call()
    return time.perf_counter() - start - clock.inside, clock.calls


def seconds_outside(call):
    """The time of a call that is not spent in torch's functions, less what the clock adds."""
    x = torch.zeros(1)
    idle, count = min(_clocked(lambda: [x.add_(x) for _ in range(2000)]) for _ in range(3))
    seconds, calls = min(_clocked(call) for _ in range(2))
    return seconds - calls * idle / count
