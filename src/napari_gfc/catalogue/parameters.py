"""The kinds of argument that an edit can declare."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

from napari_gfc.arrays import checks

Effect = Literal[
    "measures_image",
    "measures_range",
    "changes_outside_mask",
    "additive_correction",
    "on_host",
    "adds_alpha",
]
Content = Literal["image", "mask", "edges", "labels", "correction"]


@dataclass(frozen=True)
class Parameter:
    """An argument of an edit. This plain kind is offered in Python and recipes only."""

    label: str = ""
    """Its name in the widget. Without one it gets no control."""
    help: str = ""
    """Its tooltip and its line in ``--help``. By default the first sentence that documents it."""
    _: KW_ONLY
    rare: bool = False
    """Whether the widget folds it away."""
    hidden_by: Mapping[str, Any] | None = None
    """Other controls, each with the value at which this one means nothing. For a layer's choice,
    `True` stands for any layer."""
    for_several: bool = False
    """Whether it means something only if the image has several planes or channels."""
    doc: str = ""
    """Its entry in the docstring, as ``type: text``, unless the edit's docstring has its own."""
    name: str = ""
    default: Any = None
    required: bool = False

    def check(self, value: Any) -> Any:
        """Return the value as the edit takes it, or raise an error that names the argument."""
        return value


@dataclass(frozen=True, kw_only=True)
class Number(Parameter):
    """A number. It is checked if it has a `low` or a `high`; otherwise the edit checks it."""

    low: float | None = None
    high: float | None = None
    slider: tuple[float, float] | None = None
    """The range of its slider. Without one it gets a spin box."""
    start: Any = None
    """The value that its control starts with, if that is not the default."""
    unset: str = ""
    """The text that a spin box shows at 0. The option then takes `start`, or its default."""
    decimals: int = 0
    pixels: bool = False
    """Whether it is a length in pixels, which a preview on a coarser level must shorten."""
    words: tuple[str, ...] = ()
    """Words that may stand in for the number, such as "auto"."""
    several: str = ""
    """If it may be several numbers, how ``--help`` shows them, such as "Y,X"."""

    def check(self, value: Any) -> Any:
        if isinstance(value, str) and value in self.words:
            return value
        if (self.low, self.high) == (None, None) or (value is None and self.default is None):
            return value
        low = -math.inf if self.low is None else self.low
        return checks.number(self.name, value, low, math.inf if self.high is None else self.high)


@dataclass(frozen=True, kw_only=True)
class Choice(Parameter):
    """One of a few words."""

    choices: Mapping[str, str] = field(default_factory=dict)
    """Each allowed word, and its label in the widget."""
    start: str | None = None
    """The word that its control starts with, if that is not the default."""
    unrecorded: str | None = None
    """If set, new recipes always name the choice, and one that does not means this word."""
    or_function: bool = False
    """Whether Python may pass a function instead."""
    effects: Mapping[str, Effect] | None = None
    """What some of the words mean to previews, stores and the memory check."""

    def check(self, value: Any) -> Any:
        if (self.or_function and callable(value)) or (value is None and self.default is None):
            return value
        return checks.choice(self.name, value, self.choices)


@dataclass(frozen=True, kw_only=True)
class Switch(Parameter):
    """True or false."""

    unset: str = ""
    """If `None` leaves the choice to the edit, how the widget words that."""

    def check(self, value: Any) -> Any:
        return None if value is None and self.unset else checks.flag(self.name, value)


@dataclass(frozen=True)
class Limits(Parameter):
    """A range of values. For a layer it defaults to the contrast limits."""

    robust: bool = False
    """Whether the edit's own default leaves out hot pixels."""


@dataclass(frozen=True)
class StackAxis(Parameter):
    """The axis along which an edit compares planes. By default it is not a solved axis."""

    @staticmethod
    def first(shape: Sequence[int], free: Sequence[int]) -> int:
        """What `None` stands for: the first of the `free` axes that is longer than 1."""
        return next((axis for axis in free if shape[axis] > 1), free[0] if free else 0)


@dataclass(frozen=True)
class Finder:
    """The edit that finds an input that was left out, and the button that adds it as a layer."""

    operation: str
    button: str
    label: str
    help: str
    per_plane: bool = True
    """Whether each plane has its own result, or one serves the whole stack."""


@dataclass(frozen=True, kw_only=True)
class Role(Parameter):
    """An image: an array in Python, a layer in napari and a file on the command line."""

    content: Content = "image"
    """How it is read. A "mask" selects where it is not zero, and may be drawn or in colour. For
    "edges", labels stand for their boundaries. In those and in "labels", 0 means "nothing here".
    A "correction" has one more axis, which holds a gain and an offset."""
    main_mask: bool = False
    """Whether it is the mask that says where to edit. Only that one takes ``label`` and ``grow``,
    and gets a "New mask" button. An edit has at most one, and may have other masks besides."""
    pasted: bool = False
    """Whether it is pasted into the main input, as a blend's source is. It may then have any
    shape, the main mask lies on it, and the edit takes ``offset`` and ``placement``."""
    by_index: bool = False
    """Whether it goes with the main input pixel by pixel, wherever its layer lies, as a flat frame
    does. It is never resampled, and the edit checks its shape."""
    canvas: bool = False
    """Whether it only gives the grid of a new picture. If given, it is the main input."""
    layers: tuple[str, ...] = ("image",)
    """The kinds of layer that it accepts: "image", "labels" or "shapes"."""
    nothing: str = ""
    """The widget's label for choosing no layer."""
    usual: bool = False
    """Whether commands ask for it and widgets suggest a layer, although Python can do without."""
    interpolated: bool = False
    """Whether a layer on another grid is interpolated, instead of read at the nearest pixels."""
    same_as_main: str = ""
    """If this input must differ from the main layer, the widget's message when it does not."""
    numbers: Number | None = None
    """The option that may stand in for the image, as a pitch does for tiles."""
    finder: Finder | None = None
    extras: tuple[Parameter, ...] = ()
    """Options of layers, commands and recipes that say how the image is to be read."""
