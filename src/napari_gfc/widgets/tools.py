"""The healing brush and the patch tool: what the mouse does, and what is drawn meanwhile."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from napari.layers import Image
from napari.utils.colormaps import Colormap

from napari_gfc.layers.geometry import PlaneOnScreen, placement_of
from napari_gfc.layers.placing import TEMPORARY, UNLISTED
from napari_gfc.layers.strokes import Area
from napari_gfc.requests.drawing import paint_path, rasterise_gesture
from napari_gfc.requests.inputs import Matrix

_SKETCH_RADIUS = 1024  # Pixels of the screen, from its centre, within which a gesture is drawn.
_GESTURE_COLOURS = Colormap(
    [[0, 0, 0, 0], [1, 0.2, 0.7, 0.5], [1, 0.85, 0, 1]], name="napari-gfc inks"
)
_TINT, _LINE = 1, 2  # The values that mark a brush's trace and an outline.
_LINE_RADIUS = 0.9  # In pixels of the screen.


class Sketch:
    """A layer that receives mouse events and shows the gesture, at about screen resolution."""

    def __init__(self, name: str, image: Image) -> None:
        self.layer = Image(
            np.zeros((1,) * (image.ndim - 2) + (2, 2), np.uint8),
            name=name,
            rgb=False,
            colormap=_GESTURE_COLOURS,
            contrast_limits=(0, _LINE),
            metadata={TEMPORARY: True, UNLISTED: True},
            **placement_of(image),
        )
        self._corner, self._step, self._plane = np.zeros(2), np.ones(2), self.layer.data.squeeze()

    def start(self, plane: PlaneOnScreen, viewer: Any) -> None:
        """Lay the sketch over what shows of a plane, and clear it."""
        camera = getattr(viewer, "scene", viewer).camera  # napari 0.9 moved it to the scene.
        middle = np.array(viewer.dims.point)
        middle[list(viewer.dims.displayed)] = camera.center[-2:]
        reach = _SKETCH_RADIUS / camera.zoom / plane.scale
        centre = plane.index_of(middle, viewer.dims)
        low = np.floor(centre - reach).clip(0, np.subtract(plane.shape, 1))
        high = np.ceil(centre + reach).clip(low + 1, plane.shape)
        self._step = np.ceil((high - low) / _SKETCH_RADIUS)
        self._corner = low + (self._step - 1) / 2
        self._thinnest = _LINE_RADIUS / (camera.zoom * plane.scale)
        shape = np.ones(plane.layer.ndim, int)
        shape[list(plane.axes)] = np.maximum((high - low) // self._step, 1)
        place = placement_of(plane.layer, plane.with_planes(self._corner))
        place["scale"][list(plane.axes)] *= self._step
        if self.layer.data.shape != tuple(shape):
            self.layer.data = np.zeros(shape, np.uint8)
        now = placement_of(self.layer)
        for name in ("scale", "translate", "rotate", "shear", "affine"):
            if not np.array_equal(now[name], place[name]):
                setattr(self.layer, name, place[name])
        self._plane = self.layer.data.reshape(shape[list(plane.axes)])
        self.clear()

    def draw(self, points: Matrix, radii: Any = None) -> None:
        """Add a brush's trace or, without `radii`, a thin line."""
        covered = np.zeros(self._plane.shape, bool)
        widths = (self._thinnest if radii is None else radii) / self._step
        paint_path(covered, (points - self._corner) / self._step, widths)
        self._plane[covered] = _LINE if radii is None else _TINT
        self.layer.refresh(extent=False, thumbnail=False)

    def clear(self) -> None:
        if self._plane.any():
            self._plane[...] = 0
            self.layer.refresh(extent=False, thumbnail=False)


class Tool:
    """A way of using the mouse on the plane of an image. Holding the space bar pans as usual."""

    name = ""
    hint = ""

    def __init__(
        self, viewer: Any, image: Callable[[], Image], attempt: Callable[..., None]
    ) -> None:
        self._viewer, self._image, self._attempt = viewer, image, attempt
        self.sketch, self.is_dragging = Sketch(self.name, image()), False
        layer = self.sketch.layer
        layer.mouse_drag_callbacks.append(self._drag)
        layer.bind_key("Space", self._pan)
        layer.bind_key("Escape", lambda _: self.reset())
        layer.mouse_pan, layer.cursor = False, "cross"

    def reset(self, _: Any = None) -> None:
        """Forget what was marked."""
        self.sketch.clear()

    def press(self, plane: PlaneOnScreen, point: Matrix, *, shift: bool) -> None:
        raise NotImplementedError

    def move(self, point: Matrix) -> None:
        raise NotImplementedError

    def release(self) -> str | None:
        """End the gesture, and say what comes next."""
        raise NotImplementedError

    def _drag(self, layer: Image, event: Any) -> Iterator[None]:
        if layer.mouse_pan or event.button != 1:
            return
        planes: list[PlaneOnScreen] = []

        def find_plane() -> str:
            planes.append(PlaneOnScreen.of(self._image(), self._viewer.dims))
            return self.hint

        self._attempt(find_plane)
        for plane in planes:
            self.is_dragging = True
            self.sketch.start(plane, self._viewer)
            point = plane.index_of(event.position, self._viewer.dims)
            self.press(plane, point, shift="Shift" in event.modifiers)
            yield
            while event.type == "mouse_move":
                self.move(plane.index_of(event.position, self._viewer.dims))
                yield
            # napari drops moves that come fast, so the last one may be missing.
            self.move(plane.index_of(event.position, self._viewer.dims))
            self.is_dragging = False
            self._attempt(self.release)

    def _pan(self, layer: Image) -> Iterator[None]:
        layer.mouse_pan = True
        yield
        layer.mouse_pan = False


def _area(plane: PlaneOnScreen, points: Matrix, radii: Any) -> Area | None:
    found = rasterise_gesture(points, radii, plane.shape)
    return found and Area(plane.box(found[0]), found[1], plane.axes)


class HealingBrush(Tool):
    """What is painted over is healed when the stroke ends."""

    name = "healing brush"
    hint = (
        "Paint over a blemish. Shift-click draws a line from the last stroke, and [ and ] resize."
    )

    def __init__(self, *shared: Any, heal: Callable[[Area], None]) -> None:
        super().__init__(*shared)
        self._heal, self._size = heal, 1.0
        self._last_end: tuple[Any, Matrix] | None = None
        """Which plane the last stroke was on, and where it ended."""
        self.sketch.layer.cursor = "circle"

    def resize(self, size: float) -> None:
        """Set the diameter, in the image's finest pixels."""
        self._size = size
        self.sketch.layer.cursor_size = size * np.abs(self._image().scale[-2:]).min()

    def press(self, plane: PlaneOnScreen, point: Matrix, *, shift: bool) -> None:
        self._plane, self._points = plane, [point]
        if shift and self._last_end is not None and self._last_end[0] == self._which_plane:
            self._points.insert(0, self._last_end[1])
        self._radii = self._size / 2 * plane.scale.min() / plane.scale
        self.sketch.draw(np.array(self._points), self._radii)

    def move(self, point: Matrix) -> None:
        if (point != self._points[-1]).any():
            self._points.append(point)
            self.sketch.draw(np.array(self._points[-2:]), self._radii)

    def release(self) -> None:
        self._last_end = self._which_plane, self._points[-1]
        if area := _area(self._plane, np.array(self._points), self._radii):
            self._heal(area)

    @property
    def _which_plane(self) -> Any:
        """What tells planes apart. A stroke's result is another layer, but has the same planes."""
        return self._plane.shape, self._plane.axes, self._plane.at


class PatchTool(Tool):
    """An area is circled, and then dragged to where its texture is to come from."""

    name = "patch tool"
    hint = "Circle the area to replace, then drag it to where its texture should come from."

    def __init__(
        self,
        *shared: Any,
        moved: Callable[[], None],
        patch: Callable[[Area, tuple[int, int]], None],
    ) -> None:
        super().__init__(*shared)
        self._moved, self._patch = moved, patch
        self.area: Area | None = None
        self.shift = (0, 0)

    def reset(self, _: Any = None) -> None:
        super().reset()
        self.area, self.shift = None, (0, 0)
        self._moved()

    def press(self, plane: PlaneOnScreen, point: Matrix, *, shift: bool) -> None:
        self._plane, self._start = plane, point
        if self.area is not None and self.area.contains(point):
            self._draw_outlines()
        else:
            self.area, self._points = None, [point]

    def move(self, point: Matrix) -> None:
        if self.area is None:
            self._points.append(point)
            self.sketch.draw(np.array(self._points[-2:]))
            return
        # The source must lie within the image, as far as the area itself does.
        sides = [self.area.box[axis] for axis in self.area.axes]
        least = [-side.start for side in sides]
        most = [length - side.stop for side, length in zip(sides, self._plane.shape, strict=True)]
        down, across = np.round(point - self._start).clip(least, most).astype(int).tolist()
        if self.shift != (down, across):
            self.shift = down, across
            self._draw_outlines()
            self._moved()

    def release(self) -> str | None:
        if self.area is None:
            self.area = _area(self._plane, np.array(self._points), None)
            self._draw_outlines()
        elif any(self.shift):
            area, shift = self.area, self.shift
            self.reset()
            self._patch(area, shift)
            return None
        return "Now drag it to a clean place. Escape drops it." if self.area else self.hint

    def _draw_outlines(self) -> None:
        self.sketch.clear()
        outline = np.array([*self._points, self._points[0]])
        for shift in {(0, 0), self.shift} if self.area else ():
            self.sketch.draw(outline + shift)
