"""The one door to the compiled CPU back end, `solver.cpu`.

Every operation is defined in torch or NumPy. It may also have a *compiled twin*: a function or
class of the same name and signature that `solver.cpu` exports. Mark the definition with
`compiled_twin`, and its callers get the twin whenever that can take their arguments.

The definition runs for tensors on a GPU, under autograd, for dask arrays, and wherever numba is
absent, switched off or too new. Tests hold each twin equal to its definition.
"""

import functools
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import numpy as np

from napari_gfc.runtime.host import collector_paused, in_host_memory
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.linear import is_tracked

_NEWEST_NUMBA = (0, 68)  # Compiling uses numba's internals. pyproject.toml has the same bound.
_MOST_AXES = 4  # Channels and a volume. Each number of axes is compiled separately.
_PLAIN = {bool, int, float, str, tuple, type(None), np.ndarray, Equation}

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def compiled_twin(definition: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run the twin of `definition` where possible. It declines by returning `NotImplemented`."""

    @functools.wraps(definition)
    def dispatch(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        if runs_compiled(*arguments, *keywords.values()):
            result = getattr(_load(), definition.__name__)(*arguments, **keywords)
            if result is not NotImplemented:
                return result
        return definition(*arguments, **keywords)

    return dispatch


def runs_compiled(*arguments: object) -> bool:
    """Whether compiled loops are available, and can take every array among `arguments`."""
    return _are_compilable(arguments) and not isinstance(_load(), str)


def why_not_compiled() -> str | None:
    """Why the CPU runs on torch alone, in the user's words; `None` if compiled loops run."""
    return loaded if isinstance(loaded := _load(), str) else None


def _are_compilable(values: Iterable[Any]) -> bool:
    for value in values:
        if type(value) in _PLAIN:
            continue
        if in_host_memory(value):
            fits = value.ndim <= _MOST_AXES and not is_tracked(value)
        elif hasattr(value, "__dataclass_fields__"):
            fits = _are_compilable(vars(value).values())
        else:
            fits = isinstance(value, np.ndarray | np.generic) or not hasattr(value, "dtype")
        if not fits:
            return False
    return True


@functools.cache
def _load() -> ModuleType | str:
    """The module of twins, or the reason why there is none."""
    try:
        with collector_paused():
            import numba

        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            return "numba is switched off by NUMBA_DISABLE_JIT"
        if tuple(map(int, numba.__version__.split(".")[:2])) > _NEWEST_NUMBA:
            return f"numba {numba.__version__} is newer than this release of napari-gfc supports"
        from napari_gfc.solver import cpu
    except (ImportError, AttributeError, OSError) as error:
        return f"numba could not be loaded ({error})"
    return cpu
