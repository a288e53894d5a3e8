from . import layers as layers
from .edges.detect import detect_edges as detect_edges
from .edges.labels import label_edges as label_edges
from .edits.blend import blend as blend
from .edits.compress import compress_gradient as compress_gradient
from .edits.curves import diffuse_curves as diffuse_curves
from .edits.custom import edit_gradient as edit_gradient
from .edits.deflicker import deflicker as deflicker
from .edits.heal import heal as heal
from .edits.integrate import integrate_slopes as integrate_slopes
from .edits.merge import merge_edges as merge_edges
from .edits.scale import scale_gradient as scale_gradient
from .edits.seams import remove_seams as remove_seams
from .edits.sharpen import sharpen_edges as sharpen_edges
from .edits.threshold import threshold_gradient as threshold_gradient
from .mosaics.find import find_tiles as find_tiles
from .operators import divergence as divergence
from .operators import gradient as gradient
from .operators import match_contrast as match_contrast
from .operators import solve_gradient as solve_gradient
from .operators import solve_laplacian as solve_laplacian
from .solver.cache import cache_info as cache_info
from .solver.cache import clear_cache as clear_cache

__version__: str
