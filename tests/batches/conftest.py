import functools
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from skimage import data
from typer.testing import CliRunner

import napari_gfc as gfc
from napari_gfc.cli.app import app


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@functools.cache
def camera():
    return data.camera()


@pytest.fixture
def scene():
    """Give a different small uint16 picture for each number, and write it if there is a path."""

    def make(number, path=None, **options):
        image = camera()[100 + 7 * number :, 200:][:40, :48].astype(np.uint16) * (20 + 9 * number)
        if path:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            tifffile.imwrite(path, image, **options)
        return image

    return make


@pytest.fixture
def recipe():
    """A threshold of 0.05."""
    parameters, inputs = {"threshold": 0.05}, {"image": "tuned"}
    return {"format": 2, "operation": "threshold_gradient", "parameters": parameters} | {
        "inputs": inputs
    }


@pytest.fixture
def batch():
    """`batch` in this process, which need not load torch again."""
    return functools.partial(gfc.batch, workers=0)


@pytest.fixture
def cli():
    def run(line, code=0):
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run


@pytest.fixture
def contents():
    """Give the bytes of each visible file under a folder, by its relative path."""

    def read(folder):
        files = {p.relative_to(folder).as_posix(): p for p in Path(folder).rglob("*")}
        visible = {name: p for name, p in files.items() if "/." not in f"/{name}" and p.is_file()}
        return {name: path.read_bytes() for name, path in sorted(visible.items())}

    return read


@pytest.fixture
def plate(scene):
    """Write, with zarr alone, an OME-Zarr 0.4 plate. Give its fields of CYX by their paths."""

    def write(path, wells=("A/1", "A/3", "C/2"), count=2):
        root, fields = zarr.open_group(path, mode="w", zarr_format=2), {}
        root.attrs["plate"] = {
            "version": "0.4",
            "name": "screen",
            "acquisitions": [{"id": 7}],
            "rows": [{"name": name} for name in "ABC"],
            "columns": [{"name": name} for name in "123"],
            "wells": [
                {"path": w, "rowIndex": "ABC".index(w[0]), "columnIndex": int(w[2]) - 1}
                for w in wells
            ],
        }
        axes = [{"name": "c", "type": "channel"}]
        axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
        level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 2, 2]}]}
        for well in wells:
            images = [{"path": str(n), "acquisition": 7} for n in range(count)]
            root.require_group(well).attrs["well"] = {"version": "0.4", "images": images}
            for name in (f"{well}/{n}" for n in range(count)):
                fields[name] = np.stack([scene(len(fields)), scene(len(fields) + 9)])
                field = root.require_group(name)
                field.create_array("0", data=fields[name])
                field.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]
        return fields

    return write
