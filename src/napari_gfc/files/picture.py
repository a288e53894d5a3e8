"""An image together with what its file says about it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import dask.array as da
import numpy as np
from numpy.typing import NDArray

Pixels: TypeAlias = NDArray[Any] | da.Array
Steps: TypeAlias = Mapping[str, tuple[float, str | None]]
"""The step along each axis and its unit, by the axis's letter."""

# After rows and columns are exchanged, for EXIF orientations 5 to 8, these axes are reversed.
_REVERSED = {2: "X", 3: "YX", 4: "Y", 6: "X", 7: "YX", 8: "Y"}


@dataclass(frozen=True, eq=False)
class Picture:
    """Pixels, and the facts about them that should survive an edit.

    Attributes
    ----------
    data : numpy.ndarray or dask.array.Array
        The pixels.
    axes : str
        One letter an axis: T, Z, C, Y, X, and last S for the samples of RGB, RGBA or grey with
        alpha. By default guessed from the shape, where a last axis of 3 is RGB and of 4 RGBA.
    scale : tuple of float
        The step along each axis, by default 1.
    units : tuple of (str or None)
        The unit of each step. Files give full names, such as ``"micrometer"`` and ``"second"``.
    alpha : bool
        Whether the last sample of S is opacity, not premultiplied.
    recipe : dict or None
        How the image was made, as plain JSON.
    origin : tuple of float
        The position of the first pixel along each axis, in `units`, by default 0.
    channel_names : tuple of str
        One name for each index of C, or none.
    icc_profile : bytes or None
        The colour profile. It is carried along, never applied.
    """

    data: Pixels
    axes: str = ""
    scale: tuple[float, ...] = ()
    units: tuple[str | None, ...] = ()
    alpha: bool = False
    recipe: dict[str, Any] | None = None
    origin: tuple[float, ...] = ()
    channel_names: tuple[str, ...] = ()
    icc_profile: bytes | None = None

    def __post_init__(self) -> None:
        shape = self.data.shape
        if not self.axes:
            object.__setattr__(self, "axes", guess_axes(shape))
            object.__setattr__(self, "alpha", self.alpha or self.samples == 4)
        for name, default in (("scale", 1.0), ("units", None), ("origin", 0.0)):
            object.__setattr__(self, name, tuple(getattr(self, name)) or (default,) * len(shape))
        for name in ("axes", "scale", "units", "origin"):
            if len(value := getattr(self, name)) != len(shape):
                raise ValueError(f"{name} is {value!r} but data has shape {shape}; one an axis")
        if len(set(self.axes)) < len(self.axes) or "S" in self.axes[:-1]:
            raise ValueError(f"axes is {self.axes!r}; each letter may appear once, and S only last")

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis, by its letter."""
        return dict(zip(self.axes, self.data.shape, strict=True))

    @property
    def samples(self) -> int:
        """The number of samples in a pixel."""
        return self.sizes.get("S", 1)

    def step(self, letter: str) -> tuple[float, str | None]:
        """Give the step along an axis and its unit; an absent axis has a bare step of 1."""
        index = self.axes.find(letter)
        return (1.0, None) if index < 0 else (float(self.scale[index]), self.units[index])

    def with_steps(self, steps: Steps) -> Self:
        """Set the step and unit of the axes named. Files write 0 for a step they do not know."""
        known = {letter: step for letter, step in steps.items() if 0 < abs(step[0]) < float("inf")}
        scale, units = zip(*(known.get(a, self.step(a)) for a in self.axes), strict=True)
        return replace(self, scale=scale, units=units)

    def with_channel_names(self, names: Sequence[str]) -> Self:
        """Name the channels, if there is a name for each."""
        fit = any(names) and len(names) == self.sizes.get("C")
        return replace(self, channel_names=tuple(names)) if fit else self

    def transposed(self, axes: str) -> Self:
        """Put the axes in another order."""
        order = [self.axes.index(letter) for letter in axes]
        return replace(
            self,
            data=self.data.transpose(order),
            axes=axes,
            scale=tuple(self.scale[i] for i in order),
            units=tuple(self.units[i] for i in order),
            origin=tuple(self.origin[i] for i in order),
        )

    def upright(self, orientation: int) -> Self:
        """Apply an EXIF or TIFF orientation, of 1 to 8, to the pixels and their size."""
        picture = self
        if orientation in (5, 6, 7, 8):
            exchanged = self.axes.translate(str.maketrans("YX", "XY"))
            picture = replace(self.transposed(exchanged), axes=self.axes)
        for letter in _REVERSED.get(orientation, ""):
            picture = replace(picture, data=np.flip(picture.data, self.axes.index(letter)))
        return picture


def plane_last(axes: str) -> str:
    """Order axes so that they end in YX or YXS, as the pixels of a plane lie in a file."""
    return "".join(sorted(axes, key="YXS".find))


def guess_axes(shape: tuple[int, ...]) -> str:
    """Name the axes of an array that does not name its own."""
    plane = "YXS" if len(shape) >= 3 and shape[-1] in (3, 4) else "YX"
    return name_unknown_axes("?" * (len(shape) - len(plane)) + plane[-len(shape) :])


def name_unknown_axes(axes: str) -> str:
    """Give every letter outside TZCYXS one that is free: Z, then T, then C, from the inside out."""
    known = set(axes) & set("TZCYXS")
    free = (letter for letter in "ZTCQRAEHPBDFGIJKLMNOUVW" if letter not in known)
    return "".join(a if a in known else next(free) for a in reversed(axes))[::-1]
