"""Where an edited image is to be saved, unless the user says otherwise."""

import re
from collections.abc import Sequence
from pathlib import Path

from napari.layers import Layer

from napari_gfc.layers.calls import EDITED, with_suffix
from napari_gfc.layers.workspace import Workspace

_NOT_IN_FILE_NAMES = re.compile(r'[\\/:*?"<>|\x00-\x1f]')
_WITHOUT_ALPHA = (".jpg", ".jpeg")


def writable_suffixes() -> list[str]:
    """The suffixes of the formats that can be written."""
    from napari_gfc.files.writing import FORMATS  # The formats take long to import.

    return [suffix for each in FORMATS for suffix in each.suffixes]


def source_path(layer: Layer, workspace: Workspace) -> Path | None:
    """The file that a layer, or an earlier version of it, was opened from."""
    paths = (each.source.path for each in (layer, *reversed(workspace.family(layer))))
    return next((Path(path) for path in paths if path), None)


def suggested_path(layers: Sequence[Layer], workspace: Workspace) -> Path:
    """A free name beside the original, in its format if that can hold the layers."""
    first, source = layers[0], source_path(layers[0], workspace)
    if source is None:
        path = Path(_NOT_IN_FILE_NAMES.sub("_", first.name) + ".tif")
        return (
            path.with_suffix(".png") if getattr(first, "rgb", False) and _is_plain(first) else path
        )
    suffix = source.suffix.lower()
    if suffix not in writable_suffixes():
        from napari_gfc.files import writable_suffix  # The formats take long to import.

        suffix = writable_suffix(source)
    if suffix not in (".tif", ".tiff", ".zarr"):
        if len(layers) > 1 or first.ndim > 2:
            suffix = ".tif"
        elif suffix in _WITHOUT_ALPHA and first.rgb and first.data.shape[-1] == 4:
            suffix = ".png"
    stem = with_suffix(source.stem.removesuffix(".ome"), EDITED)
    while (path := source.with_name(stem + suffix)).exists():
        stem = with_suffix(stem, EDITED)
    return path


def _is_plain(layer: Layer) -> bool:
    """Whether it is one plane of 8 bits."""
    return layer.ndim == 2 and layer.dtype == "uint8"
