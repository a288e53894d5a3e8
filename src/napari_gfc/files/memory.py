"""Refusing work that cannot fit in memory, before any of it is done."""

import functools
import os
from pathlib import Path

import psutil

from .errors import FileError

READ_LAZILY = "pass --lazy and write to a .zarr output, which works piece by piece"
CONVERT_FIRST = "this format is only read whole, so convert it to TIFF or Zarr and pass --lazy"

OWN_CGROUPS, CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    """Refuse to go on unless `n_bytes` of memory are available.

    Parameters
    ----------
    n_bytes : int
        The memory needed beyond what the process holds.
    what : str
        The subject of the message, such as ``"stack.tif: reading it"``.
    advice : str
        What the user can do instead, such as ``"pass --lazy"``.

    Raises
    ------
    FileError
        "`what` needs 12.0 GB of memory but the limit is the 3.1 GB available; `advice`".
    """
    if n_bytes > (limit := available_memory()):
        raise FileError(
            f"{what} needs {format_size(n_bytes)} of memory but the limit is the "
            f"{format_size(limit)} available; {advice}"
        )


def available_memory() -> int:
    """Count the bytes that this process can still take without swapping or being killed."""
    available = psutil.virtual_memory().available
    for file in _cgroup_limit_files():
        try:
            limit = int(file.read_text())
        except (OSError, ValueError):  # There is no such group, or its limit is "max".
            continue
        available = min(available, limit - psutil.Process().memory_info().rss)
    return max(available, 0)


def _cgroup_limit_files() -> list[Path]:
    """The files that may hold a memory limit on this process, in cgroups 2 and 1.

    A process sees all of the host's memory, but is killed at the limit of its own group or of any
    group above it. SLURM and systemd set one on the way up, and a container at the root.
    """
    try:
        return _limit_files_of(OWN_CGROUPS.read_bytes(), CGROUP_ROOT)
    except OSError:  # Not Linux.
        return []


@functools.cache  # Making the paths takes longer than reading the files.
def _limit_files_of(membership: bytes, root: Path) -> list[Path]:
    files = []
    for line in os.fsdecode(membership).splitlines():
        _, controllers, group = line.split(":", 2)
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if not controllers:
                files.append(root / folder / "memory.max")
            elif "memory" in controllers.split(","):
                files.append(root / "memory" / folder / "memory.limit_in_bytes")
    return files


def format_size(n_bytes: float) -> str:
    """Write a number of bytes in decimal units."""
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if n_bytes >= size:
            return f"{n_bytes / size:.1f} {unit}"
    return f"{n_bytes / 1e3:.1f} kB"
