"""The command ``napari-gfc``. It loads no Qt, and torch only when there is work for it."""

from napari_gfc.cli.app import main

__all__ = ["main"]
