"""The structured forest's speed against the network's, at the size they judge and at 1 MP."""

import functools

import napari_gfc as gfc
from benchmarks.checks import require_edges
from benchmarks.timing import photograph, race, report

if __name__ == "__main__":
    for shape in ((375, 500), (801, 1200)):
        image = photograph(shape)
        detect = functools.partial(gfc.detect_edges, image, detail=1, device="cpu")
        contenders = {
            "ours": functools.partial(detect, detector="forest"),
            "the network": functools.partial(detect, detector="learned"),
        }
        for name, contender in contenders.items():
            require_edges(name, contender(), image)
        report("forest edges of {}×{} RGB".format(*shape), race(contenders, 5))
