"""Adaptive gradient domain merging: eq. 26 on the brightness of the denoised image.

For the gradient ``E`` in ranges a pixel and the edge map ``C``, the gain is

    g = ((κ C + φ |E|) / |E|)^α.

``κ`` is the slope of an ideal outline, towards which faint ones rise. Texture keeps the share
``φ^α``, so nothing is erased where the detector sees no outline. Both are constants, and no
statistic of the single plane enters: a stack cannot flicker, and an empty plane stays empty.

Nuclei that touch have only a shallow valley between them, whose flanks are too flat for any gain to
part them. So in microscopy a valley under an edge is deepened, at most down to the background.
Where the image has no valley, none is made.

All colours get the same change, which keeps their hue. It levels off before the brightest of them
reaches white, or the darkest black.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Work, cropped, padded
from napari_gfc.chunked.local import local
from napari_gfc.chunked.resampling import enlarged
from napari_gfc.pipeline.grey import luminance
from napari_gfc.pipeline.plane import Maker, Plane
from napari_gfc.runtime.host import release_memory
from napari_gfc.solver.filters import smooth
from napari_gfc.stylising import guidance, scale_space
from napari_gfc.stylising.adaptive import Adaptive
from napari_gfc.stylising.merging import merge_gains

REACH = 12.0
"""In pixels of the reduced copy."""

_OUTLINE_SLOPE = 0.5  # κ.
_SPECIMEN_TEXTURE, _PHOTOGRAPH_TEXTURE = 0.2, 0.11  # φ.
_MIN_SLOPE = 0.003  # In ranges a pixel. It bounds the gains of flat areas.
_VALLEY_GAIN = 60.0  # Times α.
_VALLEY_RADIUS = 4  # Pixels from a valley's floor to where its two sides are read.
_MAX_SIDE_STRENGTH = 0.25  # Of the edge map there.
_HEADROOM = 0.004  # In ranges: an 8-bit level, which is kept clear of black and of white.
_BRIGHTNESS_LIMITS = -0.5, 1.5  # In ranges. What a hot pixel lost beyond would become a glow.
_TO_LINKS = 0.0, 0.5, 0.5  # The mean of a pixel and the next.


@dataclass(frozen=True)
class AdaptiveMerger:
    """The procedure that edits one plane, given its edge map."""

    alpha: float
    image: Adaptive
    reach: float | None
    """In pixels, or `None` for no pull."""

    def merged(self, plane: Plane, edges: Maker) -> Work:
        """Denoise, and add the merged change of brightness."""
        outlines = self.image.detail.reduced(edges())
        plane = self.image.denoised(plane)
        release_memory(plane.pixels)
        channels = plane.planes if self.image.rgb else None

        def to_brightness(pixels: Tensor) -> Tensor:
            fractions = self._fractions(plane, pixels).clamp(*_BRIGHTNESS_LIMITS)
            return plane.over_channels(fractions, luminance) if self.image.rgb else fractions

        def with_change(pixels: Tensor, change: Tensor) -> Tensor:
            brightest = darkest = self._fractions(plane, pixels).nan_to_num(0)
            if self.image.rgb:
                brightest = plane.over_channels(brightest, lambda each: each.amax(0, keepdim=True))
                darkest = plane.over_channels(darkest, lambda each: each.amin(0, keepdim=True))
            change = change.nan_to_num(0, 0, 0)
            room = (torch.where(change > 0, 1 - brightest, darkest) - _HEADROOM).relu()
            spans = plane.per_channel([each.span for each in self.image.ranges], change)
            levelled = plane.on_channels((change / room.clamp_min(1e-9)).tanh() * room)
            return torch.addcmul(pixels, levelled, spans)

        brightness = local(to_brightness, plane.pixels, ndim=plane.ndim, channels=channels)
        change = self._change(plane.with_pixels(brightness), outlines)
        return local(with_change, plane.pixels, change, ndim=plane.ndim)

    def _fractions(self, plane: Plane, pixels: Tensor) -> Tensor:
        """Values from black at 0 to white at 1."""
        values = pixels if pixels.is_floating_point() else pixels.float()
        low = plane.per_channel([each.low for each in self.image.ranges], values)
        return (values - low) / plane.per_channel([e.span for e in self.image.ranges], values)

    def _change(self, brightness: Plane, outlines: Work) -> Work:
        detail = self.image.detail
        copy = guidance.reduced_copy(brightness, detail)
        outlines = copy.on_channels(outlines)
        if not detail.reduces:
            return self._change_of_copy(copy, outlines, self._gains(copy, outlines))
        gains = self._gains(copy, outlines)
        laplacian = brightness.amplified(self._full_size_gains(brightness, copy, gains))
        change = brightness.solve(laplacian, self.reach)
        coarse = functools.partial(self._change_of_copy, copy, outlines, gains)
        return guidance.corrected(brightness, change, coarse, detail)

    def _change_of_copy(self, copy: Plane, outlines: Work, gains: Work) -> Work:
        laplacian = copy.amplified(gains)
        del gains  # The valleys need the room.
        release_memory(laplacian)
        if self.image.microscopy:
            laplacian -= copy.with_pixels(self._valleys(copy, outlines)).amplified(None, base=2)
        return copy.solve(laplacian, self.reach and self.reach / self.image.detail.factor)

    def _gains(self, copy: Plane, outlines: Work) -> Work:
        share = _SPECIMEN_TEXTURE if self.image.microscopy else _PHOTOGRAPH_TEXTURE
        squares = scale_space.blurred(copy.with_pixels(copy.squared_strength(together=False)), 0)

        def step(squares: Tensor, outlines: Tensor) -> Tensor:
            if self.image.microscopy:  # A specimen's outline lies on pixels, a gradient between.
                for axis in range(-copy.ndim, 0):
                    outlines = smooth(outlines, axis, _TO_LINKS)
            else:  # A photograph's map is faintly lit by texture too.
                outlines = outlines.square()
            squares = squares + _MIN_SLOPE**2
            wanted = _OUTLINE_SLOPE * outlines + share * squares.sqrt()
            return merge_gains(squares, wanted, self.alpha, copy.ndim)

        return local(step, squares.pixels, outlines, ndim=copy.ndim, halo=1)

    def _valleys(self, copy: Plane, outlines: Work) -> Work:
        """How much to take out of each pixel."""
        image = self.image
        levels = [
            (measured.low + background * measured.span - given.low) / given.span
            for background, measured, given in zip(
                image.backgrounds, image.measured, image.ranges, strict=True
            )
        ]

        backgrounds = levels[:1] if image.rgb else levels

        def step(values: Tensor, outlines: Tensor) -> Tensor:
            height = values - copy.per_channel(backgrounds, values)
            deepened = _valley_depths(values, outlines, copy.spacing) * (_VALLEY_GAIN * self.alpha)
            return torch.minimum(deepened, height.nan_to_num(0)).relu() * outlines

        smoothed = scale_space.blurred(copy, 0).pixels
        return local(step, smoothed, outlines, ndim=copy.ndim, halo=_VALLEY_RADIUS)

    def _full_size_gains(self, plane: Plane, copy: Plane, gains: Work) -> Work:
        """A gain above 1 applies only to the share of the gradient that the copy has too.

        The rest is grain, which would become a halo beside each outline.
        """
        detail = self.image.detail
        fine = detail.reduced(plane.squared_strength(together=False), on_links=True)

        def limited(gains: Tensor, coarse: Tensor, fine: Tensor) -> Tensor:
            shared = coarse / (detail.factor * fine + _MIN_SLOPE**2)
            return gains - (gains - 1).relu() * (1 - shared).relu()

        coarse = copy.squared_strength(together=False)
        gains = local(limited, gains, coarse, fine, ndim=plane.ndim)
        return enlarged(gains, plane.pixels, on_links=True)


def _valley_depths(values: Tensor, outlines: Tensor, spacing: Sequence[float]) -> Tensor:
    """How far each pixel lies below both of two opposite neighbours, in the best direction.

    Those must lie off the outlines, or a dim stretch of a membrane would count and be cut.
    """
    radius, shape = _VALLEY_RADIUS, values.shape[1:]
    off_outlines = torch.where(outlines < _MAX_SIDE_STRENGTH, values, math.nan)
    wide = padded(off_outlines, [(radius, radius)] * len(shape), math.nan)

    def shifted(offset: Sequence[int], sign: int) -> Tensor:
        starts = (radius + sign * each for each in offset)
        return cropped(wide, [slice(i, i + n) for i, n in zip(starts, shape, strict=True)])

    depths = torch.zeros_like(values)
    for direction in itertools.product((-1, 0, 1), repeat=len(shape)):
        if direction > (0,) * len(shape):  # One of each opposite pair.
            length = radius / math.hypot(*direction)
            offset = [round(d * length / step) for d, step in zip(direction, spacing, strict=True)]
            sides = torch.minimum(shifted(offset, 1), shifted(offset, -1))
            depths = torch.maximum(depths, (sides - values).nan_to_num(0))
    return depths
