"""Any other format, through the bioio plugins that are installed."""

from pathlib import Path

from ..picture import Picture, name_unknown_axes
from ..series import Candidate, Selection, choose_series
from ..units import in_micrometers


def read_with_bioio(path: Path, wanted: Selection) -> Picture | None:
    """Open one scene; None if no plugin knows the format."""
    from bioio import BioImage
    from bioio_base.exceptions import UnsupportedFileFormatError

    try:
        image = BioImage(path)
    except UnsupportedFileFormatError:
        return None
    candidates = []
    for number, name in enumerate(image.scenes):
        image.set_scene(number)
        axes = image.dims.order.replace("M", "P")  # Tiles that were not stitched are positions.
        candidates.append(Candidate(axes, image.dims.shape, name))
    number, region, axes = choose_series(path, candidates, wanted)
    image.set_scene(number)
    data = image.dask_data[region]
    # bioio gives every image all of T, C and Z.
    kept = [n > 1 or letter in "YX" for letter, n in zip(axes, data.shape, strict=True)]
    data = data[tuple(slice(None) if keep else 0 for keep in kept)]
    axes = "".join(letter for letter, keep in zip(axes, kept, strict=True) if keep)
    data = data.astype(data.dtype.newbyteorder("="))
    picture = Picture(data, name_unknown_axes(axes), alpha="S" in axes and data.shape[-1] in (2, 4))
    picture = picture.with_steps(in_micrometers(1, **image.physical_pixel_sizes._asdict()))
    if interval := image.time_interval:
        seconds = interval.total_seconds() if hasattr(interval, "total_seconds") else interval
        picture = picture.with_steps({"T": (float(seconds), "second")})
    names = [str(name) for name in image.channel_names]
    made_up = all(name.startswith("Channel:") for name in names)
    return picture if made_up else picture.with_channel_names(names)
