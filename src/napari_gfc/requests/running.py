"""Running a request: inputs onto the main grid, then the public function."""

import functools
from typing import Any

import napari_gfc as gfc
from napari_gfc.arrays.indexing import Box
from napari_gfc.catalogue.operation import CHANNEL_ROLES
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.messages import Progress
from napari_gfc.requests.blending import paste_of
from napari_gfc.requests.channels import run_together
from napari_gfc.requests.colours import in_colours_of, is_linear
from napari_gfc.requests.curves import curve_arguments
from napari_gfc.requests.inputs import Input, in_memory, translation
from napari_gfc.requests.masks import crop_to_mask
from napari_gfc.requests.request import Request
from napari_gfc.requests.resampling import resampled


def run(request: Request, *, device: Any = None, progress: Progress = None) -> Any:
    """The result, as a NumPy or dask array."""
    if request.region is not None:
        patch = run_region(request, device=device, progress=progress)
        return with_patch(request.main.data, request.region, patch)
    if request.inputs.keys() & CHANNEL_ROLES:
        return run_together(request, functools.partial(run, device=device, progress=progress))
    request = with_explicit_defaults(request)
    operation, main = request.operation, request.main
    if operation.yields == "picture":
        return operation.load()(**curve_arguments(request), device=device)
    if operation.yields == "cut-out" and request.channel is not None:
        raise ValueError("output 'rgba' needs a grey or an RGB image; leave out channel_axis")
    if not operation.takes("channel_axis"):
        _require_grey(operation.required[0], main)
    offered = {
        "device": device,
        "progress": progress,
        "channel_axis": "auto" if main.rgb else request.channel,
    }
    arguments = {k: v for k, v in {**offered, **request.parameters}.items() if operation.takes(k)}
    for name, read in ("positions", _tile_positions), ("linear", lambda _: is_linear(main)):
        if operation.takes(name) and arguments.get(name) is None:
            arguments[name] = read(request)
    takes_nodata = operation.takes("nodata")
    arguments[operation.required[0]] = main.data if takes_nodata else main.with_nan(main.data)
    if operation.pasted and operation.main_mask:
        pixels, inside, offset = paste_of(request)
        pixels = in_colours_of(main, request.inputs[operation.pasted], pixels)
        arguments |= {operation.pasted: pixels, operation.main_mask: inside, "offset": offset}
    for role, given in request.inputs.items():
        if operation.all_roles[role].by_index:
            arguments[role] = given.with_nan(given.data)
        elif role not in arguments:
            values = _read(request, role, given)
            arguments[role] = values if request.channel is None else values.max(request.channel)
    # The edit's own detection holds less in memory, but sees only a mask's surroundings.
    for role, declared in operation.roles.items():
        if request.mask and declared.content == "edges" and role not in arguments:
            arguments[role] = run(finder_request(request, role), device=device, progress=progress)
    if operation.yields == "correction":
        image = arguments.pop(operation.required[0])
        return _in_colour(gfc.find_correction(image, operation.repair, **arguments).packed(), main)
    return getattr(gfc, operation.name)(**arguments)


def _in_colour(packed: Any, main: Input) -> Any:
    """The correction of a colour image has every colour, so that it is a colour image too."""
    if not main.rgb or packed.shape[-1] > 1:
        return packed
    return packed.repeat(main.data.shape[-1], -1)


def run_region(request: Request, *, device: Any = None, progress: Progress = None) -> Any:
    """The new pixels of the request's region. Nothing outside it is read or copied."""
    assert request.region is not None
    pixels = in_memory(request.main.data[request.region])
    part = request.on_part(pixels, translation([side.start for side in request.region]))
    return in_memory(run(part, device=device, progress=progress))


def with_patch(data: Any, box: Box, patch: Any) -> Any:
    """A copy of a NumPy or dask array in which `box` is replaced."""
    result = data.copy()
    result[box] = patch
    return result


def with_explicit_defaults(request: Request) -> Request:
    """The request with explicit values for the defaults that a preview would otherwise change."""
    if not (operation := request.operation).settle:
        return request
    settle = operation.load(operation.settle)
    return request.with_parameters(
        **settle(request.parameters, set(request.inputs), len(request.solved), request.main.rgb)
    )


def with_named_choices(request: Request) -> Request:
    """The same request with a word for each choice that a recipe must name."""
    unnamed = [n for n in request.operation.unrecorded if request.parameters.get(n) is None]
    if not unnamed:
        return request
    explicit = with_explicit_defaults(request).parameters
    return request.with_parameters(**{name: explicit[name] for name in unnamed})


def finder_request(request: Request, role: str) -> Request:
    """The request that finds an input that was left out, with the parameters that they share."""
    declared, parameters = request.operation.all_roles[role], dict(request.parameters)
    assert declared.finder is not None
    finder = OPERATIONS[declared.finder.operation]
    if declared.numbers:
        parameters[declared.numbers.name] = parameters.get(role)
    shared = {name: value for name, value in parameters.items() if name in finder.parameters()}
    return Request(finder, {finder.required[0]: request.main}, shared)


def changed_box(request: Request) -> Box:
    """A box outside which the result is the main input."""
    if request.region is not None or not request.local:
        return request.region or request.whole
    box, solved = list(request.whole), request.solved
    if request.pasted:
        source, inside, offset = paste_of(request)
        for axis, start in zip(solved, offset, strict=True):
            box[axis] = slice(start, start + source.shape[axis])
    else:
        inside = request.mask_on(request.whole)
    return crop_to_mask(tuple(box), inside, solved if request.channel is None else [])[0]


def _tile_positions(request: Request) -> Any:
    """Those of the main input's file, unless the planes are a crop, a level or another view of it.

    They are not recorded, so a recipe takes those of whichever file it runs on.
    """
    main = request.main
    if main.tiles is None or not len(main.tiles):
        return None
    upright = tuple(request.solved) == (main.ndim - 2, main.ndim - 1)
    whole = tuple(max(box[end] for box in main.tiles) for end in (2, 3)) == main.shape[-2:]
    return main.tiles if upright and whole else None


def _require_grey(role: str, given: Input) -> None:
    if given.rgb:
        raise ValueError(f"{role} {given.name!r} is a colour image; it must have one channel")


def _read(request: Request, role: str, given: Input) -> Any:
    declared = request.operation.all_roles[role]
    if declared.content == "mask":
        return request.mask_on(request.whole, role)
    _require_grey(role, given)
    values = resampled(given, request.whole, smooth=declared.interpolated)
    if declared.content == "edges" and given.kind == "labels":
        return gfc.label_edges(values, axes=request.solved)
    return values
