"""`adjust_tone`: its time at 12 MP, and a sheet that sets it beside OpenCV's operators.

python -m benchmarks.tone FOLDER
"""

import functools
import sys
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

import napari_gfc as gfc
from benchmarks import answers, checks
from benchmarks.timing import photograph, race
from napari_gfc.files import read_image

SHEET = Path(__file__).with_name("results") / "tone.png"
GAMMA, CELL = 2.2, (360, 260)


def speed():
    """In thresholds of the same image, for a photograph and for linear light."""
    image = photograph((3024, 4032))
    light = (image / np.float32(100)) ** np.float32(GAMMA)
    checks.require_thresholded("the threshold", gfc.threshold_gradient(image), image)
    for name, each in ("RGB uint8", image), ("linear float32", light):
        jobs = {
            "threshold": functools.partial(gfc.threshold_gradient, each, 0.1, detail="auto"),
            "tone": functools.partial(gfc.adjust_tone, each),
        }
        result, small = (answers.reduced(e, (378, 504)) for e in (jobs["tone"](), image))
        checks.require_correlated(name, result, small, least=0.95)
        seconds = race(jobs, 3)
        ratio = seconds["tone"] / seconds["threshold"]
        print(f"{name}: {ratio:.1f} thresholds; {checks.judged(ratio, most=5)}")


def scenes(folder):
    """Each as it is given and in linear light: HDR files, and the darkest held-out photographs."""
    for path in sorted(folder.glob("formats/cameras/*.exr")):
        light = np.float32(read_image(path).data[..., :3])
        yield light, light
    paths = sorted((folder / "ecssd").glob("*.jpg"))[1::2]
    photographs = (np.asarray(Image.open(path).convert("RGB")) for path in paths)
    for image in sorted(photographs, key=np.median)[:4]:
        yield image, np.float32(image / 255) ** GAMMA


def sheet(folder):
    """Columns: the input, ours, Mantiuk and Reinhard, each at its defaults."""
    rows = []
    for given, light in scenes(folder):
        ours = gfc.adjust_tone(given, dtype=np.uint8) / 255
        blue_first = np.ascontiguousarray(light[..., ::-1].clip(1e-4))
        peers = cv2.createTonemapMantiuk(GAMMA), cv2.createTonemapReinhard(GAMMA)
        cells = (
            light.clip(0) ** (1 / GAMMA),
            ours,
            *(e.process(blue_first)[..., ::-1] for e in peers),
        )
        shown = (np.uint8(255 * np.nan_to_num(cell).clip(0, 1)) for cell in cells)
        rows.append(np.hstack([Image.fromarray(cell).resize(CELL) for cell in shown]))
    SHEET.parent.mkdir(exist_ok=True)
    Image.fromarray(np.vstack(rows)).save(SHEET)
    print(f"Look at {SHEET}")


if __name__ == "__main__":
    speed()
    sheet(Path(sys.argv[1]))
    checks.exit_if_missed()
