"""Puts a value that was computed outside torch into torch's graph."""

from collections.abc import Callable
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..runtime.arrays import Array


class Attached(torch.autograd.Function):
    """`Attached.apply(A, value, pull_back)` is `value` as a tensor that depends on the tensor A.

    `pull_back` takes the derivatives by the value as an array, and returns those by A.
    """

    @staticmethod
    def forward(
        ctx: Any, A: Tensor, value: ArrayLike, pull_back: Callable[[Array], Tensor]
    ) -> Tensor:
        ctx.save_for_backward(A)
        ctx.pull_back = pull_back
        return A.new_tensor(value)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_value: Tensor) -> tuple[Tensor, None, None]:
        (A,) = ctx.saved_tensors  # This raises if A was changed in place since.
        by_A = ctx.pull_back(by_value.cpu().double().numpy())
        return by_A.to(A), None, None
