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
    def backward(ctx: Any, by_value: Tensor) -> tuple[Tensor, None, None]:
        (A,) = ctx.saved_tensors  # This raises if A was changed in place since.
        with torch.no_grad():
            by_A = ctx.pull_back(by_value.detach().cpu().double().numpy()).to(A)
        if torch.is_grad_enabled():  # The user has passed create_graph=True.
            by_A = _NotDifferentiable.apply(by_A, A, by_value)
        return by_A, None, None


class _NotDifferentiable(torch.autograd.Function):
    """A gradient that raises if it is differentiated by any of the tensors that it depends on.

    Torch's `once_differentiable` does not cover saved tensors, so it would take those
    derivatives for 0.
    """

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *inputs: Tensor) -> Tensor:
        return gradient

    @staticmethod
    def backward(ctx: Any, by_gradient: Tensor) -> None:
        raise RuntimeError(
            "a conductivity or a tortuosity has no second derivatives: take differences of its "
            "gradients, with tol=1e-8"
        )
