"""What became of each image of a batch."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from napari_gfc.files import whole_or_nothing
from napari_gfc.recipes.findings import spreadsheet_cell

REPORT, SHEET = "report.csv", "contact-sheet.html"
CHANGED = "its output was changed since it was made; pass --overwrite to make it again"

Status = Literal["done", "skipped", "failed", "pending"]

_COLUMNS = ("input", "output", "status", "message", "time", "found", "clipped", "series")
_WORDS = {"done": "done", "skipped": "up to date", "failed": "failed", "pending": "to do"}


@dataclass(frozen=True)
class Row:
    """One image: a file, a series of one, a plate's field or a folder of frames.

    Attributes
    ----------
    input, output : Path
        For frames, their folders.
    status : str
        "done"; "skipped", if an earlier run made it; "failed"; or "pending", if it is yet to do.
    message : str
        Why it failed, or is to be done; or else the warnings.
    time : float or None
        The seconds that it took to read, edit and write.
    found : str
        What the steps measured and found.
    clipped : float or None
        The largest share of pixels that any step clipped, in 0..1.
    series : int or None
        Which image of its file it is, if that holds several.
    """

    input: Path
    output: Path
    status: Status
    message: str = ""
    time: float | None = None
    found: str = ""
    clipped: float | None = None
    series: int | None = None

    @property
    def subject(self) -> str:
        """The image, for a message."""
        return str(self.input) if self.series is None else f"{self.input}, series {self.series}"

    @property
    def warns(self) -> bool:
        """Whether this run has a warning about it."""
        return self.message == CHANGED or (self.status == "done" and bool(self.message))


class Narrator:
    """Words rows for the user. A warning is said once, so that it buries no error."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def line(self, row: Row) -> str:
        """What to say about a row, if anything."""
        if row.status == "pending":
            return f"{row.subject} -> {row.output} ({row.message})"
        if row.status == "failed":
            return f"error: {row.subject}: {row.message}"
        kind = re.sub(r"[\d.]+", "", row.message)
        if not row.warns or kind in self._said:
            return ""
        self._said.add(kind)
        return f"warning: {row.subject}: {row.message}"


@dataclass
class Report:
    """A row for each image, and the files that were passed over. As text, it counts them."""

    rows: list[Row] = field(default_factory=list, repr=False)
    passed_over: list[Path] = field(default_factory=list, repr=False)

    @property
    def failed(self) -> list[Row]:
        """The rows of the images that failed."""
        return [row for row in self.rows if row.status == "failed"]

    def __str__(self) -> str:
        counts = Counter[str](row.status for row in self.rows)
        results = ", ".join(f"{counts[key]} {word}" for key, word in _WORDS.items() if counts[key])
        text = f"{_counted(len(self.rows), 'image')}: {results}"
        if warned := sum(row.warns for row in self.rows):
            text += f"; {warned} with warnings"
        if self.passed_over:
            text += f"; {_counted(len(self.passed_over), 'other file')} passed over"
        return text

    def __repr__(self) -> str:
        return f"<Report of {self}>"


def write_report(report: Report, path: Path) -> None:
    """Write the rows as CSV, whole or not at all."""
    with (
        whole_or_nothing(path, overwrite=True) as temporary,
        temporary.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file,
    ):
        # Quoted, a name is not cut at a semicolon, where a spreadsheet takes that for a comma.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(_COLUMNS)
        for row in report.rows:
            values = (getattr(row, column) for column in _COLUMNS)
            writer.writerow(spreadsheet_cell(_plain(value)) for value in values)


def _plain(value: object) -> object:
    """A folder's name gets a slash, or a spreadsheet would take "2024-05" for a date."""
    if isinstance(value, Path):
        return f"{value}/" if value.is_dir() else str(value)
    return value


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
