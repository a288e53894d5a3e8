"""The widget "Blend"."""

from collections.abc import Sequence
from typing import Any

from napari.layers import Image, Layer

from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.layers.calls import Call
from napari_gfc.layers.handles import CutOut, has_matte, has_transparency
from napari_gfc.recipes.format import KEY
from napari_gfc.requests.blending import snapped
from napari_gfc.widgets import controls
from napari_gfc.widgets.base import EditWidget
from napari_gfc.widgets.drafts import Drafts
from napari_gfc.widgets.placing import Placer

_DRAFT_PIXELS = 1_000_000


class BlendWidget(EditWidget):
    """Pastes part of one layer into another, where it lies or where it is dragged."""

    operation = OPERATIONS["blend"]

    def __init__(self, napari_viewer: Any) -> None:
        self._covered: list[Layer] = []
        self._has_matte = False
        super().__init__(napari_viewer)
        self._drafts = Drafts(self.live, _DRAFT_PIXELS)
        self.controls["preview"].changed.connect(self._placer.show_handle)
        self.controls["keep_colour"].changed.connect(self.show_what_applies)
        for name in ("target", "source", "mask"):
            self.controls[name].changed.connect(self.put_back)
        if cut_outs := list(filter(_is_cut_out, self.viewer.layers)):
            self._take(cut_outs[-1])
        self.put_back()

    def common(self) -> Sequence[Any]:
        lift = "Lift the selection, to drag, scale and rotate it."
        buttons = controls.row(
            self.button("pick_up", "Pick up", lift, self.pick_up),
            self.button(
                "put_back", "Put back", "Drop the cut-out without blending it.", self.put_back
            ),
        )
        self._placer = Placer(self, self.pick_up)
        declared, inputs = super().common(), len(self.operation.roles)
        return [*declared[:inputs], buttons, self._placer.row, *declared[inputs:]]

    def rare(self) -> Sequence[Any]:
        keep = "Off, the mismatch spreads over the whole target, as in the paper."
        outside = controls.switch("keep_outside", "Keep pixels outside the mask", keep, True)
        return [outside, *super().rare()]

    def arguments(self) -> dict[str, Any]:
        arguments = self._settings_alone()
        if (cut_out := self._placer.handle) is not None:
            placement = cut_out.placement(arguments["target"], arguments["mask"])
            # On whole pixels, a patch keeps its values as it moves, and so needs only one matte.
            if arguments["keep_colour"]:
                placement = snapped(placement, placement["source"])
            arguments["placement"] = placement
        elif arguments["source"] is arguments["target"]:
            raise ValueError(
                "Source and target are one layer: mark an object, then press “Pick up”."
            )
        return arguments

    def previewed(self) -> list[Call]:
        calls, values = super().previewed(), self.controls
        is_object = values["mask"].value is None and self._has_matte and values["keep_colour"].value
        return self._drafts.prepare(calls) if is_object else calls

    @property
    def settled(self) -> bool:
        return super().settled and self._drafts.settled

    def show_what_applies(self, *_: Any) -> None:
        super().show_what_applies()
        keep, has = self.controls["keep_colour"], self._has_matte
        self._has_matte = has_matte(self.controls["source"].value, self.controls["mask"].value)
        if self._has_matte != has:  # An object keeps its colours, and a patch takes the target's.
            keep.value = float(self._has_matte)
        self.panel.show_row(self.controls["match_light"], keep.value > 0)
        self.panel.show_row(self.controls["mode"], not (self._has_matte and keep.value == 1))

    def new_mask(self, image: Image | None = None) -> None:
        super().new_mask(self.controls["source"].value)

    def pick_up(self) -> str:
        """Float the selection over the target, with napari's transform tool on it."""
        self.put_back()
        given = self._settings_alone()
        source, target, mask = given["source"], given["target"], given["mask"]
        cut_out = CutOut(source, mask, target, label=given["label"], grow=given["grow"] or 0)
        self._covered = [
            e for e in (source, mask) if e is not None and e is not target and e.visible
        ]
        for layer in self._covered:
            layer.visible = False
        self.controls["put_back"].enabled = True
        self._placer.lift(cut_out)
        return "Drag the cut-out, or its handles. Then press “Apply”."

    def put_back(self) -> None:
        self.controls["put_back"].enabled = False
        while self._covered:
            self._covered.pop().visible = True
        self._placer.drop()

    def applied(self, result: Layer) -> None:
        super().applied(result)
        self._covered.clear()
        self.put_back()
        if self._has_matte:  # Where it came from, the object would show beside the result.
            source = self.controls["source"].value
            source.visible &= source in self.workspace.family(result)
        self.viewer.layers.selection.active = result

    def activate(self) -> None:
        super().activate()
        self._placer.take_in_hand()

    def deactivate(self) -> None:
        super().deactivate()
        self.put_back()

    def layers_changed(self, event: Any) -> None:
        super().layers_changed(event)
        if self._placer.lost(event):
            self.put_back()
        elif event.type == "inserted" and _is_cut_out(event.value):
            self._take(event.value)

    def _settings_alone(self) -> dict[str, Any]:
        arguments = super().arguments()
        del arguments["scale"], arguments["angle"]  # The handle has them.
        arguments["extent"] = "mask" if arguments.pop("keep_outside") else "image"
        return arguments

    def _take(self, cut_out: Layer) -> None:
        """Paste this object, and by preference not into the picture that it came from."""
        target, origin = self.controls["target"], cut_out.metadata[KEY]["inputs"].get("image")
        self.controls["source"].prefer(cut_out)
        self.controls["mask"].value = None
        if target.value is None or target.value is cut_out or target.value.name == origin:
            others = [e for e in target.choices if target.suits(e) and e.name != origin]
            target.prefer(others[-1] if others else None)


def _is_cut_out(layer: Layer) -> bool:
    """Whether it is an object with transparency that "Cut out" has made."""
    recipe = layer.metadata.get(KEY)
    is_ours = isinstance(recipe, dict) and recipe.get("operation") == "cut_out"
    has_inputs = is_ours and isinstance(layer.metadata[KEY].get("inputs"), dict)
    return has_inputs and isinstance(layer, Image) and has_transparency(layer)
