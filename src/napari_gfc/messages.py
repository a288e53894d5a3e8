"""How an edit tells the user what it found. Python gets it as a log record of level INFO."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

Progress = Callable[[int, int], object] | None
"""Called as ``progress(done, total)``. An exception raised in it cancels the work."""


Found = dict[str, Any]
"""What a repair found, in plain numbers and words; see `repairs.correction`."""


class Clipped(str):
    """The sentence about clipped pixels, with their `share` as a number in 0..1."""

    share: float


@dataclass
class Clipping:
    """How many of a result's pixels lay beyond what it can store. Any thread may add a count."""

    pixels: int
    clipped: list[int] = field(default_factory=list)

    def report(self) -> None:
        if any(self.clipped):
            sentence = Clipped(self)
            sentence.share = sum(self.clipped) / self.pixels
            report(sentence)

    def __str__(self) -> str:
        share = 100 * sum(self.clipped) / self.pixels
        amount = "Less than 0.01" if share < 0.01 else f"{round(share, 2):g}"
        return f"{amount} % of the pixels were clipped to black or white."


_HEARD: ContextVar[list[str] | None] = ContextVar("heard", default=None)
_AT_THE_END: ContextVar[list[Callable[[], None]] | None] = ContextVar("at_the_end", default=None)
_FOUND: ContextVar[Found | None] = ContextVar("found", default=None)


def report(text: str) -> None:
    """Say a sentence to whoever listens."""
    logging.getLogger("napari_gfc").info("%s", text)
    if (heard := _HEARD.get()) is not None and text not in heard:
        heard.append(text)


def explained(error: BaseException) -> str:
    """An error's message. An unexpected one is prefixed with its type."""
    is_plain = isinstance(error, ValueError | TypeError | OSError | ImportError)
    return str(error) if is_plain else f"{type(error).__name__}: {error}"


def defer(check: Callable[[], None]) -> bool:
    """Call `check` when `listening` ends, by when a lazy result may be computed; if any listens."""
    if (checks := _AT_THE_END.get()) is not None:
        checks.append(check)
    return checks is not None


def record(found: Found) -> None:
    """Hand what a repair found to whoever is `recording`."""
    if (recorded := _FOUND.get()) is not None:
        recorded.update(found)


@contextlib.contextmanager
def recording() -> Iterator[Found]:
    """Collect what a repair on this thread finds. It stays empty for other edits."""
    found: Found = {}
    token = _FOUND.set(found)
    try:
        yield found
    finally:
        _FOUND.reset(token)


def count_clipping(pixels: int) -> Clipping | None:
    """Start a count, which is reported when `listening` ends. Without a listener none is kept."""
    clipping = Clipping(pixels)
    return clipping if defer(clipping.report) else None


@contextlib.contextmanager
def listening() -> Iterator[list[str]]:
    """Collect what is reported on this thread, each sentence once. It is complete at the end."""
    heard: list[str] = []
    checks: list[Callable[[], None]] = []
    tokens = _HEARD.set(heard), _AT_THE_END.set(checks)
    try:
        yield heard
        for check in checks:
            check()
    finally:
        _HEARD.reset(tokens[0])
        _AT_THE_END.reset(tokens[1])
