"""The widgets that need nothing but their edit's declaration. The manifest names them."""

import functools

from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.widgets.base import EditWidget
from napari_gfc.widgets.repair import RepairWidget


@functools.cache
def __getattr__(name: str) -> type[EditWidget]:
    """The widget class for the edit of this name."""
    if name not in OPERATIONS:
        raise AttributeError(f"no edit is called {name!r}")
    members = {"operation": OPERATIONS[name], "__doc__": OPERATIONS[name].summary}
    base = RepairWidget if OPERATIONS[name].repair else EditWidget
    return type(f"{name.title().replace('_', '')}Widget", (base,), members)
