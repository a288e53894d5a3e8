name: napari-gfc
