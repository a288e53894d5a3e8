"""Errors and warnings as one line each."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import typer


def complain(error: Exception, about: object = "") -> None:
    """Print an error. One that bad input does not explain keeps its type."""
    plain = isinstance(error, ValueError | TypeError | OSError | ImportError)
    text = " ".join((str(error) if plain else f"{type(error).__name__}: {error}").split())
    subject = f"{about}: " if str(about) not in text else ""
    typer.echo(f"error: {subject}{text}", err=True)


@contextlib.contextmanager
def reported() -> Iterator[None]:
    """Turn a failure into a line and exit code 1."""

    def show(message: Any, *_: Any, **__: Any) -> None:
        typer.echo(f"warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except typer.Exit:
            raise
        except Exception as error:
            complain(error)
            raise typer.Exit(1) from None
