"""What earlier runs have put in an output folder, so that a batch can be resumed.

The ledger is a file of JSON lines. A line is added before its outputs are moved into place, and
counts only while they have the stamps that it gives. So a kill at any moment leaves it true.
"""

import contextlib
import json
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from napari_gfc.batches.stamps import Stamp, has_stamp, name_from
from napari_gfc.files import FileError, whole_or_nothing
from napari_gfc.files.errors import describe

STATE = ".napari-gfc"
"""The hidden folder, in the output folder, for the ledger, thumbnails and unfinished outputs."""


class Record(NamedTuple):
    """How one image's outputs were made, and what the report says of that."""

    work: str
    """The digest of the recipe and the options."""
    inputs: Sequence[Stamp]
    outputs: Sequence[Stamp]
    seconds: float
    message: str
    found: str
    clipped: float


class Survey(NamedTuple):
    """What a file's header said: its series, if it has several, and all files that belong to it."""

    stamp: Stamp
    axes: str | None
    series: Sequence[int]
    files: Sequence[str]


class Ledger:
    """The records of an output folder, by the name of their first output."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._file = folder, folder / STATE / "ledger.jsonl"
        self.records: defaultdict[str, list[Record]] = defaultdict(list)
        self.surveys: dict[str, Survey] = {}
        self._stamps: defaultdict[str, list[Stamp]] = defaultdict(list)
        self._read = self._file.read_bytes() if self._file.is_file() else b""
        for line in self._read.splitlines():
            with contextlib.suppress(KeyError, TypeError, ValueError):  # A kill has cut it short.
                self._take(json.loads(line))

    def owns(self, name: str) -> bool:
        """Whether a batch wrote the file of this name, and nobody has changed it since."""
        stamps = reversed(self._stamps.get(name, ()))
        return any(has_stamp(self._folder / name, name, stamp) for stamp in stamps)

    def has_any_in(self, name: str) -> bool:
        """Whether a batch has written to the folder of this name."""
        return any(each.startswith(f"{name}/") for each in self._stamps)

    def is_in_place(self, record: Record) -> bool:
        """Whether a record's outputs are as it made them."""
        return all(has_stamp(self._folder / each.name, each.name, each) for each in record.outputs)

    def is_from(self, record: Record, inputs: Sequence[Path]) -> bool:
        """Whether a record's outputs were made from these files, as they are now."""
        return len(inputs) == len(record.inputs) and all(
            has_stamp(path, name_from(self._folder, path), stamp)
            for path, stamp in zip(inputs, record.inputs, strict=True)
        )

    def tidy(self) -> None:
        """Write the surveys, and drop old records. Another batch must not be running."""
        if self._read != (self._file.read_bytes() if self._file.is_file() else b""):
            raise FileError(f"{self._folder}: another batch has just written here; run this again")
        records = (each for every in self.records.values() for each in self._needed(every))
        with whole_or_nothing(self._file, overwrite=True) as temporary:
            temporary.write_bytes(
                b"".join([*map(_line, self.surveys.values()), *map(_line, records)])
            )

    def add(self, record: Record) -> None:
        """Note outputs that are about to be moved into place."""
        try:
            with self._file.open("ab") as file:
                file.write(_line(record))
        except OSError as error:
            raise FileError(f"{self._file}: cannot be written: {describe(error)}") from error

    def _needed(self, records: Sequence[Record]) -> Sequence[Record]:
        """The last of an image's records; or all, if its outputs never got to their places."""
        return records[-1:] if len(records) < 2 or self.is_in_place(records[-1]) else records

    def _take(self, values: dict[str, Any]) -> None:
        if "series" in values:
            survey = Survey(**values)._replace(stamp=Stamp(*values["stamp"]))
            self.surveys[survey.stamp.name] = survey
            return
        inputs, outputs = ([Stamp(*each) for each in values[key]] for key in ("inputs", "outputs"))
        record = Record(**values)._replace(inputs=inputs, outputs=outputs)
        for stamp in record.outputs[:1]:
            self.records[stamp.name].append(record)
        for stamp in record.outputs:
            self._stamps[stamp.name].append(stamp)


def _line(entry: Record | Survey) -> bytes:
    """It starts with the line's end, in case the one before was cut short."""
    return b"\n" + json.dumps(entry._asdict()).encode()
