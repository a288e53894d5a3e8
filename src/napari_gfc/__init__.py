"""Edit images through their gradients.

The names in ``__all__`` here and in `napari_gfc.layers`, and the functions of `napari_gfc.samples`,
are the public interface. Each loads when it is first used, so importing the package loads neither
torch, napari nor Qt.
"""

from typing import Any

import lazy_loader

from napari_gfc.catalogue.table import OPERATIONS as _OPERATIONS

__version__ = "0.3.0"

_EXPORTS = {
    "batches.function": ["batch"],
    "operators": ["divergence", "gradient", "match_contrast", "solve_gradient", "solve_laplacian"],
    "recipes.corrections": ["load_correction", "save_correction"],
    "recipes.findings": ["save_findings"],
    "repairs.correction": ["Correction"],
    "repairs.finding": ["find_correction"],
    "recipes.format": ["load_recipe"],
    "solver.cache": ["cache_info", "clear_cache"],
}
_EDITS = {each.module: [each.name] for each in _OPERATIONS.values()}

_load, __dir__, __all__ = lazy_loader.attach(__name__, ["layers", "samples"], _EXPORTS | _EDITS)


def __getattr__(name: str) -> Any:
    """Load a public name, and say what to do if torch's libraries will not load."""
    try:
        return _load(name)
    except OSError as error:
        raise ImportError(
            f"torch could not be loaded ({error}). On Windows some releases fail to load after "
            'Qt: start napari with `python -c "import torch, napari; napari.Viewer(); '
            'napari.run()"`, or install another release of torch.'
        ) from error
