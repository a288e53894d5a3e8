"""One edit from files to a file."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from rich import progress as bars
from rich.console import Console

from napari_gfc import files
from napari_gfc.cli import pictures
from napari_gfc.recipes.format import recipe_of
from napari_gfc.recipes.operations import OPERATIONS
from napari_gfc.recipes.request import Request
from napari_gfc.recipes.running import run

Prepare = Callable[[files.Picture, Request], Request]


@dataclass(frozen=True)
class Setup:
    """How to run, whatever the edit."""

    overwrite: bool = False
    lazy: bool = False
    series: int | None = None
    device: str | None = None


def edit_files(
    name: str, paths: Mapping[str, Path], output: Path, prepare: Prepare, setup: Setup
) -> None:
    """Read, check all that can be checked, compute, and write. `prepare` adds the parameters."""
    operation = OPERATIONS[name]
    lazy = setup.lazy and operation.lazy
    if setup.lazy and not lazy:
        raise ValueError(f"{name} does not work lazily; leave out --lazy")
    if any(output.resolve() == path.resolve() for path in paths.values()):
        raise ValueError(
            f"{output}: is an input, and inputs are never changed; choose another name"
        )
    main, inputs = pictures.read_inputs(paths, lazy=lazy, series=setup.series)
    if not operation.lazy:  # Zarr always opens lazily.
        for role, each in inputs.items():
            files.require_memory(each.data.nbytes, each.name, f"{name} works only in memory")
            inputs[role] = replace(each, data=np.asarray(each.data))
    request = prepare(main, Request(operation, inputs, {}))
    recipe = recipe_of(request)
    pictures.check_memory(request)
    files.check_writable(
        output,
        pictures.result_picture(main, request, _outline(request), recipe),
        overwrite=setup.overwrite,
    )
    with _bar(output.name) as progress:
        data = run(request, device=setup.device, progress=progress)
        if operation.yields == "labels":
            data = np.broadcast_to(data, request.main.shape)
        result = pictures.result_picture(main, request, data, recipe)
        files.write_image(output, result, overwrite=setup.overwrite, progress=progress)


def _outline(request: Request) -> Any:
    """An array with the result's shape and dtype, that takes no memory."""
    import dask.array as da

    main, yields = request.main, request.operation.yields
    if yields == "intensities":
        return da.empty(main.data.shape, dtype=request.parameters.get("dtype") or main.data.dtype)
    return da.empty(main.shape, dtype="int32" if yields == "labels" else "float32")


@contextlib.contextmanager
def _bar(title: str) -> Iterator[Callable[[int, int], None]]:
    console = Console(stderr=True)
    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator[None]:
    """Run dask's work on the scheduler at `address`, if one is given."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "--scheduler needs dask.distributed; install the extra 'distributed'"
        ) from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError):
        raise ValueError(f"no dask scheduler answers at {address}") from None
    with client:
        yield
