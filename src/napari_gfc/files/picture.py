"""An image together with what its file says about it."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, TypeAlias

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .colours import Encoding
from .display import Display
from .metadata.record import Metadata

Pixels: TypeAlias = NDArray[Any] | da.Array
Steps: TypeAlias = Mapping[str, tuple[float, str | None]]
"""The step along each axis and its unit, by the axis's letter."""

# After rows and columns are exchanged, for EXIF orientations 5 to 8, these axes are reversed.
_REVERSED = {2: "X", 3: "YX", 4: "Y", 6: "X", 7: "YX", 8: "Y"}
_MAX_TIME_JITTER = 0.1  # In steps. Frames that are no further off count as evenly spaced.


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
        One name for each index of C, or none. A grey image without an axis C may have one.
    icc_profile : bytes or None
        The colour profile. The values are as they are stored, in its colours.
    displays : tuple of Display
        How each channel is shown, or none. Without an axis C there is one for a grey image, or
        one for each sample.
    display_mode : str or None
        How ImageJ shows the channels: ``"composite"``, ``"color"`` or ``"grayscale"``.
    nodata : float or None
        The value that the file declares to mark missing pixels.
    times : numpy.ndarray or None
        When each plane was taken, in seconds. Its axes are T, Z and C, and it broadcasts.
    is_labels : bool
        Whether the values name regions, and so must not be averaged.
    levels : int
        The number of resolutions in the file. OME formats are written with at least as many.
    viewer : dict or None
        A viewer's settings that no format has a field for, as plain JSON.
    sources : tuple of Path
        The files that the picture was read from, or a folder that holds them. Not written.
    guess : str
        What had to be guessed about the axes, as a sentence for the user. Not written.
    tiles : tuple of tuple of int
        For a mosaic, ``(top, left, bottom, right)`` of each tile, the topmost last. Not written.
    frames : tuple of Path
        For a folder of frames, the file of each, in the order of the leading axes. Not written.
    metadata : Metadata
        EXIF, XMP, IPTC, text, the print resolution, and the tags that describe the colours.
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
    displays: tuple[Display, ...] = ()
    display_mode: str | None = None
    nodata: float | None = None
    times: NDArray[np.float64] | None = None
    is_labels: bool = False
    levels: int = 1
    viewer: dict[str, Any] | None = None
    sources: tuple[Path, ...] = ()
    guess: str = ""
    tiles: tuple[tuple[int, ...], ...] = ()
    frames: tuple[Path, ...] = ()
    metadata: Metadata = field(default_factory=Metadata)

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

    @property
    def colours(self) -> int:
        """The number of samples in a pixel that are not alpha."""
        return self.samples - 1 if self.alpha else self.samples

    @property
    def is_one_plane(self) -> bool:
        """Whether every axis but Y, X and S has the length 1."""
        return all(size == 1 for letter, size in self.sizes.items() if letter not in "YXS")

    @property
    def colour_space(self) -> Encoding:
        """What the values mean as colours, by the profile or else by the file's tags."""
        return self.metadata.colour_space(self.icc_profile)

    @property
    def profile_to_write(self) -> bytes | None:
        """A profile that fits the channels, unless the colours need none."""
        space = self.colour_space
        # Programs take floats without a profile for linear light, and EXIF names Adobe RGB itself.
        is_shown = space.curve == "srgb" and self.data.dtype.kind == "f"
        if space.is_hdr or not (
            self.icc_profile or is_shown or not self.metadata.encoding.is_plain
        ):
            return None
        return space.icc(3 if self.colours >= 3 else 1)

    @property
    def origins(self) -> dict[str, float]:
        """The position of the first pixel along each axis, by its letter."""
        return dict(zip(self.axes, map(float, self.origin), strict=True))

    @property
    def plane_times(self) -> NDArray[np.float64] | None:
        """`times` with one entry for each T, Z and C, if they are known and fit the data."""
        with suppress(ValueError):
            if self.times is not None:
                return np.broadcast_to(self.times, [self.sizes.get(a, 1) for a in "TZC"])
        return None

    def step(self, letter: str) -> tuple[float, str | None]:
        """Give the step along an axis and its unit; an absent axis has the step 1 and no unit."""
        index = self.axes.find(letter)
        return (1.0, None) if index < 0 else (float(self.scale[index]), self.units[index])

    def with_steps(self, steps: Steps) -> Self:
        """Set the step and unit of the axes named. Files write 0 for a step they do not know."""
        known = {letter: step for letter, step in steps.items() if 0 < abs(step[0]) < float("inf")}
        scale, units = zip(*(known.get(a, self.step(a)) for a in self.axes), strict=True)
        return replace(self, scale=scale, units=units)

    def with_origins(self, origins: Mapping[str, float]) -> Self:
        """Set the origin of the axes named."""
        return replace(self, origin=tuple(origins.get(a, o) for a, o in self.origins.items()))

    def with_times(self, times: ArrayLike) -> Self:
        """Set the planes' times, in seconds. If they are evenly spaced, they give T its step."""
        seconds = np.array(times, float)
        seconds = seconds.reshape(*seconds.shape, *[1] * (3 - seconds.ndim))
        picture = replace(self, times=seconds)
        if picture.plane_times is None or not np.isfinite(seconds).all() or not seconds.any():
            return self
        frames = seconds[:, 0, 0]
        if len(frames) > 1 and self.step("T")[1] is None:
            even, step = np.linspace(frames[0], frames[-1], len(frames), retstep=True)
            if np.abs(frames - even).max() <= _MAX_TIME_JITTER * step:
                return picture.with_steps({"T": (float(step), "second")})
        return picture

    def with_displays(self, displays: Sequence[Display]) -> Self:
        """Set how the channels are shown, if there is a display for each and not all are empty."""
        is_complete = len(displays) == self.sizes.get("C", self.samples)
        is_empty = all(each == Display() for each in displays)
        return replace(self, displays=tuple(displays)) if is_complete and not is_empty else self

    def with_nodata(self, value: str | float | None) -> Self:
        """Set the no-data value as the data's type holds it; none if that type cannot."""
        dtype, nodata = self.data.dtype, None
        with suppress(TypeError, ValueError, OverflowError), np.errstate(over="ignore"):
            number = float(value)  # type: ignore[arg-type]
            if dtype.kind == "f":
                rounded = float(dtype.type(number))
                nodata = rounded if math.isinf(rounded) == math.isinf(number) else None
            elif np.iinfo(dtype).min <= number <= np.iinfo(dtype).max and number.is_integer():
                nodata = int(number)
        return replace(self, nodata=nodata)

    def with_channel_names(self, names: Sequence[str]) -> Self:
        """Name the channels, if there is a name for each."""
        count = self.sizes.get("C", 0 if "S" in self.axes else 1)
        is_complete = any(names) and len(names) == count
        return replace(self, channel_names=tuple(names)) if is_complete else self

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

    def renamed(self, axes: str) -> Self:
        """Give the axes other letters, for a file that is wrong about them.

        `axes` may leave out the axes of length 1. If it ends in YX, colour samples become the
        axis before the plane. A step stays with its letter, as metadata gives steps by letter.
        """
        data = self.data
        if self.axes.endswith("S") and axes.endswith("YX"):
            data = moved_axis(data, -1, -3)
        if len(axes) != data.ndim:
            data = data.squeeze()
        valid = set("YX") <= set(axes) <= set("TZCYXS") and len(set(axes)) == len(axes)
        if not valid or len(axes) != data.ndim or "S" in axes[:-1]:
            raise ValueError(
                f"axes is {axes!r} but the image is {self.axes} {self.data.shape}; give each axis "
                "its own letter of T, Z, C, Y, X and, last, S for colour"
            )
        colour = axes.endswith("S")
        picture = replace(
            self,
            data=data,
            axes=axes,
            scale=(),
            units=(),
            origin=(),
            alpha=colour and data.shape[-1] in (2, 4),
            icc_profile=self.icc_profile if colour == self.axes.endswith("S") else None,
            channel_names=(),
            displays=(),
            times=None,
            viewer=None,
            guess="",
        )
        picture = picture.with_steps({letter: self.step(letter) for letter in axes})
        picture = picture.with_origins(self.origins).with_channel_names(self.channel_names)
        return picture.with_displays(self.displays)

    def upright(self, orientation: int) -> Self:
        """Apply an EXIF or TIFF orientation, of 1 to 8, to the pixels and their size."""
        picture = self
        if orientation in (5, 6, 7, 8):
            exchanged = self.axes.translate(str.maketrans("YX", "XY"))
            picture = replace(self.transposed(exchanged), axes=self.axes)
        for letter in _REVERSED.get(orientation, ""):
            picture = replace(picture, data=np.flip(picture.data, self.axes.index(letter)))
        return picture

    def with_significant_bits(self, bits: int) -> Self:
        """Scale 16-bit colour of fewer bits so that white is 65535. Grey keeps its counts."""
        is_scaled = self.samples >= 3 and self.data.dtype == np.uint16 and 8 <= bits < 16
        return replace(self, data=full_range(self.data, bits)) if is_scaled else self

    def oriented(self) -> Self:
        """Apply the orientation that the metadata says is still due."""
        return replace(self.upright(self.metadata.orientation), metadata=self.metadata.turned())


def full_range(data: Any, bits: int) -> Any:
    """Scale uint16 of 8 to 16 significant bits so that white is 65535."""
    data = np.minimum(data, 2**bits - 1)
    return data << (16 - bits) | data >> (2 * bits - 16)


def moved_axis(data: Pixels, source: int, destination: int) -> Pixels:
    """`numpy.moveaxis`, for either kind of array."""
    return (da if isinstance(data, da.Array) else np).moveaxis(data, source, destination)


def plane_last(axes: str) -> str:
    """Order axes so that they end in YX or YXS, as the pixels of a plane lie in a file."""
    return "".join(sorted(axes, key="YXS".find))


def guess_axes(shape: tuple[int, ...]) -> str:
    """Name the axes of an array that does not name its own."""
    plane = "YXS" if len(shape) >= 3 and shape[-1] in (3, 4) else "YX"
    return name_unknown_axes("?" * (len(shape) - len(plane)) + plane[-len(shape) :])


def name_unknown_axes(axes: str) -> str:
    """Give every letter outside TZCYXS one that is free: Z, then T, then C, from the last axis.

    tifffile's E, an axis of wavelengths, is C if that is free.
    """
    axes = axes if "C" in axes else axes.replace("E", "C", 1)
    known = set(axes) & set("TZCYXS")
    free = (letter for letter in "ZTCQRAEHPBDFGIJKLMNOUVW" if letter not in known)
    return "".join(a if a in known else next(free) for a in reversed(axes))[::-1]
