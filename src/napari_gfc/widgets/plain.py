"""The widgets that need nothing but their edit's declaration. The manifest names them."""

import functools

from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.widgets.base import EditWidget


@functools.cache
def __getattr__(name: str) -> type[EditWidget]:
    """The widget class for the edit of this name."""
    if name not in OPERATIONS:
        raise AttributeError(f"no edit is called {name!r}")
    members = {"operation": OPERATIONS[name], "__doc__": OPERATIONS[name].summary}
    return type(f"{name.title().replace('_', '')}Widget", (EditWidget,), members)
