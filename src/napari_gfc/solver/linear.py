"""Autograd for solves.

A solve is ``u = S L`` with a symmetric matrix ``S``. Its Jacobian is ``S``, and so is the
transpose. So a derivative in either direction is the same solve again, and nothing is stored.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_tracked(values: Tensor) -> bool:
    """Whether a derivative is being taken through a tensor, backwards or forwards."""
    return values.requires_grad or forward_ad.unpack_dual(values).tangent is not None


def symmetric(values: Tensor, operator: Callable[[Tensor], Tensor]) -> Tensor:
    """``operator(values)``, for which autograd stores nothing."""
    if is_tracked(values):
        return _Symmetric.apply(values, operator)
    return operator(values.resolve_neg())  # Spares autograd's overhead.


class _Symmetric(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor, operator: Callable[[Tensor], Tensor]) -> Tensor:
        return operator(values.detach().resolve_neg())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.operator = inputs[1]

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor, None]:
        return symmetric(slopes[0], ctx.operator), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return symmetric(tangents[0], ctx.operator)
