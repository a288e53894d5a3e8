"""An edit as data: what to run, on which inputs, lying where. It loads neither napari nor torch.

Layers and files both become a `Request`, so the widgets, scripts and the command line
give the same pixels for the same recipe.
"""
