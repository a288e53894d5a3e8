"""An input is treated as its role declares, whatever the role is called."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_gfc as gfc
from napari_gfc.catalogue.parameters import Role
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.requests.inputs import Input, Shape
from napari_gfc.requests.request import Request
from napari_gfc.requests.running import changed_box, run


def test_a_second_mask_called_source_is_neither_pasted_nor_grown(monkeypatch):
    heal = OPERATIONS["heal"]
    second = Role(name="source", content="mask", layers=("labels", "shapes"))
    operation = replace(heal, arguments=(*heal.arguments, second))
    speck = np.pad([[1]], 4)
    corners = np.array([[-0.5, -0.5], [-0.5, 2.5], [1.5, 2.5], [1.5, -0.5]])
    drawn = [Shape("polygon", corners, 1, np.ones(4), np.ones(4))]
    inputs = {
        "image": Input("image", "image", np.zeros((9, 9)), np.eye(3)),
        "mask": Input("speck", "labels", speck, np.eye(3)),
        "source": Input("drawn", "shapes", drawn, np.eye(3)),
    }
    request = Request(operation, inputs, {"grow": 1})
    monkeypatch.setitem(vars(gfc), "heal", dict)
    arguments = run(request)
    assert "offset" not in arguments
    assert_array_equal(arguments["source"], np.pad(np.ones((2, 3)), ((0, 7), (0, 6))))
    assert_array_equal(arguments["mask"], np.pad([[0, 1, 0], [1, 1, 1], [0, 1, 0]], 3))
    assert changed_box(request) == np.s_[3:6, 3:6]


@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
def test_an_edit_has_at_most_one_main_mask_pasted_image_and_canvas(operation):
    for flag in ("main_mask", "pasted", "canvas"):
        assert sum(getattr(role, flag) for role in operation.roles.values()) <= 1
