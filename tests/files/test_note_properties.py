"""The parser of layout notes, on generated pictures and on damaged notes."""

import json
import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from napari_gfc.files import Display, Picture
from napari_gfc.files.notes import LAYOUT, apply_notes, make_notes, notes_as_text, to_text

many = settings(max_examples=max(settings().max_examples, 50))
FIELDS = (
    *("axes", "scale", "units", "origin", "alpha", "channel_names", "displays", "display_mode"),
    *("nodata", "is_labels", "viewer", "recipe"),
)
texts = st.text("aZ =\\\"'\n\0µ图<&", min_size=1, max_size=6)
numbers = st.floats(-1e9, 1e9)
objects = st.dictionaries(texts, texts | numbers | st.lists(numbers, max_size=2), min_size=1)
displays = st.builds(
    Display.of,
    colour=st.none() | st.tuples(*[st.integers(0, 255)] * 3),
    limits=st.none() | st.tuples(numbers, numbers),
)
JUNK = [None, True, 0, -1, 7, 2.5, 10**400, math.nan, math.inf, "", "S", "?", "00ff", "a\nb=c"]
JUNK += [[], [1], [[1, 2]], ["YX"], ["Y", "X"], [None, None], {}, {"a": math.nan}]


@st.composite
def pictures(draw):
    outer = draw(st.lists(st.sampled_from("TZC"), unique=True))
    axes = "".join(draw(st.permutations([*outer, "Y", "X"]))) + draw(st.sampled_from(["", "S"]))
    sizes = {a: draw(st.integers(2, 4) if a in "YXS" else st.integers(1, 3)) for a in axes}
    data = np.arange(math.prod(sizes.values()), dtype="u2").reshape(list(sizes.values()))

    def several(values, count):
        return tuple(draw(values) for _ in range(count))

    times = np.arange(sizes.get("T", 1), dtype=float).reshape(-1, 1, 1) + 0.5
    picture = Picture(
        data,
        axes,
        scale=several(numbers.filter(lambda step: abs(step) > 1e-9), len(axes)),
        units=several(st.sampled_from([None, "micrometer", "second", "furlong"]), len(axes)),
        origin=several(numbers, len(axes)),
        alpha=sizes.get("S") in (2, 4),
        display_mode=draw(st.sampled_from([None, "composite", "grayscale"])),
        nodata=draw(st.sampled_from([None, 0, 65535])),
        times=draw(st.sampled_from([None, times])),
        is_labels=draw(st.booleans()),
        viewer=draw(st.none() | objects),
        recipe=draw(st.none() | objects),
    )
    picture = picture.with_channel_names(several(texts, sizes.get("C", 1)))
    return picture.with_displays(several(displays, sizes.get("C", picture.samples)))


def stored(picture):
    """As from a format with its own order of axes, none of length 1, and no other metadata."""
    order = "".join(letter for letter in "TZCYXS" if letter in picture.axes)
    axes = "".join(letter for letter in order if picture.sizes[letter] > 1)
    return Picture(picture.transposed(order).data.squeeze(), axes), order


def read(bare, notes):
    return apply_notes(bare, notes, stated_steps=lambda picture: {})


def places(value):
    """Each (container, key) in a JSON value."""
    keys = value if isinstance(value, dict) else range(len(value) if isinstance(value, list) else 0)
    for key in keys:
        yield value, key
        yield from places(value[key])


@many
@given(pictures())
def test_the_notes_bring_back_all_that_the_format_lost(picture):
    bare, order = stored(picture)
    notes = notes_as_text(picture, order)
    assert all(n.isascii() and n.isprintable() and "=" not in n for n in notes.values())
    again = read(bare, notes)
    assert_array_equal(again.data, picture.data, strict=True)
    assert_array_equal(again.times, picture.times)
    assert {f: getattr(again, f) for f in FIELDS} == {f: getattr(picture, f) for f in FIELDS}


@given(pictures(), st.sampled_from("YX"))
def test_a_note_on_a_cropped_picture_is_passed_over(picture, letter):
    bare, order = stored(picture)
    cropped = Picture(np.delete(bare.data, 0, bare.axes.index(letter)), bare.axes)
    again = read(cropped, make_notes(picture, order))
    assert again.data is cropped.data
    assert (again.axes, again.scale) == (cropped.axes, cropped.scale)


@settings(max_examples=max(settings().max_examples // 6, 1))
@given(pictures())
def test_junk_anywhere_in_a_note_gives_a_picture_that_can_be_shown_and_saved(picture):
    bare, order = stored(picture)
    layout = make_notes(picture, order)[LAYOUT]
    layout = json.loads(json.dumps(layout))
    for container, key in list(places(layout)):
        original = container[key]
        for junk in JUNK:
            container[key] = junk
            assert_usable(read(bare, {LAYOUT: json.dumps(layout)}), picture)
        container[key] = original


def assert_usable(picture, original):
    assert isinstance(picture.axes, str)
    assert {"Y", "X"} <= set(picture.axes) <= set(original.axes)
    assert picture.data.size == original.data.size
    assert all(step and math.isfinite(step) for step in picture.scale)
    assert picture.display_mode in (None, "composite", "color", "grayscale")
    assert picture.samples > picture.alpha
    assert len(picture.channel_names) in (0, picture.sizes.get("C", 1))
    assert picture.times is None or picture.plane_times is not None
    for display in picture.displays:
        assert display.table.shape == (256, 3)
        assert display.limits is None or display.limits[0] < display.limits[1]
    to_text(make_notes(picture, picture.axes))
