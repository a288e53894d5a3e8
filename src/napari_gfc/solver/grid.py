"""One level of the multigrid that solves inside a mask, in torch, on any device."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from napari_gfc.solver.differences import divergence, gradient

Plane = Any
"""What `Grid.view` gives: here a tensor, and in the compiled twin a NumPy array."""


@dataclass
class Grid:
    """The operator ``A x = −Δx + (sink + pull) x`` on ``(channels, *inside.shape)``.

    ``x`` is held at zero outside the mask. Only coarse levels have a `sink`, which stands in for
    walls that are too fine to show. `weights` are those of the links along each axis.
    """

    inside: Plane
    sink: Plane | None
    weights: Sequence[float]
    pull: float

    @staticmethod
    def view(plane: Tensor) -> Plane:
        """A contiguous tensor's memory, in the form that the methods take."""
        return plane

    @staticmethod
    def zeros(like: Plane, *shape: int) -> Plane:
        return like.new_zeros(shape)

    @functools.cached_property
    def factors(self) -> tuple[int, ...]:
        """How many cells make a coarser one. Only strongly linked axes are smoothed, so merged."""
        return tuple(2 if 0 < weight >= max(self.weights) / 2 else 1 for weight in self.weights)

    @functools.cached_property
    def coarse_shape(self) -> list[int]:
        return [-(-n // factor) for n, factor in zip(self.inside.shape, self.factors, strict=True)]

    @functools.cached_property
    def _colours(self) -> Plane:
        positions = [torch.arange(n, device=self.inside.device) for n in self.inside.shape]
        return (sum(torch.meshgrid(positions, indexing="ij"), self.inside.new_zeros(())) % 2).byte()

    @property
    def _leak(self) -> Plane:
        return self.pull if self.sink is None else self.sink + self.pull

    def _product(self, x: Plane) -> Plane:
        spacing = [weight**-0.5 if weight else 1.0 for weight in self.weights]
        product = self._leak * x - divergence(gradient(x, spacing), spacing)
        return product * self.inside

    def dot(self, first: Plane, second: Plane) -> float:
        wide = torch.float32 if first.is_mps else torch.float64
        return float((first.to(wide) * second).sum())

    def multiply(self, x: Plane, out: Plane) -> float:
        """Write ``A x``, and return ``x · A x``."""
        return self.dot(x, out.copy_(self._product(x)))

    def relax(self, x: Plane, b: Plane, sweeps: int, *, fresh: bool) -> None:
        """Gauss-Seidel on ``A x = b``, on each colour of a checkerboard in turn, `sweeps` in all.

        If `fresh`, it starts from zero. If not, it takes the colours in the opposite order,
        which makes a cycle symmetric.
        """
        if fresh:
            x.zero_()
        for sweep in range(sweeps):
            step = (b - self._product(x)) / (self._leak + 2 * sum(self.weights))
            chosen = self._colours == (sweep + (not fresh)) % 2
            x += torch.where(chosen & self.inside, step, 0)

    def restrict(self, x: Plane, b: Plane, out: Plane) -> None:
        """Write ``b − A x``, summed over each coarser cell."""
        residual = (b - self._product(x)) * self.inside
        for axis, factor in enumerate(self.factors, 1):
            if factor == 2:
                padding = [0, 0] * (residual.ndim - 1 - axis) + [0, residual.shape[axis] % 2]
                pairs = torch.nn.functional.pad(residual, padding).unflatten(axis, (-1, 2))
                residual = pairs.sum(axis + 1)
        out.copy_(residual)

    def prolong(self, x: Plane, coarse: Plane) -> None:
        """Add each coarser cell's value to its cells."""
        for axis, factor in enumerate(self.factors, 1):
            coarse = coarse.repeat_interleave(factor, axis).narrow(axis, 0, x.shape[axis])
        x += coarse * self.inside

    def turn(self, direction: Plane, beta: float, towards: Plane) -> None:
        """``direction = beta · direction + towards``."""
        direction.mul_(beta).add_(towards)

    def advance(
        self,
        x: Plane,
        residual: Plane,
        alpha: float,
        direction: Plane,
        product: Plane,
        small: float,
    ) -> bool:
        """Take a step towards ``A x = −b``, and say if it was `small` everywhere."""
        x.sub_(direction, alpha=alpha)
        residual.sub_(product, alpha=alpha)
        return alpha * float(direction.abs().max()) <= small
