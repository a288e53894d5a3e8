"""How to run, whatever the edit."""

from dataclasses import dataclass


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
