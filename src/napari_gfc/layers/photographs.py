"""What a layer's file says about its picture, whichever reader opened it.

Our reader puts it in the layer's metadata. napari's own keeps only the pixels, as they are stored,
so the rest is read from the file when it is first needed.
"""

import warnings
import weakref
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari.layers import Image, Layer

if TYPE_CHECKING:  # The formats take long to import, so they are imported where they are needed.
    from napari_gfc.files.colours import Encoding
    from napari_gfc.files.metadata.record import Metadata

PROFILE, FILE_METADATA = "icc_profile", "file_metadata"
"""The keys of a layer's metadata that hold its ICC profile, and its file's `Metadata`."""

_left_in_file: weakref.WeakKeyDictionary[Layer, dict[str, Any]] = weakref.WeakKeyDictionary()


def metadata_of(layer: Layer) -> dict[str, Any]:
    """A layer's metadata, with what another reader has left in its file."""
    if layer not in _left_in_file:
        _left_in_file[layer] = _read_from_source(layer)
    return _left_in_file[layer] | layer.metadata


def layer_data(layer: Layer) -> Any:
    """A layer as our writer takes it, with `metadata_of` it."""
    data, keywords, kind = layer.as_layer_data_tuple()
    return data, {**keywords, "metadata": metadata_of(layer)}, kind


def file_metadata(metadata: Mapping[str, Any]) -> "Metadata":
    """The file's part of a layer's metadata."""
    from napari_gfc.files.metadata.record import Metadata

    found = metadata.get(FILE_METADATA)
    return found if isinstance(found, Metadata) else Metadata()


def encoding_in(metadata: Mapping[str, Any]) -> "Encoding | None":
    """What a layer's values mean as colours, if its metadata says."""
    if not metadata.keys() & {PROFILE, FILE_METADATA}:
        return None
    return file_metadata(metadata).colour_space(metadata.get(PROFILE)) or None


def with_encoding(metadata: Mapping[str, Any], encoding: "Encoding | None") -> dict[str, Any]:
    """A layer's metadata for values that are in another encoding, or that are no colours."""
    changed = {key: value for key, value in metadata.items() if key not in (PROFILE, FILE_METADATA)}
    if encoding or FILE_METADATA in metadata:
        own = file_metadata(metadata)
        if own := own.with_encoding(encoding) if encoding else own.for_a_map():
            changed[FILE_METADATA] = own
    return changed


def _read_from_source(layer: Layer) -> dict[str, Any]:
    source = layer.source
    while source.path is None and source.parent and (parent := source.parent()) is not None:
        source = parent.source  # It is a duplicate.
    is_photograph = isinstance(layer, Image) and layer.ndim == 2
    if not is_photograph or source.path is None or source.reader_plugin == "napari-gfc":
        return {}
    return left_in_file(Path(source.path), layer.name, source.reader_plugin)


def left_in_file(path: Path, name: str, reader: str | None) -> dict[str, Any]:
    """The metadata that another plugin's `reader` has not given the layer of this `name`."""
    from napari_gfc.files import FileError
    from napari_gfc.files.reading import read_header

    header = None
    with suppress(FileError):  # It may be gone by now, or be no file at all.
        header = read_header(path)
    if header is None:
        return {}
    if header.has_inks:
        warnings.warn(
            f"{name!r} is in CMYK, which the reader that opened it takes for RGB with "
            "transparency; open its file with napari-gfc",
            stacklevel=1,
        )
    metadata = header.metadata
    if reader != "napari":  # Only of napari's own is it known that it does not turn.
        metadata = replace(metadata.turned(), lost=metadata.lost)
    found = {PROFILE: None if header.has_inks else header.profile, FILE_METADATA: metadata}
    return {key: value for key, value in found.items() if value}
