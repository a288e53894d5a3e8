"""What each edit declares about itself, as plain data that loads neither torch nor napari.

An edit's own file declares it (see `pipeline.declaring`), and ``scripts/generate.py`` copies the
declarations into `table`. Widgets, commands and recipes read the table, so they open at once.
"""
