"""The pictures of blending, cutting out, healing, and surfaces with steps."""

from pathlib import Path

import numpy as np
from skimage import data, draw

import napari_gfc as gfc
from scripts.pictures.sheets import sheet

Panels = dict[str, np.ndarray]


def make(folder: Path) -> None:
    """Write them all."""
    figures = {
        "blend": (_modes, 3),
        "keep-colour": (_kept_colours, 4),
        "cut-out": (_matte, 3),
        "heal": (_fills, 4),
        "steps": (_steps, 3),
    }
    for name, (panels, columns) in figures.items():
        sheet(folder / f"{name}.jpg", panels(), columns, 960 // columns)


def _ellipse(shape: tuple[int, ...], *centre_and_radii: int) -> np.ndarray:
    mask = np.zeros(shape[:2], bool)
    mask[draw.ellipse(*centre_and_radii, shape=mask.shape)] = True
    return mask


def _modes() -> Panels:
    eye, coffee = data.chelsea()[70:160, 120:225], data.coffee()
    oval, pasted = _ellipse(eye.shape, 45, 52, 42, 50), coffee.copy()
    pasted[100:190, 235:340][oval] = eye[oval]
    blends = {
        m: gfc.blend(coffee, eye, oval, offset=(100, 235), mode=m) for m in ("replace", "mixed")
    }
    return {name: each[20:270, 110:470] for name, each in ({"pasted": pasted} | blends).items()}


def _cup() -> tuple[np.ndarray, np.ndarray]:
    cup = data.coffee()
    return cup, _ellipse(cup.shape, 205, 280, 215, 240)


def _kept_colours() -> Panels:
    (cup, loose), dusk = (each[::2, ::2] for each in _cup()), data.rocket()[:250, 100:420]
    choices = {f"keep_colour={keep}": (loose, keep) for keep in (0, 0.5, 1)}
    choices["the same, with a matte"] = gfc.cut_out(cup, loose), 1
    return {
        name: gfc.blend(dusk, cup, mask, offset=(20, 15), keep_colour=keep)
        for name, (mask, keep) in choices.items()
    }


def _matte() -> Panels:
    cup, loose = _cup()
    rgba = gfc.cut_out(cup, loose, output="rgba")
    ground = np.full_like(cup, (75, 128, 180))
    return {
        "a loose mask": cup / 255 * np.where(loose, 1, 0.4)[..., None],
        "the matte": rgba[..., 3:].repeat(3, -1),
        "on a plain ground": gfc.blend(ground, rgba, keep_colour=1),
    }


def _fills() -> Panels:
    cat, brick = data.chelsea()[40:240, 100:300], data.brick()[100:300, 100:300]
    dust, random = np.zeros(cat.shape[:2], bool), np.random.default_rng(0)
    for *centre, radius in random.integers((0, 0, 2), (200, 200, 6), (30, 3)):
        dust |= _ellipse(dust.shape, *centre, radius, radius)
    dust[150:153] = True
    panels = {}
    for name, image, mask in (
        ("dust", cat, dust),
        ("a hole", brick[..., None].repeat(3, -1), _ellipse(brick.shape, 100, 100, 30, 30)),
    ):
        panels[name] = damaged = image * ~mask[..., None]
        for fill in ("smooth", "curved", "texture"):
            panels[f"{name}: {fill}"] = gfc.heal(damaged, mask, fill=fill)
    return panels


def _steps() -> Panels:
    """A ramp that rises from a round floor. No slope shows the cliffs at its sides."""
    rows, columns = np.indices((160, 160))
    floor, ramp = _ellipse(rows.shape, 80, 80, 76, 76), (rows > 40) & (abs(columns - 80) < 25)
    truth, slopes = ramp * (rows - 40.5), (1.0 * ramp, np.zeros(ramp.shape))
    heights = {
        "true height": np.where(floor, truth - truth[floor].mean(), np.nan),
        "mask": gfc.integrate_slopes(*slopes, mask=floor),
        "mask, steps": gfc.integrate_slopes(*slopes, mask=floor, steps=True),
    }
    return {name: np.nan_to_num((each + 45) / 160, nan=1) for name, each in heights.items()}
