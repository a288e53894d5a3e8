"""Running a request on the plane that is on screen, and no other."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from napari_gfc.catalogue.parameters import Limits
from napari_gfc.requests.blending import NoOverlapError
from napari_gfc.requests.chequerboard import on_chequerboard
from napari_gfc.requests.inputs import Input, aligned, in_memory, translation
from napari_gfc.requests.request import Request
from napari_gfc.requests.running import finder_request, run, with_explicit_defaults

_MOST_PREVIEWED_WHOLE = 2**21  # Samples, which a repair does in about a second.
_OUTLIER_PERCENT = 0.5  # Of a correction's pixels, left out at each end of its displayed range.
_MIN_HALF_RANGE = 0.01  # A colour map needs a range, even for a correction that does nothing.


class Previewer:
    """Computes planes, and remembers the edges that it found for the last one."""

    def __init__(self) -> None:
        self._found: tuple[Any, Any] = None, None

    def plane(self, request: Request, at: Mapping[int, int], data_version: Any) -> tuple[Any, Any]:
        """The plane before and after the edit. The first is `None` for a new kind of image.

        Both are cut at the index `at` of each axis that is not on screen, which gets length 1.
        `data_version` changes whenever the main input's pixels may have.
        """
        operation, request = request.operation, with_explicit_defaults(request)
        if operation.yields == "picture":
            return None, run(request)
        spans = {axis: (index, index + 1) for axis, index in at.items()}
        missing = {
            role: declared.finder
            for role, declared in operation.roles.items()
            if declared.finder and role not in request.inputs
        }
        # Tiles, or the noise and the range, serve all planes and are found from the whole stack.
        shared = _measures_image(request) or not all(each.per_plane for each in missing.values())
        lazily = bool(at) and shared
        if lazily or (shares_planes(request) and is_small(request)):
            spans = {axis: (0, request.main.shape[axis]) for axis in at}
        elif operation.support and (axis := request.along) is not None and axis in at:
            around = operation.load(operation.support)(request.parameters)
            if lazily := around is None:
                around = request.main.shape[axis]
            spans[axis] = max(at[axis] - around, 0), at[axis] + around + 1
        part = _cropped(request, spans, lazily)
        cut = [slice(None)] * part.main.ndim
        for axis, index in at.items():
            cut[axis] = slice(index - spans[axis][0], index - spans[axis][0] + 1)
        for role, finder in missing.items():
            if finder.per_plane:
                search = finder_request(part, role)
                key = data_version, search.parameters, dict(at)
                if self._found[0] != key:
                    self._found = key, np.asarray(part.on_all_axes(run(search))[tuple(cut)])
                part = _with_found(part, role, self._found[1])
        before = part.main.data
        try:
            after = run(part)
        except NoOverlapError:
            after = before
        if operation.yields == "cut-out":
            return None, on_chequerboard(
                np.asarray(after[tuple(cut)]), np.asarray(before[tuple(cut)])
            )
        edited = operation.yields == "intensities"
        return np.asarray(before[tuple(cut)]) if edited else None, np.asarray(after[tuple(cut)])


def shares_planes(request: Request) -> bool:
    """Whether the edit learns from planes that a preview does not read in any case."""
    roles = request.operation.roles.items()
    reads_all = any(role.finder and name not in request.inputs for name, role in roles)
    return request.operation.takes("shared") and not reads_all


def is_small(request: Request) -> bool:
    """Whether all of the main input can be edited for each preview."""
    return bool(request.main.data.size <= _MOST_PREVIEWED_WHOLE)


class Correction(NamedTuple):
    """What an edit did to each pixel: a factor, or else a difference."""

    values: NDArray[np.float32]
    limits: tuple[float, float]
    """The contrast limits, centred on the value that means no change."""
    is_factor: bool

    @classmethod
    def of(cls, request: Request, before: NDArray[Any], after: NDArray[Any]) -> "Correction":
        """Compare two planes. Colours are averaged, and what is missing counts as unchanged."""
        is_factor = not request.operation.has_effect("additive_correction", request.parameters)
        old, new = (each.astype(np.float32) for each in (before, after))
        if request.main.rgb:
            old, new = old[..., :3].mean(-1), new[..., :3].mean(-1)
        with np.errstate(all="ignore"):
            values = new / old if is_factor else new - old
        neutral = 1.0 if is_factor else 0.0
        values[~np.isfinite(values)] = neutral
        half_range = float(np.percentile(np.abs(values - neutral), 100 - _OUTLIER_PERCENT))
        half_range = half_range or _MIN_HALF_RANGE
        return cls(values, (neutral - half_range, neutral + half_range), is_factor)

    def __str__(self) -> str:
        low, high = np.percentile(self.values, [_OUTLIER_PERCENT, 100 - _OUTLIER_PERCENT])
        span = f"×{low:.2f} to ×{high:.2f}" if self.is_factor else f"{low:+.3g} to {high:+.3g}"
        return f"The correction runs from {span}. Pink is darkened, and green brightened."


def _measures_image(request: Request) -> bool:
    operation, parameters = request.operation, request.parameters
    no_range = any(parameters.get(name) is None for name in operation.of_kind(Limits))
    measures = operation.measures_image or operation.has_effect("measures_image", parameters)
    return no_range or measures


def _cropped(request: Request, spans: Mapping[int, tuple[int, int]], lazily: bool) -> Request:
    """The request on `spans` of some axes. A volume is then solved on the other axes only."""
    main = request.main
    box = [slice(*spans.get(axis, (0, None))) for axis in range(main.ndim)]
    if lazily:
        data = main.data if main.lazy else da.from_array(main.data, name=False)
        data = data[tuple(box)].rechunk(dict.fromkeys(spans, 1))
    else:
        data = in_memory(main.data[tuple(box)])
    part = request.on_part(data, translation([side.start for side in box]))
    shown = [number for number, axis in enumerate(request.solved) if axis not in spans]
    if len(shown) == len(request.solved):
        return part
    spacing = request.parameters["spacing"]
    return part.with_parameters(
        axes=[request.solved[n] for n in shown], spacing=[spacing[n] for n in shown]
    )


def _with_found(request: Request, role: str, found: Any) -> Request:
    """Give the request what was found on one plane, for all of its planes."""
    if request.main.lazy:
        found = da.broadcast_to(da.from_array(found, -1, name=False), request.main.shape)
    given = Input(role, "image", found, aligned(found.ndim, found.ndim))
    parameters = {name: value for name, value in request.parameters.items() if name != role}
    return Request(request.operation, {**request.inputs, role: given}, parameters)
