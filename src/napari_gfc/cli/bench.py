"""``napari-gfc bench``: time the main edits on each device of this machine, and check them."""

import functools
import re
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer
from numpy.typing import NDArray

import napari_gfc as gfc
from napari_gfc.cli.reporting import error_reporting, say

_SIZES = ("800x1200", "3000x4000")
_SIDES = range(16, 8193)
_TOLERANCE = 1.0  # In levels out of 255.
_ROUNDS = 5  # Timed runs, of which the median is shown.


class _Trial(NamedTuple):
    """A call that takes ``device``, and the right answer."""

    title: str
    call: Callable[..., NDArray[Any]]
    expected: NDArray[Any]


def bench(
    device: Annotated[
        list[str] | None,
        typer.Option(help="cpu, cuda or mps. By default each that works.", metavar="NAME"),
    ] = None,
    size: Annotated[
        list[str] | None,
        typer.Option(help=f"By default {' and '.join(_SIZES)}.", metavar="ROWSxCOLUMNS"),
    ] = None,
) -> None:
    """Time a solve, a threshold and a blend on each device, and check their results."""
    with error_reporting():
        shapes = [_shape(each) for each in size or _SIZES]
        from napari_gfc.arrays.devices import choose_device, describe, usable_devices

        names = device or usable_devices()
        for name in names:
            say(f"{name}: {describe(choose_device(name))}")
        failures = []
        for shape in shapes:
            say("")
            say(f"{'×'.join(map(str, shape)):18}" + "".join(f"{n:>14}{'error':>8}" for n in names))
            for trial in _trials(shape):
                row = f"{trial.title:18}"
                for name in names:
                    try:
                        seconds, error = _measure(trial, name)
                    except (RuntimeError, RuntimeWarning) as fault:
                        failures.append(f"{trial.title} on {name} failed: {fault}")
                        row += f"{'failed':>14}{'':8}"
                        continue
                    row += f"{seconds * 1e3:11.1f} ms{error:8.3f}"
                    if not error <= _TOLERANCE:
                        failures.append(f"{trial.title} on {name} is off by {error:.3g} levels")
                say(row)
        if failures:
            raise ValueError("; ".join(dict.fromkeys(failures)))
        say("")
        say(f"All results are right to within {_TOLERANCE:g} level out of 255.")


def _shape(size: str) -> tuple[int, int]:
    sides = re.fullmatch(r"(\d{1,9})[x×,](\d{1,9})", size)
    if not (sides and all(int(side) in _SIDES for side in sides.groups())):
        raise ValueError(
            f"--size is {size!r}; it must be like {_SIZES[0]}, with sides of {_SIDES[0]} to "
            f"{_SIDES[-1]}"
        )
    return int(sides[1]), int(sides[2])


def _trials(shape: tuple[int, int]) -> list[_Trial]:
    """The answers of the solve and the blend are known. The threshold's is that of the CPU."""
    from scipy import ndimage  # Not at the top, so that --help stays quick.

    rows, columns = np.ogrid[: shape[0], : shape[1]]
    squares = 60 + 80 * ((4 * rows // shape[0] + 4 * columns // shape[1]) % 2).astype(np.uint8)
    image = squares[..., None] + np.random.default_rng(0).integers(0, 9, (*shape, 3), np.uint8)
    grey = image[..., 0].astype(np.float32)
    laplacian = ndimage.laplace(grey)
    disc = np.hypot(rows / shape[0] - 0.5, columns / shape[1] - 0.5) < 0.4
    # A blend takes off any light whose Laplacian is zero in the mask, as this ramp's is.
    brighter = image + (20 + 60 * columns / shape[1]).astype(np.float32)[..., None]
    return [
        _Trial("solve", functools.partial(gfc.solve_laplacian, laplacian), grey - grey.mean()),
        _Trial(
            "threshold",
            functools.partial(gfc.threshold_gradient, image, 0.2),
            gfc.threshold_gradient(image, 0.2, device="cpu"),
        ),
        _Trial("blend", functools.partial(gfc.blend, image, brighter, disc), image),
    ]


def _measure(trial: _Trial, device: str) -> tuple[float, float]:
    """The median seconds, copies included, and the largest error."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)  # Or a fallback's time would be shown.
        error = np.abs(trial.call(device=device) - trial.expected.astype(np.float32)).max()
        seconds = []
        for _ in range(_ROUNDS):
            start = time.perf_counter()
            trial.call(device=device)
            seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), float(error)
