"""An edit as data: what to run, on which inputs, and where they lie. It loads no napari or torch.

Layers and files both become a `Request`. Running one places every input on the main input's grid
and calls the public function, so widgets, scripts and the command line give the same pixels.
"""
