"""The arguments that `remove_seams` and `find_tiles` share."""

from typing import Annotated, Any

from napari_gfc.catalogue.parameters import Parameter

Positions = Annotated[
    Any,
    Parameter(
        doc="""array, optional: Where the tiles lie, if that is known: a row ``(top, left, bottom,
        right)`` in pixels for each, in the order of pasting. It is used unless a pitch or labels
        are given. Layers and commands take it from a file that has it, as a CZI mosaic does."""
    ),
]
