"""The pictures of the adaptive threshold and GDM."""

from pathlib import Path

from scipy import ndimage
from skimage import color, data, filters

import napari_gfc as gfc
from napari_gfc import samples
from scripts.pictures.sheets import sheet


def make(folder: Path) -> None:
    """Write them all."""
    portrait, nuclei = data.astronaut()[:256, 90:370], samples.nuclei()[0][0]

    def shown(image):
        return (image[170:, :230] - 60.0) / 700

    def objects(image):
        labels, _ = ndimage.label(image > filters.threshold_otsu(image))
        return color.label2rgb(labels)[170:, :230]

    for name, edit in ("threshold", gfc.threshold_gradient), ("merge", gfc.merge_edges):
        methods = "adaptive", "stable"
        panels = {"Portrait": portrait}
        panels |= {f"{each.capitalize()}": edit(portrait, method=each) for each in methods}
        panels |= {"Noisy nuclei": shown(nuclei)}
        panels |= {f"Nuclei, {each}": shown(edit(nuclei, method=each)) for each in methods}
        sheet(folder / f"{name}.jpg", panels, width=280)
    merged, blurred = gfc.merge_edges(nuclei), ndimage.gaussian_filter(nuclei, 1.5)
    panels = {
        "Noisy nuclei": shown(nuclei),
        "Gaussian of 1.5 pixels": shown(blurred),
        "Its objects": objects(blurred),
        "Edges": gfc.detect_edges(nuclei)[170:, :230],
        "GDM": shown(merged),
        "Objects after GDM": objects(merged),
    }
    sheet(folder / "nuclei.jpg", panels, width=280)
