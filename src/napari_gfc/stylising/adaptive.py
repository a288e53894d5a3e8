"""The adaptive method: what it reads from an image, and its threshold.

Noise goes first, scale by scale; see `stylising.scale_space`. In a microscope's picture that is
the whole threshold, since all that stands out from the noise is specimen. A photograph's texture
is removed next: a gradient goes if it is weak, and the blurred gradient is weak there too, which
spares soft outlines. The reach is only a few pixels, so what is removed cannot add up to fog.
"""

from dataclasses import dataclass
from typing import Any, Self

from napari_gfc.arrays.kinds import Work
from napari_gfc.arrays.noise import Noise
from napari_gfc.arrays.statistics import Range
from napari_gfc.edges.detail import Detail
from napari_gfc.messages import report
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.stylising import scale_space

PHOTOGRAPH_THRESHOLD = 0.13
"""In ranges a pixel of the reduced copy."""

TEXTURE_ROUNDS = 2
"""Two short reaches flatten more than one long one, for the same fog."""

TEXTURE_REACH = 4.3
"""In pixels of the reduced copy."""

NOISE_REACH = 16.0
"""In pixels: beyond the widest blur, so that the pull brings back little of the noise."""

MARGIN = scale_space.HALO
"""The pixels that are needed round a mask."""

_BLURRED_SHARE = 0.31  # A sharp step keeps about a quarter of its slope in a blur with a σ of 1.6.
_RANGE_OF_NOISE = 5  # Standard deviations. The robust range of white noise has 3 to 4.5.
_NOTICEABLE_NOISE = 0.03  # In ranges, on the reduced copy. Less goes with a photograph's texture.


@dataclass(frozen=True)
class Adaptive:
    """What was measured on a whole stack. It holds no pixels, so dask's tasks can carry it."""

    ranges: list[Range]
    """Black and white, for each channel: as given, or else as measured."""
    measured: list[Range]
    """The ranges of which `noises` and `backgrounds` are fractions."""
    noises: list[Noise]
    backgrounds: list[float]
    rgb: bool
    microscopy: bool
    denoises: bool
    detail: Detail

    @classmethod
    def of(cls, job: Job, value_range: Any, detail: Detail, *, microscopy: bool) -> Self:
        """Measure the image, and say what was found."""
        found, given = job.statistics, job.given_range(value_range)
        ranges = [given or each for each in found.ranges]
        backgrounds = found.backgrounds if microscopy else []
        noise = max(each.deviation(0.5) for each in found.noises) / detail.factor
        denoises = microscopy or (noise > _NOTICEABLE_NOISE and found.is_noisy)
        kind = found.rgb, microscopy, denoises
        self = cls(ranges, found.ranges, found.noises, backgrounds, *kind, detail)
        report(str(self))
        return self

    def __str__(self) -> str:
        channels = list(zip(self.measured, self.noises, strict=True))
        found = "; ".join(
            f"values from {each.low:.5g} to {each.high:.5g}, with noise of "
            f"{_rounded(noise.deviation(0) * each.span)} in the dark and "
            f"{_rounded(noise.deviation(1) * each.span)} in the light"
            for each, noise in (channels[1:2] if self.rgb else channels)
        )
        return f"Taken for {'microscopy' if self.microscopy else 'a photograph'}: {found}."

    @property
    def span(self) -> float:
        """The width of the widest range."""
        return max(each.span for each in self.ranges)

    @property
    def is_only_noise(self) -> bool:
        """Whether the whole range is no wider than noise alone would make it."""
        return all(each.deviation(0.5) > 1 / _RANGE_OF_NOISE for each in self.noises)

    def denoised(self, plane: Plane, reach: float | None = NOISE_REACH) -> Plane:
        """The plane without its noise; or as it is, if it is a photograph with little."""
        if not self.denoises:
            return plane
        laplacian = scale_space.noise_laplacian(plane, self.measured, self.noises)
        return plane.with_pixels(plane.restored(laplacian, reach))

    def weak(self, copy: Plane, threshold: float) -> Work:
        """1 where the gradient of a reduced copy is texture, and 0 on its outlines."""
        unit = 1 / (threshold * self.span)
        weak_blurred = scale_space.blurred(copy, 0, 1).weak(unit, _BLURRED_SHARE**2)
        return weak_blurred * copy.weak(unit, 1)


def _rounded(number: float) -> str:
    """To two digits, without an exponent where none is needed."""
    return f"{float(f'{number:.2g}'):g}"
