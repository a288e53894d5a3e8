"""The controls that widgets are described with. Each is named after the argument that it sets."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from magicgui import widgets
from napari.layers import Layer
from qtpy.QtWidgets import QAbstractSpinBox

from napari_gfc.catalogue.parameters import Choice, Number, Parameter, StackAxis, Switch
from napari_gfc.layers.geometry import axis_name
from napari_gfc.widgets.status import without_markup

LARGEST_AUTOMATIC = 1e6  # Qt's spin boxes need limits. These are beyond any useful value.
_LARGEST_NUMBER = 1e9
_SHORT_SLIDER = 0.5  # A slider with a smaller range than this gets finer steps.


class Automatic(widgets.FloatSpinBox):
    """A number, where zero leaves the choice to the edit."""

    def __init__(self, declared: Number, **words: Any) -> None:
        super().__init__(**words, max=LARGEST_AUTOMATIC, step=1)
        self._unset = declared.default if declared.start is None else declared.start
        self.native.setSpecialValueText(declared.unset)
        self.native.setDecimals(declared.decimals)

    @property
    def argument(self) -> Any:
        return (self.value if self.native.decimals() else round(self.value)) or self._unset


class AutomaticSlider(widgets.FloatSlider):
    """A slider whose left end leaves the choice to the edit."""

    def __init__(self, declared: Number, **words: Any) -> None:
        super().__init__(**words)
        readout = self.native.findChild(QAbstractSpinBox)
        readout.setSpecialValueText(declared.unset)
        readout.setMinimumWidth(readout.fontMetrics().horizontalAdvance(f"{declared.unset}    "))

    @property
    def argument(self) -> float | None:
        return self.value if self.value > self.min else None


class Numbers(widgets.LineEdit):
    """Whole numbers with commas between them. No text leaves the choice to the edit."""

    def __init__(self, **words: Any) -> None:
        super().__init__(**words)
        self.native.setPlaceholderText("automatic")

    @property
    def argument(self) -> Any:
        try:
            numbers = [int(part) for part in self.value.replace(",", " ").split()]
        except ValueError:
            raise ValueError(f"“{self.label}” takes whole numbers, such as 3 or 10,20.") from None
        return numbers[0] if len(numbers) == 1 else numbers or None


class AxisChoice(widgets.ComboBox):
    """The axes of a layer, by their labels. The first entry leaves the choice to the edit."""

    def __init__(self, **words: Any) -> None:
        self._offered: list[tuple[str, int | None]] = [("Automatic", None)]
        super().__init__(**words, choices=lambda _: self._offered)

    def offer(self, layer: Layer | None, dims: Any) -> None:
        """List this layer's axes."""
        offered = self._offered[:1]
        if layer is not None:
            for axis, length in enumerate(layer.level_shapes[0][: layer.ndim]):
                offered.append((f"{axis_name(layer, axis, dims)} ({length} planes)", axis))
        if offered != self._offered:
            self._offered = offered
            self.native.clear()
            self.reset_choices()


def for_option(declared: Parameter) -> Any:
    """The control that suits an option's declaration."""
    start = getattr(declared, "start", None)
    start = declared.default if start is None else start
    words: dict[str, Any] = {
        "name": declared.name,
        "label": declared.label,
        "tooltip": declared.help,
    }
    match declared:
        case Switch() if declared.unset:
            answers = [(declared.unset, None), ("Yes", True), ("No", False)]
            return widgets.ComboBox(**words, choices=answers)
        case Switch():
            return switch(declared.name, declared.label, declared.help, start)
        case Choice():
            choices = [(text, word) for word, text in declared.choices.items()]
            return widgets.ComboBox(**words, choices=choices, value=start)
        case StackAxis():
            return AxisChoice(**words)
        case Number(slider=(low, high)):
            step = 0.01 if high - low >= _SHORT_SLIDER else 0.001
            start = start or (low if declared.unset else 0)
            words |= {"value": start, "min": low, "max": high, "step": step}
            return (
                AutomaticSlider(declared, **words)
                if declared.unset
                else widgets.FloatSlider(**words)
            )
        case Number() if declared.unset:
            return Automatic(declared, **words)
        case Number() if declared.several and start is None:
            return Numbers(**words)
    return widgets.FloatSpinBox(
        **words, value=start or 0, min=-_LARGEST_NUMBER, max=_LARGEST_NUMBER
    )


def options(name: str, label: str, tooltip: str, choices: Mapping[str, Any]) -> Any:
    """One of a few values, each in the user's words. The first is the default."""
    return widgets.ComboBox(name=name, label=label, tooltip=tooltip, choices=list(choices.items()))


def switch(name: str, text: str, tooltip: str, value: bool = False) -> Any:
    """On or off."""
    return widgets.CheckBox(name=name, text=text, tooltip=tooltip, value=value)


def row(*controls: Any) -> Any:
    """Controls side by side."""
    container = widgets.Container(widgets=controls, layout="horizontal", labels=False)
    container.margins = (0, 0, 0, 0)
    return container


def with_button(choice: Any, button: Any) -> Any:
    """A list, and beside it the button that makes an entry for it."""
    both = row(choice, button)
    both.label = choice.label
    both.native.layout().setStretch(0, 1)
    return both


def leaves(members: Sequence[Any]) -> Iterator[Any]:
    """All controls, with rows flattened."""
    for member in members:
        yield from leaves(member) if isinstance(member, widgets.Container) else [member]


def solve() -> Any:
    """Plane by plane, or as a volume."""
    tooltip = "A volume also ties each plane to its neighbours, using the layer's scale."
    return options("volume", "Solve", tooltip, {"Plane by plane": False, "As a volume": True})


def all_channels() -> Any:
    """One channel, or all of an image. The dock sets its text for the chosen layer."""
    return switch("all_channels", "All channels", "Treat the image's other channels alike.")


def show_channels(switch: Any, channels: Sequence[Layer]) -> None:
    """Let `all_channels` name the channels that it stands for."""
    switch.text = f"All {len(channels)} channels"
    switch.tooltip = without_markup(f"Treat alike: {', '.join(e.name for e in channels)}.")


def planes(label: str) -> Any:
    """The plane on screen, or all of a stack."""
    tooltip = "Whether what you paint acts on the plane on screen, or on every plane."
    return options("planes", label, tooltip, {"This plane": False, "All planes": True})


def preview(text: str, tooltip: str) -> Any:
    """The switches of a preview."""
    before = switch("before", "Show before", "Flip between the input and the preview.")
    return row(switch("preview", text, tooltip), before)


def device() -> Any:
    """Where to compute. The devices are added once torch has loaded."""
    tooltip = "Automatic takes a GPU, if one works, for large images only."
    return options("run_on", "Run on", tooltip, {"Automatic": None})
