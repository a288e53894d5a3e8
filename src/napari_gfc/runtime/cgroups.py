"""The limits that Linux's control groups put on this process. This module does not import torch.

Containers set them on the root group. SLURM and systemd set them on the process's own group, or on
one between the two, so all of those are read.
"""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

MEMBERSHIP, MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def folders(controller: str) -> Iterator[Path]:
    """The folders of this process's group and its ancestors, in versions 1 and 2 of cgroups."""
    try:
        lines = MEMBERSHIP.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            root = MOUNT / controller if controllers else MOUNT
            own = PurePosixPath(group.lstrip("/"))
            yield from (root / each for each in (own, *own.parents))


def cpu_limit() -> int | None:
    """How many cores the strictest quota can keep busy, rounded up; `None` without a quota."""
    limits = []
    for folder in folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # No quota is "max", or else -1.
                words = " ".join((folder / name).read_text() for name in names).split()
                quota, period = map(int, words)
                if quota > 0 and period > 0:
                    limits.append(math.ceil(quota / period))
    return min(limits, default=None)
