"""Benchmarks. Run them all with ``python scripts/dev.py bench``."""
