"""The parser of file names, on generated folders. Nothing is written to disk."""

import itertools
import math
from pathlib import Path

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from napari_gfc.files import FileError
from napari_gfc.files.folder.names import arrange

FOLDER = Path("folder")
many = settings(max_examples=max(settings().max_examples, 80))

# The labels that the manual promises, with the axes in the order that they are returned in.
LABELS = {
    "P": ["pos", "s", "xy", "tile"],
    "T": ["t", "time", "frame"],
    "Z": ["z", "slice", "plane"],
    "C": ["c", "ch", "channel", "w"],
}
WORDS = [
    *itertools.chain(*LABELS.values()),
    *("DAPI", "Cy5", "488nm", "Alexa 488", "A01", "B02", "img", "r", "f", "p", "T", "Z", "", ""),
    *("ſ", "tİme", "sK", "poſ", "µm", "图", "²"),  # Some only match a label if case is ignored.
]
NUMBERS = ["", "0", "1", "2", "3", "01", "-1", "-2", "10", "٣", "9" * 30]


@st.composite
def grids(draw, fewest_axes=1):
    """The axes, their lengths, and the files in the grid's order, with the words that name each."""
    axes = draw(st.sets(st.sampled_from("PTZC"), min_size=fewest_axes).filter(lambda s: s != {"P"}))
    axes = "".join(letter for letter in LABELS if letter in axes)
    labels = [draw(st.sampled_from(LABELS[letter])) for letter in axes]
    numbers = [sorted(draw(st.sets(st.integers(0, 120), min_size=2, max_size=3))) for _ in axes]
    case = draw(st.sampled_from([str.lower, str.upper, str.title]))
    separator, width = draw(st.sampled_from(["_", "-", " ", ".", ""])), draw(st.integers(1, 4))
    prefix = draw(st.sampled_from(["", "embryo_", "2024-05-01 ", "run7_", "µ "]))
    order = draw(st.permutations(range(len(axes))))
    files = {}
    for place in itertools.product(*numbers):
        fields = (f"{case(labels[i])}{place[i]:0{width}}" for i in order)
        words = " ".join(f"{label}{n}" for label, n in zip(labels, place, strict=True))
        files[FOLDER / f"{prefix}{separator.join(fields)}.tif"] = words
    return axes, tuple(map(len, numbers)), files


@st.composite
def odd_folders(draw):
    """Names of one form, with a few choices for each field; any of their combinations is there."""
    words, numbers = (
        st.lists(st.sampled_from(s), min_size=1, max_size=2) for s in (WORDS, NUMBERS)
    )
    separators = st.sampled_from([["_"], ["_"], ["-"], [""], ["="]])
    parts = draw(st.lists(st.tuples(words, numbers, separators), min_size=1, max_size=3))
    stems = sorted({"".join(each) for each in itertools.product(*itertools.chain(*parts))})
    absent = draw(st.sets(st.sampled_from(stems), max_size=min(2, len(stems) - 1)))
    strays = draw(st.sampled_from([[], [], [], ["overview.tif"], [f"{stems[0]}.png"]]))
    return [FOLDER / name for name in [f"{s}.tif" for s in stems if s not in absent] + strays]


@many
@given(grids(), st.randoms())
def test_a_grid_is_found_however_it_is_spelled_and_listed(grid, random):
    axes, shape, files = grid
    found = arrange(FOLDER, random.sample(list(files), len(files)))
    assert (found.axes, found.shape, found.files) == (axes, shape, list(files))


@given(grids(fewest_axes=2), st.randoms())
def test_the_one_absent_file_is_named(grid, random):
    files = grid[2]
    words = files.pop(random.choice(list(files)))
    with pytest.raises(FileError, match=f"no file for {words};"):
        arrange(FOLDER, list(files))


@many
@given(odd_folders())
@example([FOLDER / "poſ1.tif", FOLDER / "tİme2.tif"])
@example([FOLDER / "ſ1.tif"])
def test_any_names_give_each_file_one_place_or_name_an_absent_one(files):
    try:
        found = arrange(FOLDER, files)
    except FileError as error:
        if "there is no file for" not in str(error):
            raise
        return
    assert sorted(found.files) == sorted(files)
    assert (len(found.shape), math.prod(found.shape)) == (len(found.axes), len(files))
    assert all(found.axes.count(letter) <= 1 for letter in "TZC")
    channels = dict(zip(found.axes, found.shape, strict=True)).get("C", 0)
    assert len(set(found.channel_names)) in (0, channels)
