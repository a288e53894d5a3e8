"""Edits of a gradient that take one pass of a compiled loop. Tests hold them equal to torch's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.solver.cpu import stencils
from napari_gfc.solver.cpu.runtime import aligned, viewed
from napari_gfc.solver.cpu.threads import spread


class Fused:
    """The gradient of ``(channels, *solved)``, which is never stored."""

    def __init__(self, pixels: Tensor, spacing: Sequence[float], gaps: bool) -> None:
        self._values, self._gaps = viewed(pixels), gaps
        self._dtype = np.result_type(self._values, np.float32)
        self._weights = tuple(step**-2.0 for step in spacing)

    def strengths(self, unit: float, *, together: bool, limit: float | None = None) -> Tensor:
        """``squared_strength(field * unit)``, or whether that reaches `limit`."""
        channels, *solved = self._values.shape
        dtype = self._dtype if limit is None else np.uint8
        out = aligned((1 if together else channels, *solved), dtype)
        self._run(stencils.strengths, out, unit, limit)
        return torch.from_numpy(out)

    def energy(self, unit: float, gains: Tensor | None, inside: Tensor | None) -> float:
        """The sum of ``(field * gains * unit) ** 2``, over the links that touch a mask."""
        return sum(self._run(stencils.energies, _optional(gains), _optional(inside), unit))

    def amplified(self, gains: Tensor | None, scale: float, base: Any) -> Tensor:
        """See `Plane.amplified`."""
        out = aligned(self._values.shape, self._dtype)
        bases = np.full(len(out), base, float) - 1
        self._run(stencils.amplify, out, _optional(gains), float(scale), bases)
        return torch.from_numpy(out)

    def blended(self, source: Tensor, inside: Tensor, mode: str) -> Tensor:
        """The divergence of what the source's links add to these."""
        out, share = (
            aligned(self._values.shape, self._dtype),
            0.5 if mode == "average" else 1,
        )
        arguments = out, viewed(source), _optional(inside), float(share)
        self._run(stencils.blend, *arguments, mixed=mode == "mixed")
        return torch.from_numpy(out)

    def _run(self, loop: Any, *arguments: Any, **choices: Any) -> list[float]:
        values, loop = self._values, loop(gaps=self._gaps, **choices)
        rows = values[0].size // values.shape[-1]
        return spread(loop, rows, values.size, values, self._weights, *arguments)


def _optional(plane: Tensor | None) -> NDArray[Any] | None:
    if plane is None:
        return None
    return viewed(plane).view(np.uint8) if plane.dtype == torch.bool else viewed(plane)
