"""The metadata of an OME-Zarr plate. Each of its fields is a store like any other."""

import json
import re
from collections.abc import Container
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..atomic import whole_or_nothing
from ..errors import FileError, reading

_NAME = r"(?!\.+$)[\w.-]+"  # Of a row, a column or a field. It cannot lead out of the plate.


@dataclass(frozen=True)
class Well:
    """A well that has been imaged. `row` and `column` count from 0."""

    path: str
    row: int
    column: int
    images: list[dict[str, Any]]
    """What the well says of each of its fields."""

    @property
    def name(self) -> str:
        """As on the plate, such as "B3"."""
        return self.path.replace("/", "")

    @property
    def fields(self) -> list[str]:
        """The path of each field within the plate."""
        return [f"{self.path}/{image['path']}" for image in self.images]


@dataclass(frozen=True)
class Plate:
    """A plate's own description, and its wells row by row."""

    description: dict[str, Any]
    wells: list[Well]

    @property
    def fields(self) -> list[str]:
        """The path of each field within the plate."""
        return [field for well in self.wells for field in well.fields]


def read_plate(path: Path) -> Plate | None:
    """Read the plate at `path`, if it is one. A well that is listed but absent is left out."""
    with reading(path):
        if not (description := _ome(path).get("plate")):
            return None
        rows, columns = ([e["name"] for e in description[key]] for key in ("rows", "columns"))
        wells = []
        for well in description["wells"]:
            row, column = (_checked(path, name) for name in well["path"].split("/"))
            images = _ome(path / row / column).get("well", {}).get("images", [])
            images = [image | {"path": _checked(path, image["path"])} for image in images]
            place = (  # Versions before 0.4 give no indices.
                well["rowIndex"] if "rowIndex" in well else rows.index(row),
                well["columnIndex"] if "columnIndex" in well else columns.index(column),
            )
            if not (0 <= place[0] < len(rows) and 0 <= place[1] < len(columns)):
                raise FileError(f"{path}: its well {row}{column} lies outside the plate")
            if images:
                wells.append(Well(f"{row}/{column}", *place, images))
    if not wells:
        raise FileError(f"{path}: is a plate with no images")
    return Plate(description, sorted(wells, key=lambda well: (well.row, well.column)))


def write_plate(path: Path, plate: Plate, fields: Container[str]) -> None:
    """Make a plate of the `fields` that have been written under `path`. It lists no others."""
    listed = []
    for well in plate.wells:
        pairs = zip(well.fields, well.images, strict=True)
        if images := [image for field, image in pairs if field in fields]:
            _write_group(path / well.path, {"well": {"images": images}})
            _write_group((path / well.path).parent, None)
            listed.append({"path": well.path, "rowIndex": well.row, "columnIndex": well.column})
    if listed:  # Last, so that what a killed writer leaves is no plate.
        _write_group(path, {"plate": plate.description | {"version": "0.5", "wells": listed}})


def _checked(path: Path, name: str) -> str:
    if not re.fullmatch(_NAME, name):
        raise FileError(f"{path}: has a well or a field called {name!r}, which is no valid name")
    return name


def _ome(group: Path) -> dict[str, Any]:
    """A group's OME metadata. It is read as JSON, since zarr is slow to load."""
    if (file := group / "zarr.json").is_file():
        attributes = json.loads(file.read_bytes()).get("attributes") or {}
    elif (file := group / ".zattrs").is_file():
        attributes = json.loads(file.read_bytes())
    else:
        return {}
    return attributes.get("ome") or attributes


def _write_group(folder: Path, ome: dict[str, Any] | None) -> None:
    attributes = {"ome": {"version": "0.5", **ome}} if ome else {}
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    file, content = folder / "zarr.json", json.dumps(group, indent=2).encode()
    if not file.is_file() or file.read_bytes() != content:
        with whole_or_nothing(file, overwrite=True) as temporary:
            temporary.write_bytes(content)
        for name in (".zgroup", ".zattrs"):  # Those of an older plate that this one replaces.
            (folder / name).unlink(missing_ok=True)
