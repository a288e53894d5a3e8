"""One edit from files to a file."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da

from napari_gfc import files
from napari_gfc.catalogue.operation import Operation
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.files.atomic import is_zarr_store
from napari_gfc.files.levels import white_of
from napari_gfc.jobs.memory import check_in_memory, check_streamed
from napari_gfc.jobs.overwriting import check_output_path, check_source_files
from napari_gfc.jobs.parameters import from_options
from napari_gfc.jobs.pictures import Roles, as_inputs, load_picture, open_pictures, result_picture
from napari_gfc.jobs.setup import Setup
from napari_gfc.messages import Found, Progress, recording
from napari_gfc.recipes.corrections import check_suffix
from napari_gfc.recipes.findings import save_findings
from napari_gfc.recipes.recording import recipe_of, with_result
from napari_gfc.requests.colours import is_linear
from napari_gfc.requests.request import Request
from napari_gfc.requests.running import run


def edit_files(
    name: str,
    paths: Mapping[str, Path],
    output: Path,
    options: Mapping[str, Any],
    setup: Setup,
    table: Path | None = None,
    progress: Progress = None,
) -> None:
    """Check all that the headers can tell, then read, compute and write.

    `paths` has a file for each role, that of the image to edit first. `table` is to get what a
    repair finds.
    """
    operation, main = OPERATIONS[name], next(iter(paths))
    streamed = is_streamed([operation], paths[main], setup)

    def request_for(pictures: Mapping[str, files.Picture]) -> Request:
        inputs = as_inputs(pictures, paths, operation.roles)
        return from_options(pictures[main], Request(operation, inputs, options))

    series = {role: setup.series if role == main else None for role in paths}
    pictures = open_inputs(paths, operation.roles, output, setup)
    request = request_for(pictures)
    if bits := _bits_for_fractions(request):
        options = {key: value for key, value in options.items() if key != "dtype"}
        request, setup = request_for(pictures), replace(setup, bits=setup.bits or bits)
    if request.operation.yields == "correction":
        check_suffix(output)
        if setup.bits or setup.size:
            raise ValueError("a correction is written as it is; leave out --bits and --size")
    if table is not None:
        _check_table(table, [output, *paths.values()], setup)
    empty = _empty_result(request)
    planned = result_picture(pictures[main], request, empty, None)
    files.check_writable(output, planned, overwrite=setup.overwrite, export=setup.export)
    if "dtype" in options and setup.bits is None:  # A type that was asked for is not converted.
        files.check_writable(output, planned, overwrite=setup.overwrite)

    if not (streamed and request.main.lazy):  # PNG and JPEG have been read whole.
        check_in_memory(request, int(empty.nbytes))
        pictures = {r: load_picture(pictures[r], paths[r], series[r]) for r in paths}
        request = request_for(pictures)
        if request.local:  # The size of the work is known only now that the mask is read.
            check_in_memory(request, int(empty.nbytes))
    elif setup.scheduler is None:
        check_streamed(request)
    request = request.with_tagged_nodata()
    recipe = recipe_of(request)
    # A lazy result reports progress while it is written. Its tasks cannot pickle the bar.
    data, found = run_on_all_axes(request, setup, None if request.main.lazy else progress)
    recipe = with_result(recipe, data, found)
    write(output, result_picture(pictures[main], request, data, recipe, found), setup, progress)
    if table is not None:
        save_findings([(paths[main].name, found)], table, overwrite=setup.overwrite)


def _bits_for_fractions(request: Request) -> int | None:
    """The depth that ``dtype`` asks for, if the image is floats that it would round to black."""
    main, dtype = request.main, str(request.parameters.get("dtype"))
    if main.data.dtype.kind != "f" or dtype not in ("uint8", "uint16"):
        return None
    is_fractions = white_of(main.data, rgb=main.rgb, linear=bool(is_linear(main))) == 1
    return int(dtype.removeprefix("uint")) if is_fractions else None


def run_on_all_axes(request: Request, setup: Setup, progress: Progress) -> tuple[Any, Found]:
    """A request's result as its file will hold it, and what a repair found."""
    with recording() as found:
        data = run(request, device=setup.device, progress=progress)
    is_whole = request.operation.yields in ("intensities", "cut-out", "correction")
    return data if is_whole else request.on_all_axes(data), found


def _check_table(table: Path, others: Sequence[Path], setup: Setup) -> None:
    if table.suffix.lower() != ".csv" or any(table.resolve() == each.resolve() for each in others):
        raise ValueError(f"--found is {table}; it must be a file of its own that ends in .csv")
    if table.exists() and not setup.overwrite:
        raise ValueError(f"{table}: exists; pass --overwrite to replace it")
    if not table.absolute().parent.is_dir():
        raise ValueError(f"{table}: its folder does not exist")


def is_streamed(operations: Sequence[Operation], path: Path, setup: Setup) -> bool:
    """Whether to run edits on a file without loading it."""
    asked, possible = (
        setup.lazy or setup.scheduler is not None,
        all(each.lazy for each in operations),
    )
    if asked and not possible:
        raise ValueError("this edit works only in memory; leave out --lazy and --scheduler")
    return possible and (asked or is_zarr_store(path))


def open_inputs(
    paths: Mapping[str, Path], roles: Roles, output: Path, setup: Setup, *, lazy: bool = True
) -> dict[str, files.Picture]:
    """Open the inputs lazily, and refuse an output that would change any."""
    for path in paths.values():
        check_output_path(path, output)
    pictures = open_pictures(paths, roles, setup.series, setup.axes, lazy=lazy)
    for role, picture in pictures.items():
        check_source_files(paths[role], picture, [output])
    return pictures


def write(output: Path, result: files.Picture, setup: Setup, progress: Progress) -> None:
    """Write a result as the options say."""
    compress = not setup.uncompressed
    files.write_image(
        output,
        result,
        overwrite=setup.overwrite,
        progress=progress,
        compress=compress,
        export=setup.export,
    )


def _empty_result(request: Request) -> da.Array:
    """An array with the result's shape and dtype, that takes no memory."""
    main, yields = request.main, request.operation.yields
    if yields == "intensities":
        dtype = request.parameters.get("dtype") or main.data.dtype
        return da.empty(main.data.shape, dtype=dtype, chunks=-1)
    if yields == "cut-out":
        return da.empty((*main.shape, 4), dtype=main.data.dtype, chunks=-1)
    if yields == "correction":  # Most are one plane or less, however long the stack.
        shape = [
            n if a in request.solved or a >= main.ndim else 1 for a, n in enumerate(main.data.shape)
        ]
        return da.empty((2, *shape), dtype="float32", chunks=-1)
    return da.empty(main.shape, dtype="int32" if yields == "labels" else "float32", chunks=-1)
