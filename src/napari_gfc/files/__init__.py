"""Reading and writing images, with their axes, pixel size and recipe."""

from .atomic import whole_or_nothing
from .display import Display
from .errors import FileError
from .memory import require_memory
from .picture import Picture
from .reading import read_image
from .writing import check_writable, write_image

__all__ = [
    "Display",
    "FileError",
    "Picture",
    "check_writable",
    "read_image",
    "require_memory",
    "whole_or_nothing",
    "write_image",
]
