"""One edit from files to a file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import dask.array as da

from napari_gfc import files
from napari_gfc.catalogue.operation import Operation
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.cli.arguments import Setup
from napari_gfc.cli.memory import check_in_memory, check_streamed
from napari_gfc.cli.overwriting import check_output_path, check_source_files
from napari_gfc.cli.parameters import from_options
from napari_gfc.cli.pictures import Roles, as_inputs, load_picture, open_pictures, result_picture
from napari_gfc.cli.reporting import progress_bar
from napari_gfc.files.atomic import is_zarr_store
from napari_gfc.messages import Progress
from napari_gfc.recipes.recording import recipe_of, with_result
from napari_gfc.requests.request import Request
from napari_gfc.requests.running import run


def edit_files(
    name: str, paths: Mapping[str, Path], output: Path, options: Mapping[str, Any], setup: Setup
) -> None:
    """Check all that the headers can tell, then read, compute and write.

    `paths` has a file for each role, that of the image to edit first.
    """
    operation, main = OPERATIONS[name], next(iter(paths))
    streamed = is_streamed([operation], paths[main], setup)

    def request_for(pictures: Mapping[str, files.Picture]) -> Request:
        inputs = as_inputs(pictures, paths, operation.roles)
        return from_options(pictures[main], Request(operation, inputs, options))

    series = {role: setup.series if role == main else None for role in paths}
    pictures = open_inputs(paths, operation.roles, output, setup)
    request = request_for(pictures)
    empty = _empty_result(request)
    planned = result_picture(pictures[main], request, empty, None)
    files.check_writable(output, planned, overwrite=setup.overwrite)

    with progress_bar(output.name) as progress:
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
        data = run(request, device=setup.device, progress=None if request.main.lazy else progress)
        if operation.yields != "intensities":
            data = request.on_all_axes(data)
        result = result_picture(pictures[main], request, data, with_result(recipe, data))
        write(output, result, setup, progress)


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
    paths: Mapping[str, Path], roles: Roles, output: Path, setup: Setup
) -> dict[str, files.Picture]:
    """Open the inputs lazily, and refuse an output that would change any."""
    for path in paths.values():
        check_output_path(path, output)
    pictures = open_pictures(paths, roles, setup.series, setup.axes)
    for role, picture in pictures.items():
        check_source_files(paths[role], picture, [output])
    return pictures


def write(output: Path, result: files.Picture, setup: Setup, progress: Progress) -> None:
    """Write a result as the options say."""
    compress = not setup.uncompressed
    files.write_image(
        output, result, overwrite=setup.overwrite, progress=progress, compress=compress
    )


def _empty_result(request: Request) -> da.Array:
    """An array with the result's shape and dtype, that takes no memory."""
    main, yields = request.main, request.operation.yields
    if yields == "intensities":
        dtype = request.parameters.get("dtype") or main.data.dtype
        return da.empty(main.data.shape, dtype=dtype, chunks=-1)
    return da.empty(main.shape, dtype="int32" if yields == "labels" else "float32", chunks=-1)
