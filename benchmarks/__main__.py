"""Run the benchmarks, each in a process of its own.

    python scripts/dev.py bench [NAME ...] [--data FOLDER]

docs/performance.md says what FOLDER holds. Benchmarks that need it are left out without it. All
that are named run; the exit status is 1 if any found a wrong result or missed a target.
"""

import argparse
import subprocess
import sys
from pathlib import Path

NEEDS = {
    "speed": None,
    "sizes": None,
    "stacks": None,
    "launches": None,
    "growth": None,
    "healing": None,
    "slow_edits": None,
    "live": None,
    "brush": None,
    "editor": None,
    "large": None,
    "batch": None,
    "forest": None,
    "paper": "ecssd",
    "retouching": "ecssd",
    "large_holes": ".",
    "matting": ".",
    "specks": "microscopy",
    "surfaces": "diligent",
    "sparsify": "ecssd",
    "edges": "bsds500",
    "photographs": "photos",
    "tone": ".",
    "outlines": ".",
    "volumes": "microscopy",
    "adaptive": ".",
    "microscopy": "microscopy",
    "mosaics": ".",
    "finder": ".",
    "intensities": ".",
    "stripes": ".",
    "flicker": ".",
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NEEDS))
parser.add_argument("--data", type=Path)
options = parser.parse_args()
if unknown := set(options.names) - set(NEEDS):
    parser.error(f"no benchmark is called {min(unknown)!r}")
failed = []
for name in options.names or NEEDS:
    if NEEDS[name] and options.data is None:
        print(f"\n# {name}: left out, as it needs --data")
        continue
    print(f"\n# {name}", flush=True)
    folder = [options.data / NEEDS[name]] if NEEDS[name] else []
    if subprocess.call([sys.executable, "-m", f"benchmarks.{name}", *folder]):
        failed.append(name)
if failed:
    sys.exit(f"\nFailed: {', '.join(failed)}")
