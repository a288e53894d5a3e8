"""Put a folder's photographs through the command line, and compare the results with them.

    python scripts/check_photographs.py FOLDER...

For each file it prints the mean ΔE*ab after an idle edit, as each format's own library and
littleCMS show the two. If exiftool is installed, it also lists the tags that a heal loses or
changes, and the faults that it adds.
"""

import io
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import OpenEXR
import pi_heif
from PIL import Image, ImageCms, ImageOps
from skimage.color import rgb2lab
from typer.testing import CliRunner

from napari_gfc.cli.app import app
from napari_gfc.files import writable_suffix

# exiftool's groups that describe the file's own container, and not its picture.
CONTAINER = ("System", "SourceFile", "Composite", "File", "QuickTime", "Meta", "RIFF")


def run(*arguments):
    """Run a command, which must succeed."""
    result = CliRunner().invoke(app, [*map(str, arguments), "--overwrite"])
    if result.exit_code:
        raise SystemExit(result.output)


def shown(path):
    """Give the colours, in Lab, that an sRGB screen shows."""
    if path.suffix.lower() == ".exr":
        (light,) = (each.pixels for each in OpenEXR.File(str(path)).channels().values())
        return rgb2lab(np.float32(light[..., :3]).clip(0, 1) ** (1 / 2.2))
    with Image.open(path) as stored:
        image = ImageOps.exif_transpose(stored)
        if profile := image.info.get("icc_profile"):
            srgb = ImageCms.createProfile("sRGB")
            image = ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB")
        return rgb2lab(np.asarray(image.convert("RGB"), np.float32) / 255)


def exiftool(path):
    """Give a file's tags, and its faults."""
    found = subprocess.check_output(["exiftool", "-json", "-G1", "-a", path])
    tags = {k: v for k, v in json.loads(found)[0].items() if k.split(":")[0] not in CONTAINER}
    faults = subprocess.check_output(["exiftool", "-s3", "-a", "-validate", "-warning", path])
    return tags, set(faults.decode().splitlines()[1:])


def check(path, folder):
    """Print the figures of one file."""
    output, before = folder / f"out{writable_suffix(path)}", shown(path)
    run("scale", path, output, "--gain", 1)
    difference = np.linalg.norm(shown(output) - before, axis=-1).mean()
    print(f"{path.name} to {output.suffix}: ΔE {difference:.2f}")
    if not shutil.which("exiftool"):
        return
    mask = np.zeros(before.shape[:2], np.uint8)
    mask[len(mask) // 2 :, mask.shape[1] // 2 :][:6, :6] = 255
    Image.fromarray(mask).save(folder / "mask.png")
    run("heal", path, folder / "mask.png", output)
    (old, old_faults), (new, new_faults) = exiftool(path), exiftool(output)
    print(f"  of {len(old)} tags, lost:", *sorted({k.split(":")[0] for k in old.keys() - new}))
    print("  changed:", *(key for key in old if key in new and old[key] != new[key]))
    print("  new faults:", *(new_faults - old_faults))


if __name__ == "__main__":
    pi_heif.register_heif_opener()
    with tempfile.TemporaryDirectory() as scratch:
        for file in sorted(each for name in sys.argv[1:] for each in Path(name).iterdir()):
            check(file, Path(scratch))
