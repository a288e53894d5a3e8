"""Running a request on the plane that is on screen, and no other."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from napari_gfc.requests.blending import NoOverlapError
from napari_gfc.requests.inputs import Input, aligned
from napari_gfc.requests.request import Request
from napari_gfc.requests.running import detection, run, settled


class Previewer:
    """Computes planes, and remembers the edges or tiles that it found for the last one."""

    def __init__(self) -> None:
        self._found: tuple[Any, Any] = None, None

    def plane(self, request: Request, at: Mapping[int, int], data_version: Any) -> tuple[Any, Any]:
        """The main input, if the result is an edit of it, and the result.

        Both are cut at the index `at` of each axis that is not on screen, which gets length 1.
        `data_version` changes whenever the main input's pixels may have.
        """
        operation, request = request.operation, settled(request)
        if operation.yields == "picture":
            return None, run(request)
        spans = {axis: (index, index + 1) for axis, index in at.items()}
        lazily = False
        if operation.support and (axis := request.along) is not None and axis in at:
            around = operation.load(operation.support)(request.parameters)
            if lazily := around is None:
                around = request.main.shape[axis]
            spans[axis] = max(at[axis] - around, 0), at[axis] + around + 1
        part = _cropped(request, spans, lazily)
        for role, declared in operation.roles.items():
            if declared.finder is None or role in request.inputs:
                continue
            per_plane = declared.finder.per_plane
            search = detection(part if per_plane else request, role)
            key = data_version, search.parameters, per_plane and spans
            if self._found[0] != key:
                self._found = key, np.asarray(run(search))
            part = _with_found(part, role, self._found[1])
        before = part.main.data
        try:
            after = run(part)
        except NoOverlapError:
            after = before
        cut = [slice(None)] * part.main.ndim
        for axis, index in at.items():
            cut[axis] = slice(index - spans[axis][0], index - spans[axis][0] + 1)
        edited = operation.yields == "intensities"
        return np.asarray(before[tuple(cut)]) if edited else None, np.asarray(after[tuple(cut)])


def _cropped(request: Request, spans: Mapping[int, tuple[int, int]], lazily: bool) -> Request:
    """The request for a part. A volume's solve shrinks to the axes on screen."""
    main = request.main
    box = [slice(*spans.get(axis, (0, None))) for axis in range(main.ndim)]
    inputs = {role: each.seen_from([s.start for s in box]) for role, each in request.inputs.items()}
    if lazily:
        data = da.asarray(main.data)[tuple(box)].rechunk(dict.fromkeys(spans, 1))
    else:
        data = np.asarray(main.data[tuple(box)])
    inputs[request.operation.required[0]] = replace(main, data=data)
    part = replace(request, inputs=inputs)
    shown = [number for number, axis in enumerate(request.solved) if axis not in spans]
    if len(shown) == len(request.solved):
        return part
    spacing = request.parameters["spacing"]
    return part.with_parameters(
        axes=[request.solved[n] for n in shown], spacing=[spacing[n] for n in shown]
    )


def _with_found(request: Request, role: str, found: Any) -> Request:
    found = request.on_all_axes(found)
    given = Input(role, "image", found, aligned(found.ndim, found.ndim))
    parameters = {name: value for name, value in request.parameters.items() if name != role}
    return Request(request.operation, {**request.inputs, role: given}, parameters)
