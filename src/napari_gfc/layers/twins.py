"""The edits, taking layers where they took arrays. Each hands its arguments to `call`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypedDict, Unpack

from napari.layers import Image, Labels, Shapes

from napari_gfc.layers.calls import Store, call
from napari_gfc.recipes.running import Progress

Mask: TypeAlias = Labels | Shapes | Image
Detector = str | Callable[[Any], Any]


class Options(TypedDict, total=False):
    """The keywords of every edit, where its function has them, and ``store``.

    ``spacing`` defaults to the layer's scale, and ``channel_axis`` follows ``layer.rgb``.
    ``store`` is a new ``.zarr`` path: the result is computed to it now, and read from it lazily.
    """

    axes: int | Sequence[int] | None
    spacing: float | Sequence[float] | None
    channel_axis: int | str | None
    dtype: Any
    device: Any
    progress: Progress
    store: Store


class MaskOptions(Options, total=False):
    """Those, and ``label`` to pick one label or shape, and ``grow`` to add a margin in pixels."""

    label: int | None
    grow: float


def blend(
    target: Image,
    source: Image,
    mask: Mask | None = None,
    *,
    offset: Sequence[int] | None = None,
    mode: str = "replace",
    extent: str = "mask",
    placement: Mapping[str, Any] | None = None,
    **options: Unpack[MaskOptions],
) -> Image:
    """Blend what lies under the mask into the target; see `napari_gfc.blend`.

    `offset` moves it on from there, in the target's pixels. `placement` is how a recipe
    records where "source" and "mask" stood: a matrix from the target's indices to theirs.
    """
    return call("blend", locals())


def threshold_gradient(
    image: Image,
    threshold: float = 0.1,
    *,
    mask: Mask | None = None,
    value_range: tuple[float, float] | None = None,
    method: str = "stable",
    reach: float | None = None,
    **options: Unpack[MaskOptions],
) -> Image:
    """See `napari_gfc.threshold_gradient`. `value_range` defaults to the contrast limits."""
    return call("threshold_gradient", locals())


def merge_edges(
    image: Image,
    edges: Image | Labels | None = None,
    alpha: float = 0.5,
    *,
    paint: bool = False,
    mask: Mask | None = None,
    value_range: tuple[float, float] | None = None,
    method: str = "stable",
    reach: float | None = None,
    detector: Detector = "auto",
    **options: Unpack[MaskOptions],
) -> Image:
    """See `napari_gfc.merge_edges`. Labels give their boundaries; `detector` serves otherwise."""
    return call("merge_edges", locals())


def sharpen_edges(
    image: Image,
    edges: Image | Labels | None = None,
    gain: float = 1.0,
    *,
    mask: Mask | None = None,
    reach: float | None = None,
    detector: Detector = "auto",
    **options: Unpack[MaskOptions],
) -> Image:
    """See `napari_gfc.sharpen_edges`."""
    return call("sharpen_edges", locals())


def scale_gradient(
    image: Image,
    gain: float | Sequence[float],
    *,
    mask: Mask | None = None,
    **options: Unpack[MaskOptions],
) -> Image:
    """See `napari_gfc.scale_gradient`."""
    return call("scale_gradient", locals())


def compress_gradient(
    image: Image, strength: float = 0.4, *, mask: Mask | None = None, **options: Unpack[MaskOptions]
) -> Image:
    """See `napari_gfc.compress_gradient`."""
    return call("compress_gradient", locals())


def edit_gradient(
    image: Image,
    function: Callable[[Any], Any],
    *,
    mask: Mask | None = None,
    reach: float | None = None,
    **options: Unpack[MaskOptions],
) -> Image:
    """See `napari_gfc.edit_gradient`. Its recipe names the function, and cannot be replayed."""
    return call("edit_gradient", locals())


def heal(image: Image, mask: Mask, **options: Unpack[MaskOptions]) -> Image:
    """See `napari_gfc.heal`."""
    return call("heal", locals())


def remove_seams(
    image: Image,
    tiles: Labels | float | Sequence[float] | None = None,
    *,
    shading: bool = True,
    model: str = "gain",
    dark: float = 0,
    reach: float | None = None,
    **options: Unpack[Options],
) -> Image:
    """See `napari_gfc.remove_seams`."""
    return call("remove_seams", locals())


def deflicker(
    stack: Image,
    *,
    axis: int = 0,
    smoothing: float = 5.0,
    model: str = "gain",
    dark: float = 0,
    reach: float | None = None,
    **options: Unpack[Options],
) -> Image:
    """See `napari_gfc.deflicker`."""
    return call("deflicker", locals())


def integrate_slopes(
    slope_y: Image,
    slope_x: Image,
    *,
    flip_y: bool = False,
    flip_x: bool = False,
    swap: bool = False,
    rotation: float = 0.0,
    reach: float | None = None,
    **options: Unpack[Options],
) -> Image:
    """See `napari_gfc.integrate_slopes`. Slopes are per unit of the layer's scale."""
    return call("integrate_slopes", locals())


def diffuse_curves(
    shape: Image | Labels | Sequence[int], curves: Shapes, **options: Unpack[Options]
) -> Image:
    """Paint RGB in 0..1 from shapes, on a layer's grid or a given size.

    A path has its edge colour on the left and its face colour on the right. A closed
    shape has its face colour inside.
    """
    return call("diffuse_curves", locals())


def detect_edges(
    image: Image, *, detector: Detector = "auto", thin: bool = False, **options: Unpack[Options]
) -> Image:
    """See `napari_gfc.detect_edges`."""
    return call("detect_edges", locals())


def label_edges(labels: Labels, **options: Unpack[Options]) -> Image:
    """See `napari_gfc.label_edges`."""
    return call("label_edges", locals())


def find_tiles(
    image: Image, *, pitch: float | Sequence[float] | None = None, **options: Unpack[Options]
) -> Labels:
    """See `napari_gfc.find_tiles`. The result is a Labels layer, to correct and pass on."""
    return call("find_tiles", locals())
