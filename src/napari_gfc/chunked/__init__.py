"""Running a local step, a solve or a whole edit piece by piece, in memory or through dask."""
