"""Reading and writing images, with their axes, pixel size and recipe."""

from .atomic import whole_or_nothing
from .display import Display
from .errors import FileError
from .export import Export
from .memory import require_memory
from .picture import Picture
from .reading import READABLE_SUFFIXES, read_image
from .writing import check_writable, writable_suffix, write_image

__all__ = [
    "READABLE_SUFFIXES",
    "Display",
    "Export",
    "FileError",
    "Picture",
    "check_writable",
    "read_image",
    "require_memory",
    "whole_or_nothing",
    "writable_suffix",
    "write_image",
]
