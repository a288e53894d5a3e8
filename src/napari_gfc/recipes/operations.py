"""The operations that a recipe may name."""

import inspect
from dataclasses import dataclass

import napari_gfc as gfc


@dataclass(frozen=True)
class Operation:
    """A public function, and what a recipe needs to know of it."""

    name: str
    suffix: str
    """Added to the main input's name, to name the result."""
    required: tuple[str, ...] = ("image",)
    """The arguments that are images. The first is the main one: the result lies on its grid."""
    optional: tuple[str, ...] = ("mask",)
    yields: str = "intensities"
    """Or "edges", "labels", or "new" values on a scale of their own."""
    ranged: bool = False
    """Whether it takes ``value_range``."""
    spaced: bool = True
    """Whether it takes ``spacing``. Widgets ask both before torch has loaded."""
    lazy: bool = True
    """Whether it takes dask arrays."""

    @property
    def roles(self) -> tuple[str, ...]:
        return self.required + self.optional

    def signature(self) -> set[str]:
        """The function's arguments. This loads it, and so torch."""
        return set(inspect.signature(getattr(gfc, self.name)).parameters)

    def parameters(self) -> set[str]:
        """The names that a recipe may set."""
        inputs = set(self.roles) - {"tiles", "shape"}  # These two may be numbers instead.
        extras = (extra for role in self.roles for extra in _EXTRAS.get(role, ()))
        return (self.signature() - inputs - {"device", "progress"}).union(extras)


_EXTRAS = {"mask": ("label", "grow"), "edges": ("detector",), "source": ("placement",)}

OPERATIONS = {
    operation.name: operation
    for operation in (
        Operation("blend", "blended", ("target", "source")),
        Operation("threshold_gradient", "thresholded", ranged=True),
        Operation("merge_edges", "merged", optional=("edges", "mask"), ranged=True),
        Operation("sharpen_edges", "sharpened", optional=("edges", "mask"), lazy=False),
        Operation("scale_gradient", "scaled", lazy=False),
        Operation("compress_gradient", "compressed", lazy=False),
        Operation("edit_gradient", "edited", lazy=False),
        Operation("heal", "healed", ("image", "mask"), ()),
        Operation("remove_seams", "seamless", optional=("tiles",)),
        Operation("deflicker", "deflickered", ("stack",), ()),
        Operation("integrate_slopes", "integrated", ("slope_y", "slope_x"), (), "new"),
        Operation("diffuse_curves", "diffused", ("curves",), ("shape",), "new", spaced=False),
        Operation("detect_edges", "edges", optional=(), yields="edges"),
        Operation("label_edges", "edges", ("labels",), (), "edges", spaced=False),
        Operation("find_tiles", "tiles", optional=(), yields="labels", spaced=False),
    )
}
