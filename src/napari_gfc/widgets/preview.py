"""A widget's preview, which follows its controls, its inputs and the viewer."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from napari.layers import Image, Layer
from qtpy.QtCore import QObject, QTimer, Signal

from napari_gfc.layers.calls import Edit
from napari_gfc.layers.previews import View
from napari_gfc.layers.workspace import Workspace
from napari_gfc.messages import Found, recording
from napari_gfc.requests.channels import one_repair_for_all_channels
from napari_gfc.requests.previewing import Correction, Previewer
from napari_gfc.widgets.overlay import MaskFader, Overlay
from napari_gfc.widgets.worker import Worker

# A Labels layer tells of a stroke by "paint" or "labels_update", and of an undo by "set_data".
_MASK_CHANGES = ("paint", "labels_update", "set_data", "edge_color", "face_color")
_CHANGES = (
    *("data", "contrast_limits", "colormap", "gamma"),
    *("affine", "translate", "scale", "rotate", "shear"),
)
_SOURCE_SHOWS = "The source shows while you paint. Put down the brush to see the result."


class _Plane(NamedTuple):
    edit: Edit
    view: View
    before: Any
    after: Any
    legend: str = ""
    found: Found | None = None


def _result_plane(edit: Edit, view: View, previewer: Previewer, version: int) -> _Plane:
    with recording() as found:
        before, after = previewer.plane(view.request, view.at, version)
    return _Plane(edit, view, before, after, found=found)


def _correction_plane(edit: Edit, view: View, previewer: Previewer, version: int) -> _Plane:
    """What the edit does to each pixel, in place of its result."""
    request = view.request.with_parameters(dtype="float32")  # Rounding would show as noise.
    plane = _result_plane(edit, replace(view, request=request), previewer, version)
    if plane.found and "model" in plane.found:  # The repair may have chosen it.
        request = request.with_parameters(model=plane.found["model"])
    correction = Correction.of(request, plane.before, plane.after)
    look = {"rgb": False, "colormap": "PiYG", "gamma": 1, "contrast_limits": correction.limits}
    template = replace(view.template, keywords=view.template.keywords | look)
    shown = replace(view, template=template)
    return _Plane(edit, shown, None, correction.values, str(correction), plane.found)


class Preview(QObject):
    """Shows what ``make_edits()``, one for each channel, would give on the plane on screen."""

    found = Signal(list)
    """What a repair found for each layer's preview, with the layer's name."""

    def __init__(
        self,
        parent: Any,
        viewer: Any,
        make_edits: Callable[[], Sequence[Edit]],
        say: Callable[[Any], None],
    ) -> None:
        super().__init__(parent)
        self._viewer, self._make_edits, self._say = viewer, make_edits, say
        self._workspace, self.worker = Workspace.of(viewer), Worker(self, self._fail, "Previewing")
        self.on, self._before, self._correction = False, False, False
        self.device: str | None = None
        self._overlays: list[Overlay] = []
        self._fader = MaskFader()
        self._shown: list[_Plane] = []
        self._previewers: dict[Any, Previewer] = defaultdict(Previewer)
        self._data_version = 0
        self._watched: set[tuple[Any, str]] = set()
        self._timer = QTimer(self)  # Changes that come in one burst make one request.
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._request)

    @property
    def layers(self) -> list[Image]:
        """The layers that show it, the main channel's first."""
        return [each.layer for each in self._overlays if each.layer is not None]

    @property
    def layer(self) -> Image | None:
        return next(iter(self.layers), None)

    @property
    def settled(self) -> bool:
        """Whether what shows is up to date."""
        return not (self._timer.isActive() or self.worker.busy)

    def turn(self, on: bool) -> None:
        self.on = on
        if on:
            self._workspace.events.previewing(owner=self)
            self.refresh()
            return
        self.worker.cancel()
        self._watch(set())
        self._previewers.clear()
        self._before = False
        self._fail("")

    def show_before(self, before: bool) -> None:
        self._before = before
        self._draw()

    def show_correction(self, correction: bool) -> None:
        self._correction = correction
        self.refresh()

    def refresh(self, _: Any = None) -> None:
        if self.on:
            self._timer.start(0)

    def data_replaced(self, _: Any = None) -> None:
        self._data_version += 1
        self.refresh()

    def show_inputs(self, _: Any = None) -> None:
        """Show the hidden inputs until the preview has caught up, so that no channel goes dark."""
        for overlay in self._overlays:
            overlay.show_inputs()
        self.refresh()

    def brush_changed(self, _: Any = None) -> None:
        if self._shown and self._shown[0].edit.pasted_layer is not None:
            self.refresh()

    def _watch(self, wanted: set[tuple[Any, str]]) -> None:
        """Listen to these emitters, each with the method of that name, and to no others."""
        for emitter, method in self._watched - wanted:
            emitter.disconnect(getattr(self, method))
        for emitter, method in wanted - self._watched:
            emitter.connect(getattr(self, method))
        self._watched = wanted

    def _emitters(self, edits: Sequence[Edit]) -> set[tuple[Any, str]]:
        dims, shared = self._viewer.dims.events, self._workspace.events
        wanted = {
            (e, "show_inputs") for e in (dims.point, dims.order, dims.ndisplay, shared.changing)
        }
        wanted |= {(shared.changed, "data_replaced")}
        wanted |= {(self._viewer.layers.selection.events.active, "brush_changed")}
        for edit in edits:
            wanted.add((edit.main.events.data, "data_replaced"))
            for layer in (edit.main, *edit.layers.values()):
                names = _CHANGES if isinstance(layer, Image) else _CHANGES + _MASK_CHANGES
                wanted |= {(layer.events[e], "refresh") for e in names if e in layer.events}
                wanted.add((layer.events.mode, "brush_changed"))
        return wanted

    def _request(self) -> None:
        if not self.on:
            return
        try:
            edits = self._make_edits()
            self._watch(self._emitters(edits))
            views = [View.of(edit, self._viewer.dims, self.device) for edit in edits]
        except (TypeError, ValueError) as error:
            self.worker.cancel()
            self._fail(error)
            return
        jobs = [
            (e, v, self._previewers[e.main.unique_id]) for e, v in zip(edits, views, strict=True)
        ]
        version, correction = self._data_version, self._correction

        @one_repair_for_all_channels()
        def work(_: Any) -> list[_Plane]:
            if correction:
                return [_correction_plane(*jobs[0], version)]
            return [_result_plane(*job, version) for job in jobs]

        self.worker.submit(work, self._show)

    def _show(self, planes: list[_Plane]) -> None:
        self._shown = planes
        self._draw()
        self.found.emit([(each.edit.main.name, each.found) for each in planes if each.found])
        notes = [
            text for e in planes[:1] for text in (e.legend, e.view.caveat)
        ] + self.worker.messages
        if planes and self._painted_source(planes[0].edit):
            notes.insert(0, _SOURCE_SHOWS)
        self._say(" ".join(filter(None, notes)))

    def _draw(self) -> None:
        layers = self._viewer.layers
        shown = [plane for plane in self._shown if plane.edit.main in layers]
        while len(self._overlays) > len(shown):
            self._overlays.pop().remove()
        self._overlays += [Overlay(layers) for _ in shown[len(self._overlays) :]]
        for overlay, plane in zip(list(self._overlays), shown, strict=True):
            edit, view, before, after, *_ = plane
            composite = before is not None and self._workspace.is_composite(edit.main)
            # The input itself may be hidden, or lie under earlier results, so it shows from here.
            overlay.show(
                before if self._before and before is not None else after,
                view.template.keywords | {"visible": not self._before or before is not None},
                instead_of=self._workspace.family(edit.main) if composite else (),
                under=self._painted_source(edit),
            )
        in_the_way = shown and not self._before and not self._painted_source(shown[0].edit)
        mask = shown[0].edit.mask_layer if in_the_way else None
        self._fader.fade(None if isinstance(mask, Image) else mask)

    def _painted_source(self, edit: Edit) -> Layer | None:
        """The other picture whose mask the user is painting, which must stay in view."""
        source, mask = edit.pasted_layer, edit.mask_layer
        layers = self._viewer.layers
        if source is None or source is edit.main or source not in layers or not source.visible:
            return None
        painting = mask is not None and mask is layers.selection.active and mask.mode != "pan_zoom"
        return source if painting else None

    def _fail(self, error: BaseException | str) -> None:
        self._shown = []
        self._draw()
        self.found.emit([])
        self._say(error)
