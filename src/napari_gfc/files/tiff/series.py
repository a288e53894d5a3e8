"""The images of a TIFF: tifffile's series, with appended frames joined and positions told apart."""

from collections.abc import Sequence

from tifffile import TiffFile, TiffFrame, TiffPage, TiffPageSeries

from ..notes import LAYOUT
from ..series import POSITION, Candidate
from .instruments import ndtiff_names

# tifffile's letters for stage positions. Its P is a phase, but in an array whose axes a user
# named, P means a position.
_POSITIONS = {"ndtiff": "RJK", "lsm": "MP", "shaped": "RMP"}
_MAX_AUXILIARY_SHARE = 0.25  # Of a slide's pixels, in its label or its overview.


def candidate(series: TiffPageSeries, tiff: TiffFile) -> Candidate:
    """Describe a series. In a file of our own, no axis is one of stage positions."""
    axes, page, names = series.axes, series.keyframe, []
    if series.kind == "ndtiff":
        names = ndtiff_names(tiff, "position")
    marks = "" if LAYOUT in page.description else _POSITIONS.get(series.kind, "RM")
    axes = "".join(POSITION if a in marks else a.replace(POSITION, "?") for a in axes)
    # In a slide of no known make, the slide is tiled and the pictures that go with it are not.
    slide = tiff.series[0].keyframe
    beside_slide = series.kind == "generic" and slide.is_tiled and not page.is_tiled
    is_small = page.size <= _MAX_AUXILIARY_SHARE * slide.size
    auxiliary = page.is_reduced or page.is_mask or (beside_slide and is_small)
    position_names = names if axes.count(POSITION) == 1 else []
    return Candidate(axes, series.shape, series.name, auxiliary, position_names)


def written_pages(series: TiffPageSeries) -> list[TiffPage | TiffFrame]:
    """List the pages of a series, without those that its description only promises."""
    return [page for page in series if page is not None]


def joined(found: Sequence[TiffPageSeries]) -> TiffPageSeries | None:
    """Give frames that were appended one by one as one series; None for any other file.

    tifffile makes a series of each call that wrote to the file, and of each compression.
    """
    if len(found) < 2 or not _are_appended_frames(found):
        return None
    first, page = found[0], found[0].keyframe
    # Frames and batches of frames continue one axis. Equal volumes are stacked along a new one.
    leading = {each.axes.removesuffix(page.axes) for each in found} - {""}
    pages = sorted(
        (page for each in found for page in written_pages(each)), key=lambda page: page.treeindex
    )
    equal = all((each.axes, each.shape) == (first.axes, first.shape) for each in found)
    if equal and first.axes.startswith("T"):
        shape, axes = (len(found) * first.shape[0], *first.shape[1:]), first.axes
    elif equal and first.kind == "shaped" and first.shape[0] > 1:
        shape, axes = (len(found), *first.shape), "I" + first.axes
    elif leading <= {"Q", "I"} or len(leading) == 1 == len(min(leading)):
        shape, axes = (len(pages), *page.shape), max(leading, default="I") + page.axes
    else:
        return None
    kind = "ome" if first.kind == "ome" else "generic"
    return TiffPageSeries(pages, shape, first.dtype, axes, kind=kind)


def _are_appended_frames(found: Sequence[TiffPageSeries]) -> bool:
    """Tell whether the series have pages of one kind, and nothing marks them as separate images."""
    first, page = found[0], found[0].keyframe
    # In OME, separate images are meant as such, unless they are many planes that nobody named.
    unnamed_planes = len(found) > 2 and all(
        (each.name, each.shape) == (f"Image{i}", page.shape) for i, each in enumerate(found)
    )
    return all(
        (unnamed_planes or (each.kind in ("shaped", "generic") and each.name == first.name))
        and (each.dtype, each.keyframe.shape) == (first.dtype, page.shape)
        and each.keyframe.photometric == page.photometric
        and each.keyframe.bitspersample == page.bitspersample
        and each.axes.endswith(page.axes)
        and not (each.keyframe.is_reduced or each.is_truncated)
        for each in found
    )
