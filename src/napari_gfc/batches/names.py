"""The names of a batch's outputs."""

import itertools
import tempfile
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from napari_gfc.files import READABLE_SUFFIXES, writable_suffix
from napari_gfc.files.writing import FORMATS

WRITABLE = tuple(suffix for each in FORMATS for suffix in each.suffixes)
_DOUBLE = (".companion.ome", ".ome.tif", ".ome.tiff", ".ome.btf", ".ome.zarr")
_LONGEST_FIRST = sorted({*READABLE_SUFFIXES, *WRITABLE, *_DOUBLE}, key=len, reverse=True)


def is_image(name: str) -> bool:
    """Whether a file's name ends in a suffix that can be read."""
    return bool(split(name)[1])


def split(name: str) -> tuple[str, str]:
    """A name's stem, and its image suffix if it has one, such as ".ome.tif"."""
    lower = name.lower()
    length = next((len(suffix) for suffix in _LONGEST_FIRST if lower.endswith(suffix)), 0)
    return name[: len(name) - length], name[len(name) - length :]


def checked_suffix(suffix: str | None) -> str | None:
    """Read the option ``--suffix``."""
    if suffix is None:
        return None
    if not (dotted := f".{suffix.lstrip('.')}").lower().endswith(WRITABLE) or "/" in suffix:
        raise ValueError(f"--suffix is {suffix!r}; it must end in {', '.join(WRITABLE)}")
    return dotted


def output_name(name: Path, suffix: str | None, label: str = "") -> Path:
    """The input's name, with a `label` after its stem, and with its own suffix if that can be."""
    stem, own = split(name.name)
    if suffix is None and own.lower().endswith(WRITABLE):
        suffix = own
    return name.with_name(f"{stem}{label}{suffix or writable_suffix(name)}")


def made_distinct(inputs: Sequence[Path], outputs: Sequence[Path], folder: Path) -> list[Path]:
    """The outputs, renamed where two would be one file in `folder`.

    Those that changed their format get the input's suffix after their stem, as in ``a_png.tif``.
    What still clashes gets a number.
    """
    key: Callable[[Path], str] = _folded
    if len(set(map(_folded, outputs))) == len(outputs):
        return list(outputs)
    if not _ignores_case(folder):
        key = str
    uses, taken, renamed = Counter(map(key, outputs)), set[str](), []
    for source, output in zip(inputs, outputs, strict=True):
        (stem, suffix), own = split(output.name), split(source.name)[1]
        is_shared = uses[key(output)] > 1
        stem += own.replace(".", "_") if is_shared and own.lower() != suffix.lower() else ""
        names = (f"{stem}_{n}{suffix}" if n > 1 else stem + suffix for n in itertools.count(1))
        for candidate in map(output.with_name, names):
            is_anothers = candidate != output and key(candidate) in uses
            if key(candidate) not in taken and not is_anothers:
                break
        taken.add(key(candidate))
        renamed.append(candidate)
    return renamed


def _folded(path: Path) -> str:
    return unicodedata.normalize("NFC", str(path)).casefold()


def _ignores_case(folder: Path) -> bool:
    """Try it, since that depends on the drive and not on the system."""
    existing = next(each for each in (folder, *folder.parents) if each.is_dir())
    with tempfile.NamedTemporaryFile(prefix=".case", dir=existing) as probe:
        return (existing / Path(probe.name).name.upper()).exists()
