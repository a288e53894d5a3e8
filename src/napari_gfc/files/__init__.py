"""Reading and writing images, with their axes, pixel size and recipe."""

from .atomic import whole_or_nothing
from .errors import FileError

__all__ = ["FileError", "whole_or_nothing"]
