"""The controls that widgets are described with. Each is named after the argument that it sets."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from magicgui import widgets


class Automatic(widgets.FloatSpinBox):
    """A number, where zero leaves the choice to the edit."""

    def __init__(
        self, name: str, label: str, tooltip: str, zero: str = "automatic", decimals: int = 0
    ) -> None:
        super().__init__(name=name, label=label, tooltip=tooltip, max=1e6, step=1)
        self.native.setSpecialValueText(zero)
        self.native.setDecimals(decimals)

    @property
    def argument(self) -> float | None:
        return (self.value if self.native.decimals() else round(self.value)) or None


def slider(
    name: str, label: str, tooltip: str, value: float, low: float = 0, high: float = 1
) -> Any:
    """A number to drag."""
    return widgets.FloatSlider(
        name=name, label=label, tooltip=tooltip, value=value, min=low, max=high, step=0.01
    )


def options(name: str, label: str, tooltip: str, choices: Mapping[str, Any]) -> Any:
    """One of a few values, each in the user's words. The first is the default."""
    return widgets.ComboBox(name=name, label=label, tooltip=tooltip, choices=list(choices.items()))


def switch(name: str, text: str, tooltip: str, value: bool = False) -> Any:
    """On or off."""
    return widgets.CheckBox(name=name, text=text, tooltip=tooltip, value=value)


def button(name: str, text: str, tooltip: str, action: Any) -> Any:
    """A verb."""
    control = widgets.PushButton(name=name, text=text, tooltip=tooltip)
    control.changed.connect(lambda: action())
    return control


def row(*controls: Any) -> Any:
    """Controls side by side."""
    container = widgets.Container(widgets=controls, layout="horizontal", labels=False)
    container.margins = (0, 0, 0, 0)
    return container


def leaves(members: Sequence[Any]) -> Iterator[Any]:
    """The controls themselves, out of their rows."""
    for member in members:
        yield from leaves(member) if isinstance(member, widgets.Container) else [member]


def selection() -> list[Any]:
    """Which part of a mask counts."""
    return [
        Automatic("label", "Only label", "Use one label of the mask, or its nth shape.", "all"),
        Automatic("grow", "Grow by", "Widen the mask by this many pixels.", "nothing"),
    ]


def solve() -> Any:
    """Plane by plane, or as a volume."""
    tooltip = "A volume also ties each plane to its neighbours, using the layer's scale."
    return options("volume", "Solve", tooltip, {"Plane by plane": False, "As a volume": True})


def reach() -> Any:
    """The distance over which an edit fades."""
    return Automatic("reach", "Reach", "Beyond this many pixels, brightness stays as it was.")


def method() -> Any:
    """The paper's way back to an image, or ours."""
    tooltip = "Stable keeps colours from drifting. As published follows the paper to the letter."
    return options("method", "Method", tooltip, {"Stable": "stable", "As published": "published"})


def detector() -> Any:
    """Where edges come from, when no layer gives them."""
    choices = {"Automatic": "auto", "Learned": "learned", "Gradient": "gradient"}
    return options(
        "detector", "Detector", "Automatic is learned for colour planes, else gradient.", choices
    )


def model() -> Any:
    """Whether a fault multiplies or adds."""
    choices = {"Multiplies (gain)": "gain", "Adds (offset)": "offset"}
    return options("model", "The fault", "Uneven light multiplies; stray light adds.", choices)


def dark() -> Any:
    """The camera's offset."""
    tooltip = "What the camera reads without light."
    return widgets.FloatSpinBox(name="dark", label="Dark level", tooltip=tooltip, min=-1e9, max=1e9)
