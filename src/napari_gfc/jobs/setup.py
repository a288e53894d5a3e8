"""How to run, whatever the edit."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from napari_gfc.files import Export


@dataclass(frozen=True, kw_only=True)
class Setup:
    """Each field is an option of every command; `cli.arguments` describes them."""

    overwrite: bool = False
    lazy: bool = False
    series: int | None = None
    device: str | None = None
    scheduler: str | None = None
    axes: str | None = None
    uncompressed: bool = False
    quality: int | None = None
    size: int | None = None
    bits: int | None = None
    srgb: bool = False
    history: bool = True
    location: bool = True

    @property
    def export(self) -> "Export":
        """The options that say how a result is handed over."""
        from napari_gfc.files import Export  # ``--help`` must not wait for the formats.

        return Export(**{each.name: getattr(self, each.name) for each in fields(Export)})
