import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data
from typer.testing import CliRunner

from napari_gfc.cli.app import app


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command line in an empty folder. No exception may escape it, as a traceback would."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, code=0, env=None):
        result = CliRunner().invoke(app, [*line.split(), *more], env=env, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run


@pytest.fixture
def refused(cli, tmp_path):
    """Run a command line that must fail in one line and change no file. Give that line."""

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    def run(line, *more):
        before = contents()
        (message,) = cli(line, *more, code=1).stderr.splitlines()
        assert message.startswith("error: ")
        assert contents() == before
        return message

    return run


@pytest.fixture
def images(tmp_path):
    """Small files that other libraries wrote, and their pixels by name."""
    grey = data.camera()[100:164, 200:280]
    arrays = {
        "photo.png": data.astronaut()[60:124, 170:250],
        "source.png": data.coffee()[100:164, 200:280],
        "grey.png": grey,
        "mask.png": np.uint8(np.hypot(*np.indices(grey.shape) - 25) < 12) * 255,
        "stack.tif": np.stack([np.roll(grey, z, 0) * np.uint16(99 + z % 2 * 30) for z in range(6)]),
    }
    for name, array in arrays.items():
        if name.endswith(".png"):
            Image.fromarray(array).save(tmp_path / name)
    calibration = {"axes": "ZYX", "spacing": 2.0, "unit": "um"}
    options = {"imagej": True, "resolution": (2, 2), "metadata": calibration}
    tifffile.imwrite(tmp_path / "stack.tif", arrays["stack.tif"], **options)
    return {name.partition(".")[0]: array for name, array in arrays.items()}
