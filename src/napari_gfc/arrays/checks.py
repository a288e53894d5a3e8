"""Checks of plain arguments. Each error names the argument, what it was and what would work."""

import math
import numbers
import reprlib
from collections.abc import Collection, Iterable
from typing import Any, cast

_MAX_MAGNITUDE = 1e100  # So that the square of any argument is a finite float.


def _scalar(value: Any) -> Any:
    """Unwrap a 0-d array or tensor."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number within bounds."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {value!r}; it must be a number")
    if _MAX_MAGNITUDE < abs(cast(float, value)) < math.inf:  # float() would overflow.
        raise ValueError(f"{name} is {reprlib.repr(value)}; it must be within ±{_MAX_MAGNITUDE:g}")
    if not (low <= float(value) <= high and math.isfinite(value)):
        wanted = f"between {low:g} and {high:g}" if high < math.inf else "finite"
        floor = f" and at least {low:g}" if low > -math.inf and high == math.inf else ""
        raise ValueError(f"{name} is {value}; it must be {wanted}{floor}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    if number(name, value) <= 0:
        raise ValueError(f"{name} is {value}; it must be above 0")
    return float(value)


def whole(name: str, value: Any) -> int:
    """A whole number, however it is stored."""
    if type(value) is int and abs(value) <= _MAX_MAGNITUDE:
        return value
    if not number(name, value).is_integer():
        raise ValueError(f"{name} is {value}; it must be a whole number")
    return int(value)


def several(name: str, values: Any, count: int, each: str) -> list[Any]:
    """Exactly `count` entries; `each` says in errors what one stands for. A scalar is one entry."""
    values = _scalar(values)
    if isinstance(values, str):
        raise TypeError(f"{name} is {values!r}; it must be {count} numbers, one for {each}")
    entries = list(values) if isinstance(values, Iterable) else [values]
    if len(entries) != count:
        raise ValueError(f"{name} is {values!r}; it must have {count} entries, one for {each}")
    return entries


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; it must be one of {', '.join(map(repr, choices))}")
    return value


def flag(name: str, value: Any) -> bool:
    """True or false."""
    if _scalar(value) not in (True, False):
        raise TypeError(f"{name} is {value!r}; it must be True or False")
    return bool(value)


def reach_of(value: Any) -> float | None:
    """Read ``reach``, a length above zero. `None` and infinity both give `None`: unlimited."""
    if value is None or (isinstance(value, float) and value > _MAX_MAGNITUDE):
        return None
    return max(positive("reach", value), 1 / _MAX_MAGNITUDE)
