"""A correction, ``result = gain * image + offset``, and the one piece of code that applies it.

A repair has two halves. Its own half finds the correction; `corrected` applies it. To hook in,
declare the edit with `repairs.declaring.repair` in place of ``edit``, and return an `Estimate`::

    @repair(title="Remove seams", ...)
    def remove_seams(job: Job, ...) -> Estimate:
        shared = ...  # Read what the planes share, from job.plane(index) or job.colours.

        def work(box, values, labels, tiles) -> Factors:  # NumPy, for a piece of a plane.
            return lighting.factors(tiles.change(box, labels))  # Or any (gain, offset).

        def rendering(index, plane, labels) -> Rendering:
            tiles = call_or_delay(plane.values, ...)  # What this plane has of its own.
            return Rendering(work, (plane.values, labels), given=(tiles,))

        return Estimate(rendering, lambda: {"kind": "sharp", ...}, companions=(labels,))

The public function renders and applies one piece at a time, and `find_correction` keeps the
renderings. Both use the same float32 numbers, so they give the same pixels. Gain and offset should
not depend on a pixel's own value, because they may be applied to another image.

`found` holds only what JSON can (`plain` converts NumPy's types, and NaN to `None`):

``summary``
    Sentences for the user. They are reported for you.
``changed``
    False if the correction is idle; `None` if a lazy image has not been read far enough to tell.
``kind``, ``model``
    A word for what was found, such as "blended" or "uneven"; and "gain" or "offset".
``pitch``, ``angle``, ``shared``
    Where they apply: pixels as ``[rows, columns]``, degrees, and whether planes share it.
``dark``, ``range``
    For each channel: the dark level, or `None` if none was found; and ``[low, high]`` of the
    gains, or of the offsets for that model.
``profile``
    For plots and tables, made by `profile`: brightness before and after, and the correction,
    at each plane, tile or line.

A repair may add keys of its own, for numbers and words.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import dask.array as da
import numpy as np
from torch import Tensor

from napari_gfc.arrays.boxes import Patch, Placed
from napari_gfc.arrays.indexing import Box, whole_box
from napari_gfc.arrays.kinds import Array, Work, is_lazy, to_numpy
from napari_gfc.chunked.pieces import Values, map_pieces
from napari_gfc.messages import Found, record, report
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.solver.linear import is_tracked

__all__ = ["Correction", "Estimate", "Factors", "Found", "Rendering", "corrected", "profile"]

_DIGITS = 7

Factors = tuple[Values | float, Values | float]
"""A gain and an offset, which broadcast against a piece ``(channels, *box)``."""


@dataclass(frozen=True, eq=False)
class Correction:
    """What a repair found: ``result = gain * image + offset``.

    Attributes
    ----------
    gain, offset : array
        float32 arrays that broadcast against the image. They have length 1 on the axes along
        which they do not change. They may be dask arrays if the image was one.
    found : dict
        What was found, in plain numbers and words: its kind, pitch, angle, dark level and range
        of gains, and a profile of the brightness before and after.
    """

    gain: Any
    offset: Any
    found: Found

    def packed(self) -> Any:
        """One array whose first axis holds the gain and the offset, as in a layer or a file."""
        parts = self.gain, self.offset
        library: Any = da if any(map(is_lazy, parts)) else np
        return library.stack(library.broadcast_arrays(*parts)).astype(np.float32)

    @classmethod
    def unpacked(cls, packed: Any, found: Found | None = None) -> "Correction":
        """Undo `packed`."""
        if packed.ndim < 2 or len(packed) != 2:
            raise ValueError(
                f"correction has shape {tuple(packed.shape)}; its first axis must have length 2, "
                "for the gain and the offset"
            )
        parts = (
            packed if is_lazy(packed) else map(compacted, np.asarray(to_numpy(packed), np.float32))
        )
        gain, offset = parts
        return cls(gain, offset, found or {})


class Rendering(NamedTuple):
    """One plane's `Factors`, as ``work(box, *pieces, *given)``; see `map_pieces`."""

    work: Callable[..., Factors]
    planes: tuple[Work, ...]
    """The plane's values, in the chunks to work in, and any others of which `work` needs pieces."""
    given: tuple[Any, ...] = ()
    """Small results, which are delayed if the plane is a dask array."""
    transposed: bool = False
    """Whether the `planes` have their last two axes swapped, which the results get back."""

    def factors(self, box: Box, *arguments: Any) -> tuple[Values, Values]:
        """A piece's gain and offset in float32. What is not finite changes nothing."""
        gain, offset = self.work(box, *arguments)
        return _finite(gain, 1), _finite(offset, 0)

    def whole(self) -> tuple[Work, Work]:
        """The gain and the offset, each like the plane."""

        def part(number: int) -> Work:
            def work(box: Box, piece: Values, *others: Any) -> Values:
                return np.broadcast_to(bare.factors(box, piece, *others)[number], piece.shape)

            return self._rendered(work)

        bare = Rendering(self.work, ())  # Tasks must not carry the planes.
        return part(0), part(1)

    def applied(self) -> Work:
        """The corrected plane."""
        values, bare = self.planes[0], Rendering(self.work, ())
        if isinstance(values, Tensor) and is_tracked(values):
            gain, offset = self.whole()
            return cast(Tensor, self.swapped(values)) * cast(Tensor, gain) + cast(Tensor, offset)

        def work(box: Box, piece: Values, *others: Any) -> Values:
            gain, offset = bare.factors(box, piece, *others)
            with np.errstate(over="ignore"):
                result = piece * gain
                return np.add(result, offset, out=result)

        return self._rendered(work)

    def swapped(self, plane: Work) -> Work:
        """A plane as the `planes` lie, or back."""
        return plane.swapaxes(-1, -2) if self.transposed else plane

    def _rendered(self, work: Callable[..., Values]) -> Work:
        return self.swapped(map_pieces(work, *self.planes, given=self.given))


@dataclass(frozen=True)
class Estimate:
    """What the finding half of a repair returns."""

    rendering: Callable[..., Rendering | None]
    """``rendering(index, plane, *companions)``, or `None` to leave that plane alone.

    `index` counts the job's batch axes, and `plane` is a `Plane` with NaN for what is missing.
    For a lazy image it runs later, in a task, so it must not hold the job."""
    found: Callable[[], Found]
    """It is called once every plane in memory has been rendered, or a lazy result is set up."""
    companions: tuple[Placed, ...] = ()
    """Arrays that go with the image, as for `Job.run`."""
    mask: Placed | None = None
    """Nothing changes outside it. Planes are cut to its `region`, and get it as ``inside``."""
    shared: bool = False
    """Whether all planes get the same correction, so that `find_correction` keeps only one."""
    arrays: tuple[Array, Array] | None = None
    """The gain and the offset as ``(*batch, channels, *solved)``, if they exist already."""


def region(job: Job, mask: Placed | None) -> Box | None:
    """The box of the solved axes that holds the mask in every plane; `None` if that is empty."""
    shape = job.layout.solved_shape
    return whole_box(shape) if mask is None else mask.box(shape, 1)


def corrected(job: Job, estimate: Estimate) -> Array:
    """Apply a correction to the job's image, one piece at a time, and report what was found."""
    box, mask = region(job, estimate.mask), estimate.mask
    if box is None:
        result = job.run(lambda plane: plane.values, mask)
    else:
        render, companions = renderer(job, estimate, box)

        def procedure(plane: Plane, *others: Any) -> Work:
            rendering = render(plane, *others)
            return plane.values if rendering is None else rendering.applied()

        if mask is not None:  # Every plane gets the same box, whatever its own part of the mask.
            everywhere = np.broadcast_to(True, [side.stop - side.start for side in box])
            lead = (None,) * (len(job.layout.batch) + 1)
            mask = Placed(everywhere[lead], tuple(side.start for side in box))
        result = job.run(procedure, mask, *companions, margin=0)
    reported(estimate)
    return result


def renderer(
    job: Job, estimate: Estimate, box: Box
) -> tuple[Callable[..., Rendering | None], list[Placed]]:
    """A function of a plane that is cut to `box` and of its companions; and those companions."""
    batch = job.stored.shape[: len(job.layout.batch)]
    rendering, masked = estimate.rendering, estimate.mask is not None

    def render(plane: Plane, number: Patch, *others: Work) -> Rendering | None:
        corner = number.values[(slice(1),) * number.values.ndim]
        index = tuple(int(i) for i in np.unravel_index(int(to_numpy(corner).item()), batch))
        if not masked:
            return rendering(index, plane, *others)
        inside = cast(Work, others[0] != 0)
        own = rendering(index, replace(plane, inside=inside), *others[1:])
        return own and _only_inside(own, inside)

    # Each plane's number travels with it, as one sample in its corner.
    numbers = np.arange(math.prod(batch)).reshape(*batch, *[1] * (len(box) + 1))
    companions: list[Placed] = [Patch(numbers, tuple(side.start for side in box))]
    if estimate.mask is not None:
        companions.append(estimate.mask)
    return render, [*companions, *estimate.companions]


def reported(estimate: Estimate) -> Found:
    """What was found, in plain values. The user is told its summary."""
    found = cast(Found, plain(estimate.found()))
    if found.get("summary"):
        report(found["summary"])
    record(found)
    return found


def profile(along: str, places: Values, before: Values, after: Values, change: Values) -> Found:
    """The entry ``profile`` of `found`.

    `along` names what is counted, such as "plane" or "tile", and `places` numbers or places them.
    The others are ``(channels, places)``: the brightness, and the gain or else the offset.
    """
    return {"along": along, "places": places, "before": before, "after": after, "change": change}


def plain(value: Any) -> Any:
    """A value with lists for arrays, Python's numbers for NumPy's, and `None` for NaN."""
    if isinstance(value, float | np.ndarray | np.generic):
        values = np.asarray(value)
        return (_rounded(values) if values.dtype.kind == "f" else values).tolist()
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return value


def _rounded(values: Values) -> Values:
    """To the digits that float32 has, so that they print briefly; `None` for what is not finite."""
    known = np.isfinite(values)
    values = np.where(known, values, 0).astype(float)
    exponents = np.floor(np.log10(np.maximum(np.abs(values), 1e-200)))
    scales = 10.0 ** np.maximum(_DIGITS - 1 - exponents, 0)
    return np.where(known, np.rint(values * scales) / scales, np.array(None))


def compacted(values: Values) -> Values:
    """A view with length 1 on each axis along which the values do not change."""
    for axis in range(values.ndim):
        first, last = (values[(*[slice(None)] * axis, end)] for end in (slice(1), slice(-1, None)))
        if np.array_equal(first, last) and (values == first).all():
            values = first
    return values


def _only_inside(rendering: Rendering, inside: Work) -> Rendering:
    count, bare = len(rendering.planes), Rendering(rendering.work, ())

    def work(box: Box, *arguments: Any) -> Factors:
        gain, offset = bare.factors(box, *arguments[:count], *arguments[count + 1 :])
        return np.where(arguments[count], gain, 1), np.where(arguments[count], offset, 0)

    return rendering._replace(work=work, planes=(*rendering.planes, rendering.swapped(inside)))


def _finite(values: Values | float, idle: float) -> Values:
    with np.errstate(over="ignore"):
        narrow = np.asarray(values, np.float32)
    known = np.isfinite(narrow)
    return narrow if known.all() else np.where(known, narrow, np.float32(idle))
