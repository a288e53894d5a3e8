"""Qt takes text that looks like HTML for HTML, but a layer's name must show as it is."""

import numpy as np
import pytest
from qtpy.QtGui import QTextDocument

from napari_gfc.widgets.status import without_markup


def as_rendered(html):
    document = QTextDocument()
    document.setHtml(html)
    return document.toPlainText()


@pytest.mark.parametrize("text", ["<b>GFP", "a &lt; b", "x < y & z"])
def test_text_that_looks_like_markup_shows_as_it_is(qapp, text):
    assert as_rendered(without_markup(text)) == text


def test_the_tooltip_of_all_channels_shows_their_names(viewer, drive):
    viewer.add_image(np.zeros((2, 8, 8)), channel_axis=0, name=["<b>GFP", "a<i>b"])
    tooltip = drive("History").widget.controls["all_channels"].native.toolTip()
    assert as_rendered(tooltip) == "Treat alike: <b>GFP, a<i>b."
