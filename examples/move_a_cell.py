"""Script napari: copy one segmented cell of a stack to another place, as a volume."""

from napari.components import ViewerModel

from napari_gfc import layers, samples

viewer = ViewerModel()  # napari.Viewer() works alike, and shows it.
(stack, stack_options, _), (labels, label_options, _) = samples.stack()
cells = viewer.add_image(stack, **stack_options)
outlines = viewer.add_labels(labels, **label_options)

copied = layers.blend(cells, cells, outlines, label=5, grow=3, offset=(0, 40, 40), axes=(0, 1, 2))
viewer.add_layer(copied)
print(layers.as_python(copied.metadata["napari_gfc"]))
