"""What the terminal shows: a progress bar, and errors and warnings as one line each."""

import contextlib
import math
import sys
import warnings
from collections.abc import Callable, Iterator

import typer
from rich import progress as bars
from rich.console import Console

from napari_gfc.messages import explained, listening


def say(text: str, *, err: bool = False) -> None:
    """Print one line."""
    # While a bar shows, `sys.stderr` prints above it. typer's own stream would print into it.
    typer.echo(_printable(text), sys.stderr if err else None)


def print_error(error: Exception, about: object = "") -> None:
    """Print an error as one line."""
    text = explained(error)
    subject = "" if text.startswith(str(about)) else f"{about}: "
    say(f"error: {subject}{text}", err=True)


@contextlib.contextmanager
def error_reporting() -> Iterator[None]:
    """Turn a failure into a line and exit code 1."""
    said: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:  # An edit is planned before it runs, and both may warn.
            said.add(str(message))
            say(f"warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except Exception as error:
            print_error(error)
            raise typer.Exit(1) from None


@contextlib.contextmanager
def progress_bar(title: str, *, counted: bool = False) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of ``(done, total)`` that moves a bar, if there is a terminal.

    It shows a percentage, or the numbers if it is `counted`. Afterwards, print what the edit has
    reported.
    """
    console = Console(stderr=True)
    console.quiet = not console.is_terminal  # Older rich ends even a disabled bar with a newline.
    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn() if counted else bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
    )
    bar = bars.Progress(
        *columns,
        console=console,
        transient=True,
        disable=not console.is_terminal,
        speed_estimate_period=math.inf if counted else 30,  # One image may take minutes.
    )
    with bar, listening() as messages:
        task = bar.add_task(_printable(title), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
    for text in messages:
        say(f"{title}: {text}", err=True)


def _printable(text: str) -> str:
    """One line, in which the control characters of a file's name are spelled out."""
    line = " ".join(part.strip() for part in text.splitlines())
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
