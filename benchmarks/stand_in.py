"""The tests' stand-in for a GPU, under the name by which the tests import it."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from devices.stand_in import stand_in

__all__ = ["stand_in"]
