"""Our own calls that several benchmarks time. Each is checked once, and returned ready to call."""

import functools
from typing import NamedTuple

import numpy as np
from skimage import data

import napari_gfc as gfc
from benchmarks import answers
from benchmarks.checks import require_equal, require_thresholded
from benchmarks.timing import ellipse, photograph


class Paste(NamedTuple):
    """The inputs of a blend. The mask lies on the source, whose first pixel lands on `corner`."""

    target: np.ndarray
    source: np.ndarray
    mask: np.ndarray
    corner: tuple[int, int]

    @classmethod
    def centred(cls, shape, share):
        """One photograph on another, under an ellipse that is a `share` of each side."""
        size = [int(side * share) for side in shape]
        corner = tuple((whole - part) // 2 for whole, part in zip(shape, size, strict=True))
        mask = ellipse(size) & np.pad(np.ones(np.subtract(size, 2), bool), 1)
        return cls(photograph(shape) // 2 + 20, photograph(size, data.chelsea), mask, corner)

    @property
    def box(self):
        """The part of the target under the source."""
        return tuple(map(slice, self.corner, np.add(self.corner, self.mask.shape)))


def blend(paste, extent="mask"):
    """`blend`."""
    *images, corner = paste
    job = functools.partial(gfc.blend, *images, offset=corner, extent=extent, device="cpu")
    require_equal(f"blend, extent {extent!r}", job(), answers.blended(*paste, extent))
    return job


def threshold(image, detail="auto"):
    """`threshold_gradient`, with the stable method."""
    job = functools.partial(
        gfc.threshold_gradient, image, detail=detail, method="stable", device="cpu"
    )
    require_thresholded(f"threshold_gradient, detail={detail}", job(), image, detail=detail)
    return job
