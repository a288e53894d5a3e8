"""Make the pictures of docs/images: all of them, or those of the modules named."""

import importlib
import sys
from pathlib import Path

here = Path(__file__).parent
for name in sys.argv[1:] or sorted(path.stem for path in here.glob("[!_]*.py")):
    if make := getattr(importlib.import_module(f"scripts.pictures.{name}"), "make", None):
        print(name, flush=True)
        make(here.parents[1] / "docs" / "images")
