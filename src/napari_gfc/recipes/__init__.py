"""Recipes: the record of how an image was made, and its replay. It loads no napari or torch."""
