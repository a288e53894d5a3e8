"""The counterparts of the paper's Figs. 5 to 11, and the photographic how-to pages' pictures."""

from pathlib import Path

import numpy as np
from skimage import data, draw, transform

import napari_gfc as gfc
from scripts.pictures.sheets import sheet


def strength(image):
    """The gradient's length in the steepest channel, as a share of the range."""
    return np.hypot(*gfc.gradient(image, axes=(0, 1))).max(-1) / 255


def paper_figures():
    """Each figure's panels, and how many go in a row."""
    astronaut, cat, coffee = data.astronaut()[:340], data.chelsea(), data.coffee()
    three = {"astronaut": astronaut, "cat": cat, "coffee": coffee}
    # The paper's Figs. 7, 8 and 10 use the structured forest.
    lengths, edges = strength(astronaut), gfc.detect_edges(astronaut, detector="forest")
    yield (
        "fig5",
        4,
        {
            "input": astronaut,
            "gradient": 3 * lengths,
            "thresholded at 10 %": 3 * lengths * (lengths >= 0.1),
            "solved": gfc.threshold_gradient(astronaut),
        },
    )
    yield (
        "fig6",
        3,
        {
            f"{name}{label}": gfc.threshold_gradient(image, 0.1, method=method) if method else image
            for name, image in (("coffee", coffee), ("rocket", data.rocket()))
            for label, method in (("", None), (", stable", "stable"), (", published", "published"))
        },
    )
    yield (
        "fig7",
        4,
        {
            "input": astronaut,
            "forest edges": edges,
            "merged gradient": 2 * np.sqrt(lengths * edges),
            "solved": gfc.merge_edges(astronaut, edges),
        },
    )
    yield (
        "fig8",
        4,
        {
            f"alpha {a}": gfc.merge_edges(coffee, alpha=a, detector="forest")
            for a in (0, 0.25, 0.5, 0.75)
        },
    )
    yield (
        "fig9",
        3,
        {
            f"{name}, {kind} edges": gfc.merge_edges(image, detector=kind)
            for kind in ("gradient", "forest", "learned")
            for name, image in three.items()
        },
    )
    yield (
        "fig10",
        3,
        {
            "input": astronaut,
            "sharpened by saliency": gfc.sharpen_edges(astronaut, detector="saliency"),
            "merged with forest edges": gfc.merge_edges(astronaut, edges),
        },
    )
    yield (
        "fig11",
        2,
        {
            f"{name}, {brush} brush": gfc.merge_edges(image, paint=True, brush=brush)
            for name, image in three.items()
            for brush in ("oil", "flat")
        },
    )


def detail_figures():
    """A simulated camera picture, whole and at 100 %; and what each detector finds."""
    large = transform.rescale(data.coffee(), 5, order=3, channel_axis=-1, preserve_range=True)
    large = (large + np.random.default_rng(0).normal(0, 4, large.shape)).clip(0, 255).astype("u1")
    whole = {
        "3000 x 2000, with noise": large,
        "threshold, detail=1": gfc.threshold_gradient(large, detail=1),
        'threshold, detail="auto"': gfc.threshold_gradient(large),
    }
    parts = {
        f"{name}, at 100 %": image[1130:1343, 1700:2020]
        for name, image in zip(("input", "detail=1", '"auto"'), whole.values(), strict=True)
    }
    yield "detail", 3, whole | parts

    camera, detectors = data.camera()[40:380], ("learned", "forest", "saliency", "gradient")
    maps = {name: gfc.detect_edges(camera, detector=name) for name in detectors}
    yield "detectors", 3, {"input": camera, "merged": gfc.merge_edges(camera)} | maps


def how_to_figures():
    """The same for the how-to pages and the model card."""
    cat, coffee = data.chelsea(), data.coffee()
    cup = np.zeros(coffee.shape[:2], bool)
    cup[draw.ellipse(143, 288, 55, 92)] = True
    yield (
        "tone",
        3,
        {
            "input": (rocket := data.rocket()[:400, :600]),
            "adjust_tone": gfc.adjust_tone(rocket),
            "shadows=1, exposure=0.5": gfc.adjust_tone(rocket, shadows=1, exposure=0.5),
            "scale_gradient, in a mask": gfc.scale_gradient(coffee, (1.6, 1, 0.4), mask=cup),
            "compress_gradient": gfc.compress_gradient(coffee),
            "sharpen_edges": gfc.sharpen_edges(coffee),
        },
    )

    x, turn = np.linspace(0, 479, 40), np.linspace(0, 2 * np.pi, 60)
    curves = [
        (np.stack([10 + 0 * x, x], 1), (0.15, 0.2, 0.5), (0.15, 0.2, 0.5)),
        (np.stack([220 + 18 * np.sin(x / 70), x], 1), (1, 0.5, 0.25), (0.2, 0.15, 0.35)),
        (
            np.stack([140 + 30 * np.sin(turn), 320 + 30 * np.cos(turn)], 1),
            (1, 0.7, 0.35),
            (1, 1, 0.8),
        ),
    ]
    yield "curves", 1, {"three curves": gfc.diffuse_curves((300, 480), curves)}

    pictures = {
        "cat": cat,
        "stained section": data.immunohistochemistry()[:340],
        "gravel": data.gravel()[:340],
    }
    maps = {
        f"{name}, {kind} edges": gfc.detect_edges(image, detector=kind)
        for kind in ("learned", "forest")
        for name, image in pictures.items()
    }
    yield "edges", 3, pictures | maps


def make(folder: Path) -> None:
    """Write them all."""
    for name, columns, panels in (*paper_figures(), *detail_figures(), *how_to_figures()):
        sheet(
            folder / f"{name}.jpg",
            panels,
            columns,
            min(960 // columns, 480 if name == "fig11" else 400),
        )
