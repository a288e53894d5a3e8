"""TIFF in its three dialects: plain, ImageJ hyperstack and OME-TIFF."""
