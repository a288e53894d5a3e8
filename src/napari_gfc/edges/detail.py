"""The argument ``detail``: the size, in pixels, of the finest structure that an edit judges.

An outline in a camera's photograph is many pixels wide, so no single difference shows how strong
it is, while noise makes differences just as large. On a copy reduced by ``detail`` the outline is
one step again, and the noise has averaged out. Edits therefore decide on that copy, enlarge the
decision, and apply it to the gradient at full size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from napari_gfc.arrays import checks
from napari_gfc.arrays.kinds import Work, is_lazy
from napari_gfc.chunked.local import local
from napari_gfc.chunked.resampling import reduced
from napari_gfc.chunked.tasks import piece_limit
from napari_gfc.solver.filters import gaussian, gaussian_radius

DetailArgument = float | str | None

_SMALL_ENOUGH = 700  # An image up to this size is judged as it is.
_REDUCED_SIZE = 500  # About the size of the paper's pictures, and of the detectors' training set.
_WIDEST_ASPECT = 2  # A panorama or a strip counts as no longer than this times its width.


@dataclass(frozen=True)
class Detail:
    """A factor of reduction, for planes with this `spacing`, whose finest step is 1."""

    factor: float
    spacing: tuple[float, ...]

    @classmethod
    def of(
        cls,
        detail: DetailArgument,
        shape: Sequence[int],
        spacing: Sequence[float],
        *,
        auto: bool,
        specimen: bool = False,
    ) -> Self:
        """Read the argument for planes of `shape`. `auto` says whether `None` is "auto" or 1.

        For a `specimen` "auto" is 1: the optics set its size in pixels, however large the field is.
        """
        if detail is None:
            detail = "auto" if auto else 1
        if isinstance(detail, str):
            if detail != "auto":
                raise ValueError(f"detail is {detail!r}; it must be a number of pixels, or 'auto'")
            return cls(1.0 if specimen else automatic_detail(shape), tuple(spacing))
        factor = checks.number("detail", detail)
        if not 1 <= factor <= max(shape):
            raise ValueError(
                f"detail is {factor:g}; it must be 'auto', or between 1 and the image's longest "
                f"solved side, which has {max(shape)} pixels"
            )
        return cls(factor, tuple(spacing))

    @property
    def reduces(self) -> bool:
        """Whether there is a reduced copy at all."""
        return self.factor > 1

    @property
    def reduced_spacing(self) -> tuple[float, ...]:
        """The steps of the reduced copy. An axis that is coarse already is reduced less, or not."""
        return tuple(max(step / self.factor, 1.0) for step in self.spacing)

    def reduced(self, values: Work, *, on_links: bool = False) -> Work:
        """Average ``(channels, *solved)`` by area; see `chunked.resampling`."""
        sides = zip(values.shape[1:], self.spacing, strict=True)
        shape = [max(round(length * min(step / self.factor, 1)), 1) for length, step in sides]
        copy = reduced(values, shape, on_links=on_links)
        if self.reduces and is_lazy(copy):  # Its chunks have shrunk with it.
            return copy.rechunk((-1, *["auto"] * len(shape)), block_size_limit=piece_limit())
        return copy

    def blurred(self, copy: Work, sigma: float, *, gaps: bool = True) -> Work:
        """Blur a reduced plane by `sigma` of its pixels. What is missing in `gaps` counts as 0."""

        def blur(values: Tensor) -> Tensor:
            known = values.nan_to_num(0, 0, 0) if gaps else values
            return gaussian(known, sigma, self.reduced_spacing)

        if is_lazy(copy) or gaps:
            return local(blur, copy, ndim=len(self.spacing), halo=gaussian_radius(sigma))
        return blur(copy)

    def pixels(self, reduced_pixels: int) -> int:
        """A distance on the reduced copy at full size, with the room that resampling needs."""
        return math.ceil((reduced_pixels + 3) * self.factor) if self.reduces else reduced_pixels


def automatic_detail(shape: Sequence[int]) -> float:
    """What ``detail="auto"`` is for planes or volumes of this shape.

    Examples
    --------
    >>> automatic_detail((3000, 4000)), automatic_detail((480, 640))
    (8.0, 1.0)
    """
    longest, *others = sorted(shape, reverse=True)
    size = min(longest, _WIDEST_ASPECT * max(others, default=1))
    return size / _REDUCED_SIZE if size > _SMALL_ENOUGH else 1.0
