"""An OME-Zarr plate as layers: its wells where they lie on the plate, with their names."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_gfc.files import Picture, read_image
from napari_gfc.files.ome_zarr.plates import Plate
from napari_gfc.files.picture import Pixels
from napari_gfc.files.reading import coarser_levels

LayerData = tuple[Any, dict[str, Any], str]
AsLayers = Callable[[Path, Picture, Sequence[Pixels]], list[LayerData]]

MAX_FIELD_LAYERS = 64  # A plate that would need more is shown as one image.


def plate_layers(path: Path, plate: Plate, as_layers: AsLayers) -> list[LayerData]:
    """Layers for each field, or else for the whole plate; and one with the wells' names."""
    from napari_gfc.files.ome_zarr.overview import Layout, plate_pyramid  # zarr is slow to load.

    first = read_image(path / plate.fields[0], lazy=True)
    layout = Layout(plate, (first.sizes["Y"], first.sizes["X"]))
    step = np.array([first.step(letter)[0] for letter in "YX"])

    def placed(picture: Picture, corner: Sequence[int]) -> Picture:
        return picture.with_origins(dict(zip("YX", step * corner, strict=True)))

    if len(plate.fields) * first.sizes.get("C", 1) > MAX_FIELD_LAYERS:
        pyramid = plate_pyramid(path, layout, first)
        whole = replace(first, data=pyramid[0], recipe=None, viewer=None, sources=(path,))
        layers = as_layers(path, placed(whole, (0, 0)), pyramid)
    else:
        layers = []
        for well in plate.wells:
            for number, field in enumerate(well.fields):
                picture = read_image(path / field, lazy=True)
                levels = [picture.data, *coarser_levels(path / field, picture, None)]
                own = as_layers(path / field, placed(picture, layout.corner(well, number)), levels)
                name = f"{well.name} field {number}" if len(well.fields) > 1 else well.name
                layers += _named(own, name, picture)
    corners = [layout.corner(well) for well in plate.wells]
    names = {
        "name": "wells",
        "features": {"well": [well.name for well in plate.wells]},
        "text": {"string": "{well}", "anchor": "lower_left", "color": "white", "size": 8},
        "size": 0,
        "scale": step,
        "units": layers[0][1]["units"][-2:],
    }
    return [*layers, (np.array(corners, float), names, "points")]


def _named(layers: list[LayerData], name: str, picture: Picture) -> list[LayerData]:
    """A field's layers, each with its channel's name or number after the field's."""
    channels = picture.channel_names or range(len(layers))
    names = [f"{name} {channel}" for channel in channels] if len(layers) > 1 else [name]
    pairs = zip(layers, names, strict=True)
    return [(data, keywords | {"name": own}, kind) for (data, keywords, kind), own in pairs]
