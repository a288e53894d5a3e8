"""The images that sources hold: a file's series, a plate's fields, a folder's frames."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from tifffile import TiffFile

from napari_gfc.batches.ledger import Ledger, Survey
from napari_gfc.batches.names import output_name, split
from napari_gfc.batches.sources import Source, absolute
from napari_gfc.batches.stamps import has_stamp, name_from, stamp_of
from napari_gfc.files import FileError, Picture, read_image
from napari_gfc.files.errors import captured_warnings, reading
from napari_gfc.files.folder.reading import SUFFIXES as FRAME_SUFFIXES
from napari_gfc.files.ome_zarr.plates import Plate, read_plate
from napari_gfc.files.series import SeveralImagesError
from napari_gfc.jobs.listening import listening
from napari_gfc.jobs.setup import Setup
from napari_gfc.runtime.interrupts import checkpoint

# These hold one image, and would be decoded only to learn that.
_SINGLE = (".png", ".jpg", ".jpeg", ".webp", ".heic", ".heif", ".avif", ".exr", ".hdr")
_MAX_CHANNELS = 8


class Image(NamedTuple):
    """What becomes one row of the report."""

    source: Source
    path: Path
    """What to read, as the user would spell it."""
    outputs: Sequence[Path]
    """As seen from the output folder. They may yet clash with another image's."""
    files: Sequence[Path] = ()
    series: int | None = None
    label: str = ""
    """What follows the stem in the name of a series."""
    field: str = ""
    frames: Sequence[Path] = ()
    axes: str | None = None
    """Its axes, if they are not to be those that its reader gives."""
    error: str = ""


@dataclass
class Lister:
    """Lists images from the files' headers, or from what the ledger has noted of those."""

    folder: Path
    ledger: Ledger
    setup: Setup
    suffix: str | None
    plates: dict[Path, Plate] = field(default_factory=dict)
    """The plates that are to be written, by their names in the output folder."""

    def images(self, sources: Sequence[Source], frames: bool | None) -> Iterator[Image]:
        """All images. With `frames`, each folder is one; with `None`, if it holds single planes."""
        by_folder: dict[Path, list[Source]] = {}
        for source in sources:
            by_folder.setdefault(source.path.parent, []).append(source)
        for group in by_folder.values():
            flat = [each for each in group if each.path.suffix.lower() in FRAME_SUFFIXES]
            if frames is not False and len(flat) > 1 and (series := self._frames(flat, frames)):
                yield from series
                group = [each for each in group if each.path.suffix.lower() not in FRAME_SUFFIXES]
            parts: set[Path] = set()  # Each file of an OME-TIFF would open as the whole.
            for source in sorted(group, key=lambda each: each.path.suffix.lower() != ".ome"):
                checkpoint()
                if absolute(source.path) not in parts:
                    images = self._of(source)
                    parts.update(images[0].files)
                    yield from images

    def _of(self, source: Source) -> list[Image]:
        path, name = source.path, source.name
        if (is_store := path.is_dir()) and not split(name.name)[1] and not source.error:
            name = name.with_name(f"{name.name}.zarr")
        output = name if source.error else output_name(name, self.suffix)
        whole = Image(source, path, [output], [absolute(path)], error=source.error)
        try:
            if source.error or path.suffix.lower() in _SINGLE:
                return [whole]
            if is_store and (plate := read_plate(path)):
                return self._fields(source, name, plate)
            series, files = self._survey(absolute(path))
        except FileError as error:
            return [whole._replace(error=str(error))]
        whole = whole._replace(files=files)
        return [
            whole._replace(outputs=[output_name(name, self.suffix, label)], series=n, label=label)
            for n, label in self._chosen(series)
        ]

    def _chosen(self, series: Sequence[int]) -> list[tuple[int | None, str]]:
        """The number and the label of each series to edit."""
        if not series:
            return [(None, "")]
        numbers = series if self.setup.series is None else [self.setup.series]
        return [(n, f"_s{n:0{len(str(max(series)))}}") for n in numbers]

    def _fields(self, source: Source, name: Path, plate: Plate) -> list[Image]:
        """A plate's fields go into a plate; or, in another format, into folders like its own."""
        if self.suffix is None or self.suffix.lower().endswith(".zarr"):
            self.plates[name] = plate
            outputs = [name / each for each in plate.fields]
        else:
            root = name.with_name(split(name.name)[0])
            outputs = [root / f"{each}{self.suffix}" for each in plate.fields]
        return [
            Image(source, source.path / each, [output], [absolute(source.path / each)], field=each)
            for each, output in zip(plate.fields, outputs, strict=True)
        ]

    def _survey(self, path: Path) -> tuple[Sequence[int], list[Path]]:
        """A file's series if it has several, and the files that it is read from."""
        name, axes = name_from(self.folder, path), self.setup.axes
        known = self.ledger.surveys.get(name)
        if not (known and known.axes == axes and has_stamp(path, name, known.stamp)):
            with reading(path):
                stamp = stamp_of(path, name, read=False)
            series, sources = ((), ()) if _is_plain_tiff(path) else self._open(path)
            parts = (absolute(each) for each in sources if each.is_file())
            others = [name_from(self.folder, each) for each in parts if each != path]
            known = Survey(stamp, axes, series, others)
            self.ledger.surveys[name] = known
        return known.series, [path, *(absolute(self.folder / each) for each in known.files)]

    def _open(self, path: Path) -> tuple[Sequence[int], Sequence[Path]]:
        """The series, if there are several, and the files that they are read from."""
        try:
            return (), self._header(path, None, self.setup.axes).sources
        except SeveralImagesError as error:
            return list(error.series), self._header(path, error.series[0], self.setup.axes).sources

    @staticmethod
    def _header(path: Path, series: int | None, axes: str | None) -> Picture:
        with listening():  # The worker will warn again, for the report.
            return read_image(path, lazy=True, series=series, axes=axes)

    def _frames(self, sources: Sequence[Source], asked: bool | None) -> list[Image]:
        """A folder as one series, or as one for each stage position; or nothing, if it is none."""
        folder, names = sources[0].path.parent, {absolute(e.path): e.name for e in sources}
        mirrored = sources[0].name.parent
        source = Source(folder, mirrored if mirrored.name else Path(absolute(folder).name))
        failed = Image(source, folder, [sources[0].name], frames=[sources[0].path])
        try:
            if not asked and not _is_one_plane(sources[0].path):
                return []
            pictures = [
                (number, label, self._header(absolute(folder), number, self.setup.axes))
                for number, label in self._chosen(self._open(absolute(folder))[0])
            ]
        except FileError as error:
            return [failed._replace(error=str(error))]
        if not all(picture.frames for *_, picture in pictures):  # They are one OME-TIFF.
            return []
        if left_out := [e for *_, picture in pictures for e in picture.frames if e not in names]:
            problem = f"a series is a whole folder, but {left_out[0].name} is not among the inputs"
            return [failed._replace(error=problem)]
        return [
            Image(
                source,
                folder,
                [output_name(names[frame], self.suffix) for frame in picture.frames],
                picture.frames,
                number,
                label,
                frames=picture.frames,
                axes=_as_depth(picture) if number is None else None,
            )
            for number, label, picture in pictures
        ]


def _as_depth(picture: Picture) -> str | None:
    """Other axes for frames such as "ch00042.tif", whose numbers are too many to be channels."""
    is_misread = picture.axes in ("CYX", "CYXS") and len(picture.frames) > _MAX_CHANNELS
    return picture.axes.replace("C", "Z") if is_misread else None


def _is_plain_tiff(path: Path) -> bool:
    """Whether a file is one page that names no other. Opening it as an image takes much longer."""
    try:
        with captured_warnings("tifffile"), TiffFile(path) as tiff:
            is_alone = not (tiff.is_ome or tiff.is_ndtiff) and len(tiff.pages) == 1
            return is_alone and tiff.series[0].axes in ("YX", "YXS")
    except Exception:  # Its reader will say what is wrong with it.
        return False


def _is_one_plane(path: Path) -> bool:
    if path.suffix.lower() in _SINGLE:
        return True
    try:
        with listening():
            sizes = read_image(path, lazy=True).sizes
    except FileError:
        return False
    return sizes.get("T", 1) == sizes.get("Z", 1) == 1
