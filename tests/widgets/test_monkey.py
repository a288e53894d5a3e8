"""Whatever is pressed in whatever order, nothing is raised and every history stays true.

Set MONKEYS to the number of seeds to try, for a longer search.
"""

import os
import re

import pytest
from napari.layers import Image
from numpy.testing import assert_array_equal
from widgets.monkey import Monkey

from napari_gfc.layers.placing import TEMPORARY
from napari_gfc.layers.replaying import Replay
from napari_gfc.layers.workspace import Workspace


@pytest.mark.filterwarnings("ignore::UserWarning:napari_gfc")  # A random edit may do nothing.
@pytest.mark.parametrize("seed", range(int(os.environ.get("MONKEYS", 1))))
def test_a_monkey_raises_nothing_and_its_histories_replay(seed, viewer, notices):
    originals, results = [], set()

    def keep(event):
        layer = event.value
        if "napari_gfc" in layer.metadata:
            results.add(layer)
        elif isinstance(layer, Image) and TEMPORARY not in layer.metadata:
            originals.append((layer, layer.data.copy()))

    viewer.layers.events.inserted.connect(keep)
    monkey = Monkey(viewer, seed)
    monkey.play(60)
    monkey.close()
    viewer.layers.events.inserted.disconnect(keep)
    print(*monkey.log, *dict.fromkeys(notices), sep="\n")
    # An error that is not meant for the user is shown with the name of its class.
    assert not [text for text in notices if re.match(r"\w+(Error|Exception)\b", text)]
    assert not [layer for layer in viewer.layers if TEMPORARY in layer.metadata]
    for layer, pixels in originals:
        assert_array_equal(layer.data, pixels)
    assert results or seed  # The first seed is always run, and must have something to check.
    for result in results:  # Those that were deleted or undone too.
        replay = Replay(result.metadata["napari_gfc"], [e for e, _ in originals], by_name=False)
        assert_array_equal(replay.compute().data, result.data)
    Workspace.of(viewer).tool, Workspace.of(viewer).settings = "", {}
