"""Warning that an edit removed nearly every gradient, which leaves only fog."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Array, Work, cropped, is_lazy, to_numpy
from napari_gfc.chunked.local import local
from napari_gfc.messages import defer
from napari_gfc.pipeline.plane import Plane

_MIN_SHARE = 2e-4  # Of the pixels. A few hot pixels have less, and one small nucleus has more.


def warn_of_loss(cause: str) -> None:
    """Say so, with the cause or the remedy."""
    warnings.warn(f"nearly every gradient was removed; {cause}", stacklevel=2)


def check_edge_map(edges: Array) -> None:
    """Warn of a map that is nearly all 0. A lazy one is not read for this."""
    if is_lazy(edges) or getattr(edges, "is_meta", False):
        return
    if int((edges > 0).sum()) < _MIN_SHARE * math.prod(edges.shape) - 1:
        warn_of_loss("edges is 0 nearly everywhere")


@dataclass
class Survivors:
    """A count of the pixels whose gradient stayed, over all planes. Any thread may add to it."""

    remedy: str
    border: int = 0
    """How many pixels along each side are not counted, as they are padding."""
    counts: list[tuple[Any, int]] = field(default_factory=list)
    """For each piece, the weak pixels and all pixels. A GPU's count stays there until `check`."""

    def counted(self, plane: Plane, weak: Work) -> Work:
        """Count a plane's flags, when they are computed. Under a mask, losing all is the aim."""

        def count(weak: Tensor) -> Tensor:
            flags = to_numpy(weak) if weak.is_cpu else weak
            flags = cropped(flags, [slice(self.border, -self.border or None)] * plane.ndim)
            if isinstance(flags, np.ndarray):
                self.counts.append((np.count_nonzero(flags), flags.size))
            elif not weak.is_meta:
                self.counts.append((torch.count_nonzero(flags), flags.numel()))
            return weak

        if plane.inside is not None:
            return weak
        return local(count, weak, ndim=plane.ndim) if is_lazy(weak) else count(weak)

    def check(self, result: Any) -> None:
        """Warn now; or for a lazy result, when a command or a widget has computed it."""
        if isinstance(result, np.ndarray | Tensor):
            self._warn()
        else:
            defer(self._warn)

    def _warn(self) -> None:
        weak, pixels = (int(sum(each[i] for each in self.counts)) for i in (0, 1))
        if pixels * _MIN_SHARE >= 1 and pixels - weak <= pixels * _MIN_SHARE:
            warn_of_loss(self.remedy)
