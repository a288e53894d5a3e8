"""How an edit appears in the Editor."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

Group = Literal["retouch", "combine", "looks", "microscopy"]

GROUPS: dict[Group, str] = {
    "retouch": "Retouch",
    "combine": "Combine",
    "looks": "Looks and tone",
    "microscopy": "Microscopy",
}
"""The jobs by which tools and menu entries are grouped, in their order."""


@dataclass(frozen=True)
class Tool:
    """A button of the Editor, which shows an edit's widget."""

    title: str
    group: Group = "looks"
    icon: str = "edit"
    """A name in `widgets.editor.icons`."""
    hint: str = ""
    """What it is for, in a sentence. By default the edit's summary."""
    _: KW_ONLY
    rank: int = 100
    """Its place in its group. Lower ones come first."""
    widget: str = ""
    """Its class, as ``module:Class``, if that is not the edit's own widget."""
    fixed: Mapping[str, Any] | None = None
    """The controls that it sets and hides, by name."""
    presets: Mapping[str, Mapping[str, Any]] | None = None
    """Named values of some controls. What only other presets name goes back to its start."""
    start: str = ""
    """The preset that it starts with, if the controls' own starting values do not suit."""
    quick_up_to: float = 16
    """The most megapixels that its preview may have to read, to start by itself. That many take
    two or three seconds on one core."""
