"""How an edit tells the user what it found. Python gets it as a log record of level INFO."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

Progress = Callable[[int, int], object] | None
"""Called as ``progress(done, total)``. An exception raised in it cancels the work."""


@dataclass
class Clipping:
    """How many of a result's pixels lay beyond its dtype's range. Any thread may add a count."""

    pixels: int
    dtype: Any
    clipped: list[int] = field(default_factory=list)

    def __str__(self) -> str:
        share = 100 * sum(self.clipped) / self.pixels
        amount = "Less than 0.01" if share < 0.01 else f"{round(share, 2):g}"
        return f"{amount} % of the pixels were clipped to the range of {self.dtype.name}."


_HEARD: ContextVar[list[str] | None] = ContextVar("heard", default=None)
_CLIPPINGS: ContextVar[list[Clipping] | None] = ContextVar("clippings", default=None)


def report(text: str) -> None:
    """Say a sentence to whoever listens."""
    logging.getLogger("napari_gfc").info("%s", text)
    if (heard := _HEARD.get()) is not None and text not in heard:
        heard.append(text)


def count_clipping(pixels: int, dtype: Any) -> Clipping | None:
    """Start a count, which is reported when `listening` ends. Without a listener none is kept."""
    if (clippings := _CLIPPINGS.get()) is None:
        return None
    clippings.append(Clipping(pixels, dtype))
    return clippings[-1]


@contextlib.contextmanager
def listening() -> Iterator[list[str]]:
    """Collect what is reported on this thread, each sentence once. It is complete at the end."""
    heard: list[str] = []
    clippings: list[Clipping] = []
    tokens = _HEARD.set(heard), _CLIPPINGS.set(clippings)
    try:
        yield heard
        for clipping in clippings:
            if any(clipping.clipped):
                report(str(clipping))
    finally:
        _HEARD.reset(tokens[0])
        _CLIPPINGS.reset(tokens[1])
