"""What a result inherits from its input, and the layer that it becomes."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer

from napari_gfc.catalogue.operation import Yields
from napari_gfc.layers.geometry import placement_of, with_first_axis
from napari_gfc.layers.looks import limits_of_compressed, limits_of_finished
from napari_gfc.layers.photographs import encoding_in, file_metadata, metadata_of, with_encoding
from napari_gfc.layers.placing import TEMPORARY
from napari_gfc.layers.pyramids import pyramid
from napari_gfc.layers.reading import pixels_of
from napari_gfc.recipes.findings import FOUND
from napari_gfc.recipes.format import KEY
from napari_gfc.requests.colours import result_encoding
from napari_gfc.requests.inputs import TILES
from napari_gfc.requests.request import Request

# A result inherits its input's metadata, but never these keys,
_OF_ONE_LAYER = (KEY, FOUND, TEMPORARY)
# and these, which describe the values, only if it is the same kind of image.
_OF_THE_VALUES = ("nodata", TILES)
_MIN_HALF_RANGE = 0.01  # A colour map needs a range, even for a correction that does nothing.
_DISPLAY = (
    "attenuation",
    "blending",
    "colormap",
    "contrast_limits",
    "depiction",
    "gamma",
    "interpolation2d",
    "interpolation3d",
    "iso_threshold",
    "opacity",
    "projection_mode",
    "rendering",
)


def is_lazy_result(layer: Layer) -> bool:
    """Whether each plane of this result is computed when it is looked at."""
    if not isinstance(layer, Image) or KEY not in layer.metadata:
        return False
    return hasattr(layer.data[0] if layer.multiscale else layer.data, "dask")


@dataclass(frozen=True)
class ResultTemplate:
    """What a result inherits. It is copied at the start, as the layer may change or be deleted."""

    request: Request
    keywords: dict[str, Any]
    limits_range: Sequence[float] | None
    levels: Sequence[Any]
    """The main layer's coarser levels, if the result is to be a pyramid too."""
    yields: Yields
    """The kind of image that the result is, compared with the main layer."""
    metadata: dict[str, Any]

    @classmethod
    def of(
        cls,
        layer: Layer | None,
        request: Request,
        corner: Sequence[int] | None = None,
        yields: Yields | None = None,
    ) -> "ResultTemplate":
        """The template for a result over `layer`, or over its part from the index `corner` on."""
        yields, limits_range = yields or request.operation.yields, None
        same_values = yields == "intensities" or (yields == "cut-out" and request.main.rgb)
        metadata, is_recoded = _inherited(layer, request, same_values=same_values)
        curves = yields == "picture"
        keywords = {} if layer is None else placement_of(layer, corner, 2 if curves else None)
        if yields == "intensities" and isinstance(layer, Image):
            keywords |= {name: getattr(layer, name) for name in _DISPLAY} | {"rgb": layer.rgb}
            limits_range = list(layer.contrast_limits_range)
            if is_recoded:  # An HDR scene's limits and gamma do not suit its finished picture.
                keywords["gamma"], limits_range = 1.0, None
                del keywords["contrast_limits"]
            if isinstance(nodata := request.parameters.get("nodata"), numbers.Real):
                metadata["nodata"] = nodata
        elif yields == "cut-out" and isinstance(layer, Image):
            keywords |= {
                "rgb": True,
                "gamma": layer.gamma,
                "contrast_limits": layer.contrast_limits,
            }
        elif yields == "fractions" or curves:
            keywords |= {"contrast_limits": (0, 1), "rgb": curves}
        elif yields == "values":
            keywords |= {"rgb": False, "colormap": "viridis"}
        elif yields == "correction":
            keywords |= {"rgb": request.main.rgb, "colormap": "PiYG"}
        levels = []
        if layer is not None and corner is None and yields not in ("picture", "correction"):
            levels = [pixels_of(layer, level) for level in range(1, len(layer.level_shapes))]
        return cls(request, keywords, limits_range, levels, yields, metadata)

    def on_grid(self, data: Any, *, stored: bool = False) -> Any:
        """A result with all the main layer's axes, and its pyramid if that has one."""
        if self.request.operation.yields in ("fractions", "labels"):
            data = self.request.on_all_axes(data)
            if isinstance(data, np.ndarray):
                data = np.require(data, requirements="W")  # The user may paint on it.
        return pyramid(data, self.request, self.levels, stored=stored) if self.levels else data

    def layer(
        self, data: Any, name: str, metadata: dict[str, Any], *, visible: bool = True
    ) -> Layer:
        """The new layer, for data that `on_grid` gave. A `visible` one reads a plane at once."""
        kind = Labels if self.request.operation.yields == "labels" else Image
        metadata = self.metadata | metadata
        keywords = self.keywords | {"visible": visible}
        if self.request.operation.yields == "correction":
            keywords = keywords | self._as_correction(data, metadata.get(FOUND, {}))
        elif self.yields == "intensities" and (limits := self._new_limits(data)):
            keywords = keywords | {"contrast_limits": limits}
        layer = kind(data, name=name, metadata=metadata, multiscale=bool(self.levels), **keywords)
        if self.limits_range is not None:
            layer.contrast_limits_range = self.limits_range
        return layer

    def suits(self, layer: Layer) -> bool:
        """Whether the result's colours and orientation are a layer's, so that it may go in it."""
        turns = (file_metadata(each).orientation for each in (self.metadata, layer.metadata))
        return encoding_in(self.metadata) == encoding_in(layer.metadata) and len(set(turns)) == 1

    def _new_limits(self, data: Any) -> tuple[float, float] | None:
        """Contrast limits for a result that its input's would not show."""
        if (inherited := self.keywords.get("contrast_limits")) is None:
            return limits_of_finished(data)
        is_untouched = list(inherited) == self.limits_range and self.keywords["gamma"] == 1
        main = self.request.main
        return limits_of_compressed(main.data, data) if main.rgb and is_untouched else None

    def _as_correction(self, data: Any, found: dict[str, Any]) -> dict[str, Any]:
        """Keywords that stretch a correction over the image, and show no change as white."""
        shape = self.request.main.shape
        stretch = np.divide(shape, data.shape[1 : 1 + len(shape)])
        idle = 0.0 if found.get("model") == "offset" else 1.0
        departures = np.abs(np.array(found.get("range") or [idle], float) - idle)
        half_range = float(np.nan_to_num(departures).max()) or _MIN_HALF_RANGE
        limits = idle - half_range, idle + half_range
        return with_first_axis(self.keywords, stretch) | {"contrast_limits": limits}


def _inherited(
    layer: Layer | None, request: Request, *, same_values: bool
) -> tuple[dict[str, Any], bool]:
    """The metadata that a result takes from its layer, and whether its colour encoding differs."""
    left_out = _OF_ONE_LAYER + (() if same_values else _OF_THE_VALUES)
    own = {} if layer is None else metadata_of(layer)
    metadata = {key: value for key, value in own.items() if key not in left_out}
    encoding = result_encoding(request) if same_values else None
    is_recoded = encoding != encoding_in(own)
    if is_recoded or not same_values:
        metadata = with_encoding(metadata, encoding)
    return metadata, is_recoded
