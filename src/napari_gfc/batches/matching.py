"""Finding each image's own mask or second input, by its name."""

import functools
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from napari_gfc.batches.names import split
from napari_gfc.files.atomic import is_zarr_store
from napari_gfc.files.ome_zarr.plates import read_plate


class Companions:
    """What ``--with KEY=PATH`` names: one file for all images, or files to match by name.

    The latter are a folder, a plate, or a pattern such as ``masks/*_cells.png``, whose star stands
    for the image's name.
    """

    def __init__(self, key: str, path: Path) -> None:
        self.key, self.path = key, path
        is_pattern = "*" in path.name and not path.exists()
        self._folder = path.parent if is_pattern else path
        if not self._folder.exists():
            raise ValueError(f"{self._folder}: no such file or folder")
        self._pattern = path.name if is_pattern else ""
        self._is_plate = read_plate(path) is not None
        self._is_single = not self._folder.is_dir() or is_zarr_store(self._folder)
        self._listing = functools.cache(self._list)

    def not_to_edit(self) -> list[Path]:
        """What is no image to edit, even if it lies among them."""
        return list(self._folder.rglob(self._pattern)) if self._pattern else [self.path]

    def match(self, name: Path, label: str = "", field: str = "") -> Path:
        """The file for the image of a mirrored `name`, or for one of its series or fields.

        It lies in the same subfolder as the image does, or else in one above that.
        """
        if self._is_plate and field:
            return self.path / field
        if self._is_single:
            return self.path
        stem, suffix = split(name.name)
        if field:
            return self._in_plate(name, field)
        stems = [stem + label, stem] if label else [stem]
        for folder in name.parents:
            for each in stems:
                if found := self._among(self._folder / folder, each, suffix):
                    return found
        wanted = self._pattern.replace("*", stems[0]) or stems[0]
        raise ValueError(f"has no {self.key}: {self._folder / name.parent} has no {wanted}")

    def _in_plate(self, name: Path, field: str) -> Path:
        """A field's file is in a plate of the same name, or in folders that mirror that."""
        if (same := self._folder / name / field).is_dir():
            return same
        well, number = Path(field).parent, Path(field).name
        mirrored = self._folder / name.with_name(split(name.name)[0]) / well
        if found := self._among(mirrored, number, ""):
            return found
        raise ValueError(f"has no {self.key}: there is neither {same} nor {mirrored / number}")

    def _among(self, folder: Path, stem: str, suffix: str) -> Path | None:
        listing = self._listing(folder)
        if self._pattern:
            stems, suffix = [self._pattern.replace("*", stem)], split(self._pattern)[1]
            stems = [split(each)[0] for each in stems]
        else:
            stems = [stem, f"{stem}_{self.key}"]
        for each in stems:
            found = listing.get(unicodedata.normalize("NFC", each), [])
            same = [file for file in found if split(file.name)[1].lower() == suffix.lower()]
            found = same if same or (self._pattern and suffix) else found
            if len(found) > 1:
                names = " and ".join(file.name for file in found)
                raise ValueError(f"its {self.key} is in doubt: {folder} has {names}")
            if found:
                return found[0]
        return None

    @staticmethod
    def _list(folder: Path) -> dict[str, Sequence[Path]]:
        """A folder's images by their stems. macOS keeps accents as separate characters."""
        listing: dict[str, Sequence[Path]] = {}
        for file in sorted(folder.iterdir()) if folder.is_dir() else ():
            stem, suffix = split(unicodedata.normalize("NFC", file.name))
            if suffix:
                listing[stem] = [*listing.get(stem, ()), file]
        return listing
