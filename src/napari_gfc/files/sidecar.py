"""A recipe that is too large for its image's format, kept in a JSON file beside the image.

The image then holds a link in the recipe's place: the JSON file's name and its SHA-256.
"""

import hashlib
import json
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from .picture import Picture

LINK = "recipe_file"


def sidecar_path(path: Path) -> Path:
    """Name the recipe file of the image at `path`."""
    return path.with_name(f"{path.name}.recipe.json")


def link_to(path: Path, content: bytes) -> dict[str, str]:
    """Make what the image at `path` holds instead of the recipe `content`."""
    return {LINK: sidecar_path(path).name, "sha256": hashlib.sha256(content).hexdigest()}


def with_linked_recipe(path: Path, picture: Picture) -> Picture:
    """Replace a link by its recipe. Either the image alone or both files may have been renamed."""
    if not (link := picture.recipe) or LINK not in link:
        return picture
    path, name = path.resolve(), Path(str(link[LINK])).name
    for file in (sidecar_path(path), path.parent / name):
        with suppress(OSError, ValueError):
            content = file.read_bytes() if file.is_file() else b""
            if hashlib.sha256(content).hexdigest() == link.get("sha256"):
                sources = (*picture.sources, file)
                return replace(picture, recipe=json.loads(content), sources=sources)
    warnings.warn(f"{path}: its recipe was in {name}, which is missing or changed", stacklevel=1)
    return replace(picture, recipe=None)
