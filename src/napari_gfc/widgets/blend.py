"""The widget "Blend"."""

from collections.abc import Sequence
from typing import Any

from napari.layers import Image, Layer

from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.layers.placing import CutOut
from napari_gfc.requests.blending import snapped
from napari_gfc.widgets import controls
from napari_gfc.widgets.base import EditWidget


class BlendWidget(EditWidget):
    """Pastes part of one layer into another, where it lies or where it is dragged."""

    operation = OPERATIONS["blend"]

    def __init__(self, napari_viewer: Any) -> None:
        self._cut_out: CutOut | None = None
        self._covered: list[Layer] = []
        super().__init__(napari_viewer)
        self.controls["preview"].changed.connect(self._show_cut_out)
        for name in ("target", "source", "mask"):
            self.controls[name].changed.connect(self.put_back)
        self.put_back()

    def common(self) -> Sequence[Any]:
        keep = "Off, the mismatch spreads over the whole target, as in the paper."
        lift = "Lift the selection, to drag, scale and rotate it."
        buttons = controls.row(
            self.button("pick_up", "Pick up", lift, self.pick_up),
            self.button(
                "put_back", "Put back", "Drop the cut-out without blending it.", self.put_back
            ),
        )
        declared, inputs = super().common(), len(self.operation.roles)
        outside = controls.switch("keep_outside", "Keep pixels outside the mask", keep, True)
        return [*declared[:inputs], buttons, *declared[inputs:], outside]

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        arguments["extent"] = "mask" if arguments.pop("keep_outside") else "image"
        if self._cut_out is not None:
            placement = self._cut_out.placement(arguments["target"], arguments["mask"])
            # On whole pixels, a patch keeps its values as it moves, and so needs only one matte.
            if arguments["keep_colour"]:
                placement = snapped(placement, placement["source"])
            arguments["placement"] = placement
        elif arguments["source"] is arguments["target"]:
            raise ValueError(
                "Source and target are one layer: mark an object, then press “Pick up”."
            )
        return arguments

    def new_mask(self, image: Image | None = None) -> None:
        super().new_mask(self.controls["source"].value)

    def pick_up(self) -> str:
        """Float the selection over the target, with napari's transform tool on it."""
        self.put_back()
        given = super().arguments()
        source, target, mask = given["source"], given["target"], given["mask"]
        self._cut_out = CutOut(source, mask, target, label=given["label"], grow=given["grow"] or 0)
        self._covered = [
            e for e in (source, mask) if e is not None and e is not target and e.visible
        ]
        for layer in self._covered:
            layer.visible = False
        handle = self.viewer.add_layer(self._cut_out.layer)
        handle.mode = "transform"
        # The viewer would work out its sliders' ranges anew for every move of the mouse.
        handle.events.affine.disconnect(self.viewer)
        for name in ("affine", "translate", "scale", "rotate"):
            handle.events[name].connect(self.live.refresh)
        self.controls["put_back"].enabled = self.controls["preview"].value = True
        self._show_cut_out()
        self.live.refresh()
        return "Drag the cut-out, or its handles. Then press “Apply”."

    def put_back(self) -> None:
        cut_out, self._cut_out = self._cut_out, None
        self.controls["put_back"].enabled = False
        while self._covered:
            self._covered.pop().visible = True
        if cut_out is not None and cut_out.layer in self.viewer.layers:
            self.viewer.layers.remove(cut_out.layer)
        self.live.refresh()

    def applied(self, result: Layer) -> None:
        super().applied(result)
        self._covered.clear()
        self.put_back()
        self.viewer.layers.selection.active = result

    def deactivate(self) -> None:
        super().deactivate()
        self.put_back()

    def layers_changed(self, event: Any) -> None:
        super().layers_changed(event)
        if event.type == "removed" and self._cut_out and event.value is self._cut_out.layer:
            self.put_back()

    def _show_cut_out(self) -> None:
        """While the preview shows the blend, only the cut-out's handles are wanted."""
        if self._cut_out is not None:
            self._cut_out.layer.opacity = 0 if self.controls["preview"].value else 1
