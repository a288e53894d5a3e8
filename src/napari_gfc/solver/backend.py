"""The only way into the compiled CPU back end, `solver.cpu`.

Every operation is defined in torch or NumPy. It may also have a *compiled twin*: a function or
class of the same name and signature that `solver.cpu` exports. Mark the definition with
`compiled_twin`, and its callers get the twin whenever that can take their arguments.

The definition runs for tensors on a GPU, under autograd, and for dask arrays. It also runs if
compiling is switched off, or from the first time that it fails. Tests hold each twin equal to its
definition.
"""

import functools
import os
import warnings
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import numpy as np

from napari_gfc.runtime.forks import NO_FORK
from napari_gfc.runtime.host import collector_paused, in_host_memory
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.linear import is_tracked

_MAX_AXES = 4  # Channels and a volume. Each number of axes is compiled separately.
_PLAIN_TYPES = {bool, int, float, str, tuple, type(None), np.ndarray, Equation}

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_twins: ModuleType | str | None = None
"""The module of twins, or the reason why it is not used; `None` until it is first needed."""


def compiled_twin(definition: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run the twin of `definition` where possible. It declines by returning `NotImplemented`."""

    @functools.wraps(definition)
    def dispatch(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        compilable = _are_compilable((*arguments, *keywords.values()))
        if compilable and not isinstance(cpu := _load(), str):
            try:
                result = getattr(cpu, definition.__name__)(*arguments, **keywords)
            except cpu.CompileError as error:
                _fall_back(str(error))
            else:
                if result is not NotImplemented:
                    return result
        return definition(*arguments, **keywords)

    return dispatch


def why_not_compiled() -> str | None:
    """Why the CPU runs on torch alone, in the user's words; `None` if compiled loops run."""
    return loaded if isinstance(loaded := _load(), str) else None


def _are_compilable(values: Iterable[Any]) -> bool:
    for value in values:
        if type(value) in _PLAIN_TYPES:
            continue
        if in_host_memory(value):
            fits = value.ndim <= _MAX_AXES and not is_tracked(value)
        elif hasattr(value, "__dataclass_fields__"):
            fits = _are_compilable(vars(value).values())
        else:
            fits = isinstance(value, np.ndarray | np.generic) or not hasattr(value, "dtype")
        if not fits:
            return False
    return True


def _load() -> ModuleType | str:
    """The module of twins, or the reason why there is none."""
    global _twins
    if _twins is not None:
        return _twins
    with NO_FORK:
        if _twins is None and os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
            _twins = "compiling is switched off by NUMBA_DISABLE_JIT"
        if _twins is None:
            try:
                with collector_paused():
                    from napari_gfc.solver import cpu
            except Exception as error:
                _fall_back(f"the compiler could not be loaded ({type(error).__name__}: {error})")
            else:
                _twins = cpu
    return _load()


def _fall_back(reason: str) -> None:
    """Use the definitions from now on, and warn once."""
    global _twins
    with NO_FORK:
        if isinstance(_twins, str):
            return
        _twins = reason
    message = f"napari-gfc now runs on torch alone, which is slower, as {reason}"
    warnings.warn(message, RuntimeWarning, stacklevel=3)
