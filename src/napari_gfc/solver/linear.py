"""Autograd for solves, which are linear and symmetric, and so their own derivative."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class Symmetric(torch.autograd.Function):
    """``Symmetric.apply(values, operator)`` is ``operator(values)``, and stores nothing."""

    @staticmethod
    def forward(values: Tensor, operator: Callable[[Tensor], Tensor]) -> Tensor:
        return operator(values.detach().resolve_neg())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.operator = inputs[1]

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor, None]:
        return Symmetric.apply(slopes[0], ctx.operator), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return Symmetric.apply(tangents[0], ctx.operator)
