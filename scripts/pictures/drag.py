"""An animation of a cut-out that is dragged over its target. It needs a display."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from scripts.pictures.screenshots import session, settle
from tests.widgets.mouse import on_canvas, send

_POINTER = np.array([(0, 0), (0, 17), (4, 13), (7, 20), (10, 19), (7, 12), (12, 12)])


def make(folder: Path) -> None:
    """Write drag.webp."""
    with session("blend", "Blend") as (viewer, editor):
        editor.tool.controls["mode"].value = "mixed"
        editor.tool.pick_up()
        settle(editor)
        sky = viewer.layers[0]
        corners = [on_canvas(viewer, corner) for corner in ((0, 0), sky.data.shape[:2])]
        turn = np.linspace(0, 2 * np.pi, 36, endpoint=False)
        path = np.stack([110 - 50 * np.cos(turn) + 45 * np.sin(turn), 325 + 115 * np.cos(turn)], 1)
        frames = []
        send(viewer, "Press", path[0])
        for point in path:
            send(viewer, "Move", point)
            settle(editor)
            frame = Image.fromarray(viewer.screenshot(flash=False)[..., :3])
            pointer = _POINTER + on_canvas(viewer, point)
            ImageDraw.Draw(frame).polygon(pointer.ravel().tolist(), "white", "black")
            frames.append(frame.crop((*corners[0], *corners[1])))
        send(viewer, "Release", path[-1])
    frames[0].save(
        folder / "drag.webp",
        save_all=True,
        append_images=frames[1:],
        duration=90,
        loop=0,
        quality=70,
    )
